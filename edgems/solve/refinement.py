"""The estimate and the iteration on the fine mesh.

They serve when a is not the norm of its errors, when it has several fields, when the boxes are
thin, or when rounding blurs it. The true operator gives the fine residual, and a rough solve turns
that into the error. Its norm is the estimate. So no raised pivot or resonance can hide in it.
"""

from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.linalg.krylov import ratio
from edgems.operator import Operator, contrast
from edgems.operator.scaling import NOISE
from edgems.runtime.parallel import allreduce
from edgems.solve.block import MOST_STEPS, Goal, Loads, Solution, rounding_energy
from edgems.solve.solver import Solver
from edgems.solve.values import VISIBLE, Gauge

HARDLY_VISIBLE = 1 / 64  # a `Traits.visible` below which the estimate could be far too high
_LOST = 0.1  # an error at which nothing is left of the answer
_SPOILT = 1e-5  # an error in the values at which a user could tell the answer from LU's
_SHIFT = 1e-12  # times the contrast: how far rounding may move a stiff inclusion
_ROUGHLY = 0.2  # how well an error is found, if it is only to be measured
_FINELY = 1e-6  # the most that one solve is trusted for, as its factors may be in single precision
ROUGH_GOAL = Goal(_ROUGHLY, MOST_STEPS)
_PASSES = 16  # solves for one error
_KNOWN = 1e-4  # a field's error needs to be found no better than this
_MARGIN = 0.01
_GRAIN = 1e-6  # of the energy that the entries' rounding gives: far above that of u's own


class _Error(NamedTuple):
    """The errors of some solutions. All but `e` are fields × columns."""

    e: np.ndarray
    sizes: np.ndarray
    relative: np.ndarray  # with room for how roughly e is known
    flat: np.ndarray  # whether the solution varies by little more than its error
    doubt: np.ndarray  # the relative error of e itself, by column
    steps: int


def is_always_needed(solver: Solver) -> bool:
    """Whether the local residuals cannot give the estimate, whatever the load."""
    operator, thin = solver.operator, solver.traits.visible < HARDLY_VISIBLE
    return thin or operator.scaling.fields.number > 1 or operator.norm is not operator.energy


def solve(solver: Solver, loads: Loads, goal: Goal) -> Solution:
    """`Solver.solve`, checked on the fine mesh wherever its own estimate could mislead."""
    operator, always = solver.operator, is_always_needed(solver)
    vectors = operator.block_size > 1
    kept = np.array(loads.vectors, order="C") if always or vectors else None
    # Rounding of the entries puts a net force on a stiff inclusion. That shifts its values, though
    # it may hardly change the energy.
    shifts = vectors and goal.pointwise and _SHIFT * solver.contrast > (goal.rtol or np.inf)
    found = solver.solve(loads, goal._replace(pointwise=False) if always or shifts else goal)
    if kept is not None:
        allowed = _MARGIN * (goal.rtol or found.estimate) * found.scale
        if always or shifts or (rounding_energy(solver.traits, found.w) > allowed).any():
            found = _refine(solver, kept, found, goal)
    elif solver.extreme:  # u's last digits then carry a flow
        blur = np.sqrt(ratio(contrast.last_digit_energy(operator, found.w), found.scale))
        found = found._replace(estimate=np.maximum(found.estimate, blur))
        if goal.rtol is None and blur.max() > _LOST:
            contrast.refuse_extreme(operator)
    if goal.rtol and not found.estimate.max() <= max(goal.rtol, _LOST):
        contrast.refuse_extreme(operator)
    stalled = goal.pointwise and found.iterations < goal.limit
    if goal.rtol and stalled and not found.worst <= max(goal.rtol, _SPOILT):
        contrast.refuse_spoilt_values(operator, one_shot=False)
    return found


def _refine(solver: Solver, loads: np.ndarray, first: Solution, goal: Goal) -> Solution:
    """Correct the solutions until they meet the goal. A system is judged by its worst field."""
    operator, w, offset, (rtol, limit, *_) = solver.operator, first.w, first.offset, goal
    scaling, fields = operator.scaling, operator.scaling.fields
    gauge = Gauge(operator, offset, solver.contrast, rtol) if rtol and goal.pointwise else None
    steps, wanted, last, least_in_values = first.iterations, _ROUGHLY, None, np.inf
    live = _live_dofs(operator, loads, w)
    w = w if live is None else w * live
    while True:
        residuals = operator.residual(loads, w, offset)
        u = w + offset if offset.any() else w
        error = _find_error(solver, residuals, u, live, Goal(wanted, MOST_STEPS, gauge is not None))
        relative, off = error.relative, np.abs(error.e) / VISIBLE
        if goal.energy_of:
            relative = np.maximum(relative, ratio(error.sizes, goal.energy_of(u + error.e) ** 0.5))
        in_values = gauge.of(off, w + error.e) if gauge else 0 * relative
        if rtol is None or not rtol < max(relative.max(), in_values.max()):
            break
        worst = np.unravel_index(relative.argmax(), relative.shape)
        if last and not (
            (relative[worst] > rtol and _gains(error, last, worst))
            or rtol < in_values.max() < least_in_values / 2
        ):
            if gauge and not solver.extreme:
                in_values = gauge.of(gauge.beyond_noise(off, w), w)
            relative, in_values = _at_rounding(operator, error, u, np.array([relative, in_values]))
            break
        if steps + error.steps > limit:
            steps = limit
            break
        w, steps = w + error.e, steps + error.steps
        last, least_in_values = error, min(in_values.max(), least_in_values)
        left = np.maximum(relative, in_values) * error.doubt
        wanted = min(_ROUGHLY, 0.3 * rtol / max(rtol, left.max()))
    energy, shown = first.energy, error.e
    # The formulation's own energy has lost no digits to an offset, so it stays while it is valid.
    if not (solver.definite and w is first.w and operator.comm.allreduce(offset.any(), MPI.LOR)):
        units = scaling.columns / scaling.rows * fields.signs[0]
        energy = solver.traits.rows.dot(
            u, (loads - residuals) * np.tile(units, len(u) // len(units))[:, None]
        )
        energy = energy if operator.dtype.kind == "c" else energy.real
    if fields.number > 1:
        shown = shown * fields.at_dofs(np.eye(fields.number)[:, relative.argmax(axis=0)], len(u))
    found = first._replace(w=w, energy=energy, estimate=relative.max(axis=0), iterations=steps)
    return found._replace(error=shown, value_estimate=in_values.max(axis=0) if gauge else None)


def _gains(error: _Error, last: _Error, worst: tuple[np.intp, ...]) -> bool:
    """Whether the worst error in the norm has halved. Its scale may have fallen with it."""
    smaller = error.sizes[worst] < last.sizes[worst] / 2
    return bool(smaller or error.relative[worst] < last.relative.max() / 2)


def _live_dofs(operator: Operator, loads: np.ndarray, w: np.ndarray) -> np.ndarray | None:
    """A mask without the fields that no load or condition reaches, which are exactly zero."""
    fields = operator.scaling.fields
    if fields.number == 1:
        return None
    data = np.where(operator.dirichlet[:, None], w, loads) != 0
    driven = allreduce(operator.comm, fields.totals(data) > 0, MPI.LOR)
    return fields.at_dofs(operator.scaling.reached(driven), len(w))


def _find_error(
    solver: Solver, residuals: np.ndarray, u: np.ndarray, live: np.ndarray | None, goal: Goal
) -> _Error:
    """Solve for the errors, until those of small fields stand clear of the solve's own error."""
    operator = solver.operator
    nodal = partial(operator.scaling.fields.norms, operator.comm)
    found = solver.solve_for_error(
        residuals, goal._replace(pointwise=goal.pointwise and live is None)
    )
    e, doubt, steps = found.w, found.estimate, found.iterations + 1
    known = np.zeros((operator.scaling.fields.number, e.shape[1]), dtype=bool)
    for turn in range(_PASSES):
        e = e if live is None else e * live
        squares, relative, flat = _measure(solver, e, u + e)
        if live is None or not doubt.max() < 0.5:
            # An error that could not be found may be as large as the solution.
            relative = np.where(doubt < 0.5, relative / (1 - doubt.clip(max=0.5)), relative.clip(1))
            break
        # What a solve leaves over may all lie in the smallest field.
        left = doubt.clip(min=_FINELY / 10) * np.linalg.norm(nodal(found.w), axis=0)
        unknown = ratio(relative * left, nodal(e))
        doubt, relative = ratio(unknown.max(axis=0), relative.max(axis=0)), relative + unknown
        if doubt.max() <= 1.5 * _ROUGHLY or turn == _PASSES - 1:
            break
        # Once a large field's error is known, the noise in its residual would only drown the rest.
        sizes, at_dofs = nodal(e), operator.scaling.fields.at_dofs
        known = known | (left < _KNOWN * sizes)
        e *= at_dofs(known | (left < sizes), len(e))
        rest = operator.residual(residuals, e)
        rest *= at_dofs(~known, len(e))
        found = solver.solve_for_error(
            rest, Goal(max(_FINELY, 0.1 / max(1, doubt.max())), MOST_STEPS)
        )
        e, doubt, steps = e + found.w, found.estimate, steps + found.iterations + 1
    return _Error(e, np.sqrt(squares), relative, flat, doubt, steps)


def _measure(solver: Solver, e: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, ...]:
    """By field and column: ‖e‖², ‖e‖ over the size of u, and `_Error.flat`."""
    operator, found = solver.operator, []
    for error, field in zip(*map(operator.scaling.fields.each, (e, u)), strict=True):
        squares, scale, variation = operator.norm.compare(error, field)
        if operator.norm is operator.energy:  # a rigid motion has none
            scale = np.maximum(scale, _GRAIN * rounding_energy(solver.traits, field))
        relative = np.sqrt(ratio(squares, np.where(scale > 0, scale, squares)))
        found.append((squares, relative, variation <= 100 * squares))
    return tuple(map(np.array, zip(*found, strict=True)))


def _at_rounding(
    operator: Operator, error: _Error, u: np.ndarray, relative: np.ndarray
) -> np.ndarray:
    """The ``relative`` errors, once rounding has stopped the iteration.

    A field may be constant, move rigidly, or be zero because the terms that drive it cancel. Its
    norm is then mere noise, so its values are compared with those terms instead.
    """
    sizes, errors = (operator.scaling.fields.norms(operator.comm, x) for x in (u, error.e))
    nodal = ratio(errors, sizes + operator.scaling.couplings @ sizes)
    return np.where(error.flat & (nodal > 0) & (nodal < NOISE), nodal, relative)
