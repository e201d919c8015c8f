"""What a contrast past double precision does to a solution. Every function is collective."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from edgems.exceptions import Singular
from edgems.operator.operator import Operator
from edgems.runtime.parallel import allreduce

MILD = 1e8  # the contrast up to which the rounding of a product with A moves no island
SAFE = 2e12  # the contrast up to which rounding needs no watching: just past the usual 1e12
_SUSPECT = 1e14  # the contrast from which it is taken for the cause of a failure


class _Named(Singular):
    """Its message already names the contrast."""


def of(operator: Operator) -> float:
    """The stiffest cell's second-order terms over the softest's."""
    ends = np.full(2, -np.inf)
    for _, matrices in operator.elements.chunks(diffusion=True):
        sizes = np.abs(np.einsum("caa->c", matrices))
        ends = np.maximum(ends, [-sizes.min(where=sizes > 0, initial=np.inf), sizes.max()])
    least, most = allreduce(operator.comm, ends, MPI.MAX) * [-1, 1]
    return float(most / least)


def of_matrices(operator: Operator) -> float:
    """The same for the whole matrices of a definite form, which costs nothing; else `of`."""
    if not operator.kind.definite:
        return max(1.0, of(operator))
    least, most = operator.kind.span
    least, most = allreduce(operator.comm, [-least, most], MPI.MAX) * [-1, 1]
    return float(most / least)


def is_extreme(operator: Operator) -> bool:
    """Whether a definite form's is past `SAFE`. The whole matrices' sizes mostly rule that out."""
    return of_matrices(operator) > SAFE and of(operator) > SAFE


@contextmanager
def named_if_singular(operator: Operator) -> Iterator[None]:
    try:
        yield
    except _Named:
        raise
    except Singular:
        refuse_extreme(operator)
        raise


def refuse_extreme(operator: Operator) -> None:
    """Name the contrast as the cause of a failed solve, if it is high enough to be that."""
    refuse_if_lost(of(operator))


def refuse_if_lost(contrast: float) -> None:
    """The same, for a contrast that is known."""
    if contrast > _SUSPECT:
        raise _Named(
            f"the contrast of κ is about {contrast:.0e}, and the flow is lost at working "
            "precision: keep the contrast below about 1e12, which already acts as infinite, or "
            "leave impermeable cells out"
        ) from None


def refuse_spoilt_values(operator: Operator, one_shot: bool) -> None:
    """Name the contrast as the cause of wrong values, if it is past `SAFE`."""
    if (contrast := of(operator)) > SAFE:
        raise _Named(
            f"the contrast of κ is about {contrast:.0e}, and at working precision that spoils the "
            f"values where κ is least, or behind it: {'give an rtol, ' * one_shot}keep the "
            "contrast below about 1e12, which already acts as infinite, or leave those cells out"
        )


def last_digit_energy(operator: Operator, w: np.ndarray) -> np.ndarray:
    """By column, the energy of an error of one last digit in each value of w."""
    diagonal = np.zeros(operator.halo.size)
    for cells, matrices in operator.elements.chunks(diffusion=True):
        np.add.at(diagonal, operator.space.dofmap[cells], np.abs(np.einsum("caa->ca", matrices)))
    squares = operator.halo.reduce(diagonal) @ np.abs(w) ** 2
    return np.finfo(float).eps ** 2 * allreduce(operator.comm, squares)
