"""Trying the iteration on a known error, before it is trusted with the user's.

An error that the sweeps hardly see would leave a small correction beside a wrong answer, and one
that the operator does not feel at all makes the problem singular. A random error has some of each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edgems.exceptions import Singular
from edgems.operator import Operator
from edgems.solve.general import GeneralFormulation
from edgems.solve.gmres import cycle, improve

_CHANCE = 3e-3  # that a random error has too little of any one mode for it to show
_ROUNDING = 1e-13  # S e over the sizes of its terms, at which e is a null vector
_ROUNDS = 12
SINGULAR = (
    "a is singular to working precision, as at a resonance of the whole domain or with a part that "
    "is free to move: move the frequency, add absorption, or hold the solution by a condition"
)


class Probe(NamedTuple):
    """What the trial showed."""

    visible: float  # the least share of an error that a sweep corrects
    settled: bool  # whether the error was taken to zero


def probe(system: GeneralFormulation, limit: int) -> Probe:
    """Solve S e = 0 from a random e in up to ``limit`` sweeps. Refuses a singular S. Collective."""
    e = _noise(system.operator, system.decomposition.fine_dofs) / np.sqrt(system.weights)
    goal, visible = _CHANCE * system.size(system.free(e)) / np.sqrt(_count(system, len(e))), 1.0
    e = e - system.approximate(system.free(system.apply(e)))
    least, weakest, steps = 1.0, e, limit
    for round_ in range(_ROUNDS):
        product, size = system.free(system.apply(e)), system.size(e)
        felt = system.size(product / system.weights)
        if not felt >= _ROUNDING * size:
            raise Singular(SINGULAR)
        if felt < least * size:
            least, weakest = (felt / size).item(), e
        if size <= goal or steps <= 0:
            break
        z = system.approximate(product)
        visible = min(visible, (system.size(z) / size).item())
        target = np.minimum(goal * visible / 3, system.size(z) * (1e-3 if round_ else 1))
        done = cycle(system, z, target, steps)
        e = e - done.step
        steps, visible = steps - done.directions - 1, min(visible, done.visible)
    visible, settled = max(visible, 1e-12), bool(size <= goal)
    # Rounding lets the sweeps take out even a null vector. Inverse iteration then finds it again.
    for _ in range(2 if least < 1e-6 or (visible < 1e-2 and steps > 0) else 0):
        loads = system.weights * weakest / system.size(weakest)
        weakest = system.approximate(loads)
        improve(system, weakest, loads, visible, 0.1, limit)
        if not system.size(weakest) < 1 / _ROUNDING:
            raise Singular(SINGULAR)
    return Probe(visible, settled)


def probe_boxes(system: GeneralFormulation, solve: Callable[[np.ndarray], np.ndarray]) -> None:
    """The same on all fine dofs. A mode that vanishes on the skeleton shows nowhere else."""
    operator = system.operator
    e = _noise(operator, np.arange(operator.halo.owned)) * ~operator.nullspace.fixed[:, None]
    goal = _CHANCE**2 * system.dot(e, e).real / _count(system, len(e))
    for _ in range(6):
        e += solve(operator.residual(np.zeros_like(e), e, np.zeros(e.shape)))
        if system.dot(e, e).real <= goal:
            return
    raise Singular(SINGULAR)


def _noise(operator: Operator, dofs: np.ndarray) -> np.ndarray:
    """One column, by position, so that the ranks do not matter."""
    space = operator.space
    x = (space.x[dofs] - space.lower) / (space.upper - space.lower)
    phase = x @ (1e3 * np.sqrt([2.0, 3.0, 5.0]))[: space.dim]
    phase += 17.0 * (dofs % space.block_size)
    return np.sin(phase * phase)[:, None].astype(operator.dtype)


def _count(system: GeneralFormulation, own: int) -> int:
    return max(1, system.comm.allreduce(own))
