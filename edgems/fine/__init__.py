"""The user's fine problem: its forms, element matrices, conditions and direct solution."""
