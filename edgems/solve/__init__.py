"""From loads to an answer: choose a formulation, keep it current, and iterate."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)
