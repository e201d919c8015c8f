"""PETSc options and solves that neither linger nor fail in silence."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401  (PETSc needs libmpi loaded)

from petsc4py import PETSc

from edgems.exceptions import InputError


@contextmanager
def options(prefix: str, values: dict[str, Any]) -> Iterator[None]:
    """Put options in PETSc's database for the block. Those on the command line win."""
    database = PETSc.Options(prefix)
    added = [key for key in values if not database.hasName(key)]
    for key in added:
        database[key] = values[key]
    try:
        yield
    finally:
        for key in added:
            del database[key]


def mumps(dim: int) -> dict[str, Any]:
    """Options for a direct solve of a positive definite system from a mesh of this dimension."""
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 2 if dim == 2 else 5,  # AMF or METIS
        "mat_mumps_icntl_8": 0,  # no scaling
        "mat_mumps_cntl_1": 0.0,  # no pivoting
    }


def check_converged(ksp: PETSc.KSP, what: str, cure: str) -> None:
    """Raise if the last solve failed. KSP itself only takes a note."""
    reason = ksp.getConvergedReason()
    if reason < 0:
        names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
        raise InputError(f"{what} failed with {names.get(reason, reason)}: {cure}")
