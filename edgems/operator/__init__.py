"""The user's forms: element matrices, loads, null space, norm and kind of factorisation."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

from edgems.operator import compat  # noqa: F401  (first, to refuse another dolfinx)
from edgems.operator.operator import Operator

__all__ = ["Operator"]
