"""The edge multiscale methods. `paper.py` has Algorithms 1 and 2, and `space.py` their V_off."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)
