"""Eigenpairs, heat and waves, for a symmetric, positive form and a mass."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)
