"""Compiled kernels for the many small symmetric positive systems."""
