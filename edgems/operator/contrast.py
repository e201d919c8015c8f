"""What a contrast past double precision does to a solution. Every function is collective."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from edgems.exceptions import Singular
from edgems.operator.operator import Operator
from edgems.runtime.parallel import allreduce

SAFE = 1e12  # the contrast up to which rounding needs no watching
_SUSPECT = 1e14  # and that from which it is taken for the cause of a failure
SPOILT = (
    "the flow is right, but rounding has spoilt the values where κ is least: keep the contrast "
    "below about 1e12, or leave those cells out of the mesh"
)


def of(operator: Operator) -> float:
    """The stiffest cell's second-order terms over the softest's."""
    ends = np.full(2, -np.inf)
    for _, matrices in operator.elements.chunks(diffusion=True):
        sizes = np.abs(np.einsum("caa->c", matrices))
        ends = np.maximum(ends, [-sizes.min(where=sizes > 0, initial=np.inf), sizes.max()])
    least, most = allreduce(operator.comm, ends, MPI.MAX) * [-1, 1]
    return float(most / least)


def is_extreme(operator: Operator) -> bool:
    """Whether a definite form's is past `SAFE`. The whole matrices' sizes mostly rule that out."""
    least, most = operator.kind.span
    least, most = allreduce(operator.comm, [-least, most], MPI.MAX) * [-1, 1]
    return bool(most > SAFE * least and of(operator) > SAFE)


@contextmanager
def named_if_singular(operator: Operator) -> Iterator[None]:
    try:
        yield
    except Singular:
        refuse_extreme(operator)
        raise


def refuse_extreme(operator: Operator) -> None:
    """Name the contrast as the cause of a failed solve, if it is high enough to be that."""
    refuse_if_lost(of(operator))


def refuse_if_lost(contrast: float) -> None:
    """The same, for a contrast that is known."""
    if contrast > _SUSPECT:
        raise Singular(
            f"the contrast of κ is about {contrast:.0e}, and the flow is lost at working "
            "precision: keep the contrast below about 1e12, which already acts as infinite, or "
            "leave impermeable cells out"
        ) from None


def diagonal(operator: Operator, diffusion: bool) -> np.ndarray:
    """|Aᵢᵢ| at the owned dofs; with ``diffusion``, of the second-order terms alone."""
    total = np.zeros(operator.halo.size)
    for cells, matrices in operator.elements.chunks(diffusion):
        np.add.at(total, operator.space.dofmap[cells], np.abs(np.einsum("caa->ca", matrices)))
    return operator.halo.reduce(total)


def last_digit_energy(operator: Operator, w: np.ndarray) -> np.ndarray:
    """By column, the energy of an error of one last digit in each value of w."""
    squares = diagonal(operator, diffusion=True) @ np.abs(w) ** 2
    return np.finfo(float).eps ** 2 * allreduce(operator.comm, squares)


def worst_imbalance(operator: Operator, residuals: np.ndarray, w: np.ndarray) -> float:
    """The most that a dof is out of balance with its neighbours, over the largest value in w.

    The energy hardly feels an error where κ is least. This does.
    """
    free = ~operator.nullspace.fixed
    steps = np.abs(residuals[free]) / diagonal(operator, diffusion=False)[free, None]
    ends = [x.max(axis=0, initial=0.0) for x in (steps, np.abs(w))]
    step, size = allreduce(operator.comm, ends, MPI.MAX)
    return float((step / np.where(size > 0, size, np.inf)).max())
