"""Trying the iteration on a known error, before it is trusted with the user's.

An error that the sweeps hardly see would leave a small correction beside a wrong answer, and one
that the operator does not feel at all makes the problem singular. A random error has some of each.
"""

from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.solve.general import GeneralFormulation
from edgems.solve.gmres import cycle

_CHANCE = 3e-3  # that a random error has too little of any one mode for it to show
_ROUNDING = 1e-13  # S e over the sizes of its terms, at which e is a null vector
_ROUNDS = 12
SINGULAR = (
    "a is singular to working precision, as at a resonance of the whole domain: move the "
    "frequency, add absorption, or add a condition that holds the solution"
)


class Probe(NamedTuple):
    """What the trial showed."""

    visible: float  # the least share of an error that a sweep corrects
    settled: bool  # whether the error was taken to zero


def probe(system: GeneralFormulation, limit: int) -> Probe:
    """Solve S e = 0 from a random e, in up to ``limit`` sweeps. Refuses a singular S. Collective."""
    rows = system.decomposition.fine_dofs
    e = _noise(system)[rows].astype(system.operator.dtype) / np.sqrt(system.weights)
    goal, visible = _CHANCE * system.size(system.free(e)) / np.sqrt(_count(system, len(e))), 1.0
    e -= system.approximate(system.free(system.apply(e)))
    for round_ in range(_ROUNDS):
        product, size = system.free(system.apply(e)), system.size(e)
        if not system.size(product / system.weights) >= _ROUNDING * size:
            raise InputError(SINGULAR)
        if size <= goal or limit <= 0:
            break
        z = system.approximate(product)
        visible = min(visible, (system.size(z) / size).item())
        target = np.minimum(goal * visible / 3, system.size(z) * (1e-3 if round_ else 1))
        done = cycle(system, z, target, limit)
        e -= done.step
        limit, visible = limit - done.directions - 1, min(visible, done.visible)
    return Probe(max(visible, 1e-12), bool(size <= goal))


def probe_boxes(system: GeneralFormulation, solve: "Solve") -> None:
    """The same on all fine dofs. A mode that vanishes on the skeleton shows nowhere else."""
    operator = system.operator
    e = (_noise(system) * ~operator.nullspace.fixed[:, None]).astype(operator.dtype)
    goal = _CHANCE**2 * system.dot(e, e).real / _count(system, len(e))
    for _ in range(6):
        e += solve(operator.residual(np.zeros_like(e), e, np.zeros(e.shape)))
        if system.dot(e, e).real <= goal:
            return
    raise InputError(SINGULAR)


def _noise(system: GeneralFormulation) -> np.ndarray:
    """Owned dofs × 1, by position, so that the ranks do not matter."""
    space = system.operator.space
    x = (space.x[: space.halo.owned] - space.lower) / (space.upper - space.lower)
    phase = x @ (1e3 * np.sqrt([2.0, 3.0, 5.0]))[: space.dim]
    return np.sin(phase * phase)[:, None]


def _count(system: GeneralFormulation, own: int) -> int:
    return max(1, system.comm.allreduce(own))
