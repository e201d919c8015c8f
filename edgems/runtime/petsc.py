"""PETSc options and solves that neither linger nor fail in silence."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401  (PETSc needs libmpi loaded)

from petsc4py import PETSc

from edgems.exceptions import InputError

_ours: set[str] = set()  # what we have put in the database; an interrupt may leave some there


def _take_back() -> None:
    for key in list(_ours):
        del PETSc.Options()[key]
        _ours.remove(key)


def given(prefix: str) -> dict[str, Any]:
    """The user's options with this prefix, as from the command line."""
    _take_back()
    return PETSc.Options(prefix).getAll()


@contextmanager
def options(prefix: str, values: dict[str, Any]) -> Iterator[None]:
    """Put options in PETSc's database for the block. Those on the command line win."""
    _take_back()
    database = PETSc.Options(prefix)
    try:
        for key, value in values.items():
            if not database.hasName(key):
                _ours.add(prefix + key.lstrip("-"))
                database[key] = value
        yield
    finally:
        _take_back()


def check_converged(ksp: PETSc.KSP, what: str, cure: str) -> None:
    """Raise if the last solve failed. KSP itself only takes a note."""
    reason = ksp.getConvergedReason()
    if reason < 0:
        names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
        raise InputError(f"{what} failed with {names.get(reason, reason)}: {cure}")
