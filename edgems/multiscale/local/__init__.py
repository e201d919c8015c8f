"""The local problems, on submeshes (the paper's) and on crosses (the skeleton's)."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)
