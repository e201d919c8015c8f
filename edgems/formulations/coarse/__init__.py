"""The coarse spaces of the two-level formulations, and the solvers of their matrices."""
