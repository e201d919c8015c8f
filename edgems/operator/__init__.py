"""The user's forms: element matrices, loads, their kind, null space and norm."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import edgems.compat  # noqa: F401  (first, to refuse another dolfinx)
from edgems.operator.operator import Operator

__all__ = ["Operator"]
