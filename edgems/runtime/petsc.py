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


def check_converged(ksp: PETSc.KSP, what: str, cure: str) -> None:
    """Raise if the last solve failed. KSP itself only takes a note."""
    reason = ksp.getConvergedReason()
    if reason < 0:
        names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
        raise InputError(f"{what} failed with {names.get(reason, reason)}: {cure}")
