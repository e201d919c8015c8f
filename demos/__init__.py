"""Run one from the project's folder as ``python -m demos.NAME``. README.md gives their order."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)
