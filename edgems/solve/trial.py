"""Trying the iteration of a form that is not definite on a known error, before it is trusted.

An error that the sweeps hardly see would leave a small correction beside a wrong answer, and one
that the operator does not feel at all makes the problem singular. A random error has some of each.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from edgems.exceptions import Singular
from edgems.linalg import gmres
from edgems.operator import Operator
from edgems.solve.block import MOST_STEPS, Goal
from edgems.solve.solver import Solver

_CHANCE = 3e-3  # that a random error has too little of any one mode for it to show
_ROUNDING = 1e-13  # S e over the sizes of its terms, at which e is a null vector
_ROUNDS = 12
_INFLOW = (
    "a is singular to working precision, as when a strong flow enters through a side that no "
    "condition holds, or at a resonance: give each inflow side a Dirichlet or Robin condition, or "
    "move any negative reaction term"
)
_RESONANT = (
    "a is singular to working precision, as at a resonance of the whole domain or with a part that "
    "is free to move: move the frequency, add absorption, or hold the solution by a condition"
)


def singular(operator: Operator) -> Singular:
    """The refusal, with its likeliest cause."""
    return Singular(_INFLOW if operator.convects_a_scalar else _RESONANT)


def tried(solver: Solver, limit: int) -> Solver:
    """The solver, with what solving S e = 0 from a random e has shown. Refuses a singular S."""
    system, rows, weights = solver.weighted(), solver.traits.rows, solver.traits.weights
    assert weights is not None
    norm, e = partial(gmres.norm, system), _noise(solver.operator, rows.dofs) / np.sqrt(weights)
    goal, visible = _CHANCE * norm(rows.free(e)) / max(1, rows.comm.allreduce(len(e))) ** 0.5, 1.0
    e = e - system.precondition(system.apply(e))
    least, weakest, steps = 1.0, e, limit
    for round_ in range(_ROUNDS):
        product, size = system.apply(e), norm(e)
        felt = norm(product / weights)
        if not felt >= _ROUNDING * size:
            raise singular(solver.operator)
        if felt < least * size:
            least, weakest = (felt / size).item(), e
        if size <= goal or steps <= 0:
            break
        z = system.precondition(product)
        visible = min(visible, (norm(z) / size).item())
        target = np.minimum(goal * visible / 3, norm(z) * (1e-3 if round_ else 1))
        done = gmres.cycle(system, z, target, steps)
        e = e - done.step
        steps, visible = steps - done.directions - 1, min(visible, done.visible)
    solver = replace(solver, corrected=max(visible, 1e-12), settled=bool(size <= goal))
    # Rounding lets the sweeps take out even a null vector. Inverse iteration then finds it again.
    for _ in range(2 if least < 1e-6 or (visible < 1e-2 and steps > 0) else 0):
        loads = weights * weakest / norm(weakest)
        weakest = system.precondition(loads)
        solver.gmres(weakest, loads, Goal(0.1, limit))
        if not norm(weakest) < 1 / _ROUNDING:
            raise singular(solver.operator)
    if solver.traits.delicate and solver.settled:
        _try_on_all_dofs(solver)
    return solver


def _try_on_all_dofs(solver: Solver) -> None:
    """A mode of one box that vanishes on the skeleton shows nowhere else."""
    operator, dot = solver.operator, solver.traits.rows.dot
    e = _noise(operator, np.arange(operator.halo.owned)) * ~solver.fixed[:, None]
    goal = _CHANCE**2 * dot(e, e).real / operator.space.size
    for _ in range(6):
        e += solver.solve_for_error(
            operator.residual(np.zeros_like(e), e), Goal(1e-4, MOST_STEPS)
        ).w
        if dot(e, e).real <= goal:
            return
    raise singular(solver.operator)


def _noise(operator: Operator, dofs: np.ndarray) -> np.ndarray:
    """One column, by position, so that the ranks do not matter."""
    space = operator.space
    x = (space.x[dofs] - space.lower) / (space.upper - space.lower)
    phase = x @ (1e3 * np.sqrt([2.0, 3.0, 5.0]))[: space.dim]
    phase += 17.0 * (dofs % space.block_size)
    return np.sin(phase * phase)[:, None].astype(operator.dtype)
