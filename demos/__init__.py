"""Run one from the project's folder as ``python -m demos.NAME``. docs/demos.md lists them."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)
