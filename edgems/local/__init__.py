"""The local problems, on submeshes and condensed."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)
