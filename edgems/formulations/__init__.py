"""The formulations: each turns an operator into an approximate solve, with its estimate."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)
