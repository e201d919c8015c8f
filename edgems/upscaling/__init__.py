"""Effective tensors and Darcy velocities."""
