"""The two formulations, their coarse systems, the estimate and the iteration."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)
