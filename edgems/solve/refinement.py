"""The estimate and the iteration on the fine mesh.

They serve when a is not the norm of its errors, when it has several fields, when the boxes are
thin, or when rounding blurs it. The true operator gives the fine residual, and a rough solve turns
that into the error. Its norm is the estimate. So no raised pivot or resonance can hide in it.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.operator import Operator
from edgems.operator.scaling import NOISE
from edgems.runtime.parallel import allreduce
from edgems.solve.attempt import Attempt, correction
from edgems.solve.engine import Engine
from edgems.solve.krylov import ratio

_ROUGHLY = 0.2  # how well an error is found, if it is only to be measured
_FINELY = 1e-6  # the most that one solve is trusted for, as its factors may be in single precision
_LOOKING = 200  # steps for one solve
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


def is_blurred(engine: Engine, found: Attempt, rtol: float | None) -> bool:
    """Whether rounding in the matrices may be a notable part of the error. Collective."""
    allowed = found.report.estimate if rtol is None else rtol
    rounding = engine.formulation.rounding(found.w, fine=True)
    return bool((rounding > _MARGIN * allowed * found.report.scale).any())


def refine(
    engine: Engine, loads: np.ndarray, first: Attempt, rtol: float | None, limit: int
) -> tuple[Attempt, np.ndarray]:
    """The solutions, corrected until they meet any ``rtol``, and their errors. Collective.

    Of a system, the estimate and the error are those of its worst field.
    """
    operator, (w, level, report, jumps) = engine.operator, first
    scaling, fields = operator.scaling, operator.scaling.fields
    steps, wanted, last = report.iterations, _ROUGHLY, None
    live = _live_dofs(operator, loads, w)
    w = w if live is None else w * live
    while True:
        residuals = operator.residual(loads, w, level)
        u = w + level if level.any() else w
        error = _find_error(engine, residuals, u, live, wanted)
        relative = error.relative
        worst = np.unravel_index(relative.argmax(), relative.shape)
        if rtol is None or not rtol < relative[worst]:
            break
        if last and not (
            error.sizes[worst] < last.sizes[worst] / 2 or relative[worst] < last.relative.max() / 2
        ):
            relative = _at_rounding(operator, error, u)
            break
        if steps + error.steps > limit:
            steps = limit
            break
        w, steps, last = w + error.e, steps + error.steps, error
        wanted = min(_ROUGHLY, 0.3 * rtol / max(rtol, (relative * error.doubt).max()))
    # The formulation's own energy has lost no digits to a level, so it stays while it is valid.
    if not (operator.factorisation.definite and level.any() and w is first.w):
        weights = scaling.columns / np.abs(scaling.rows) * fields.signs[0] * np.sign(scaling.rows)
        forces = (loads - residuals) * np.resize(weights, (len(u), 1))
        report = report._replace(energy=engine.formulation.dot(u, forces))
    report = report._replace(estimate=relative.max(axis=0), iterations=steps)
    shown = error.e
    if fields.number > 1:
        shown = shown * np.resize(fields.members[:, relative.argmax(axis=0)], shown.shape)
    return Attempt(w, level, report, jumps), shown


def _live_dofs(operator: Operator, loads: np.ndarray, w: np.ndarray) -> np.ndarray | None:
    """A mask without the fields that no load or condition reaches, which are exactly zero."""
    fields = operator.scaling.fields
    if fields.number == 1:
        return None
    data = np.where(operator.dirichlet[:, None], w, loads) != 0
    driven = allreduce(operator.comm, fields.totals(data) > 0, MPI.LOR)
    return np.resize(operator.scaling.reached(driven)[fields.of_component], w.shape)


def _find_error(
    engine: Engine, residuals: np.ndarray, u: np.ndarray, live: np.ndarray | None, wanted: float
) -> _Error:
    """Solve for the errors, until those of small fields stand clear of the solve's own error."""
    operator = engine.operator
    found = correction(engine, residuals.copy(), wanted, _LOOKING)
    e, doubt, steps = found.w, found.report.estimate, found.report.iterations + 1
    known = np.zeros((operator.scaling.fields.number, e.shape[1]), dtype=bool)
    for turn in range(_PASSES):
        e = e if live is None else e * live
        squares, relative, flat = _measure(engine, e, u + e)
        if live is None or not doubt.max() < 0.5:
            # An error that could not be found may be as large as the solution.
            relative = np.where(doubt < 0.5, relative / (1 - doubt.clip(max=0.5)), relative.clip(1))
            break
        # What a solve leaves over may all lie in the smallest field.
        left = doubt.clip(min=_FINELY / 10) * np.linalg.norm(_nodal(operator, found.w), axis=0)
        unknown = ratio(relative * left, _nodal(operator, e))
        doubt, relative = ratio(unknown.max(axis=0), relative.max(axis=0)), relative + unknown
        if doubt.max() <= 1.5 * _ROUGHLY or turn == _PASSES - 1:
            break
        # Once a large field's error is known, the noise in its residual would only drown the rest.
        sizes, by_component = _nodal(operator, e), operator.scaling.fields.of_component
        known = known | (left < _KNOWN * sizes)
        e *= np.resize((known | (left < sizes))[by_component], e.shape)
        rest = operator.residual(residuals, e, np.broadcast_to(0.0, e.shape))
        rest *= np.resize(~known[by_component], e.shape)
        found = correction(engine, rest, max(_FINELY, 0.1 / max(1, doubt.max())), _LOOKING)
        e, doubt, steps = e + found.w, found.report.estimate, steps + found.report.iterations + 1
    return _Error(e, np.sqrt(squares), relative, flat, doubt, steps)


def _measure(engine: Engine, e: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, ...]:
    """By field and column: ‖e‖², ‖e‖ over the size of u, and `_Error.flat`."""
    operator, found = engine.operator, []
    for error, field in zip(*map(operator.scaling.fields.each, (e, u)), strict=True):
        squares, scale, variation = operator.norm.compare(error, field)
        if operator.norm is operator.energy:  # a rigid motion has none
            scale = np.maximum(scale, _GRAIN * engine.formulation.rounding(field, fine=True))
        relative = np.sqrt(ratio(squares, np.where(scale > 0, scale, squares)))
        found.append((squares, relative, variation <= 100 * squares))
    return tuple(map(np.array, zip(*found, strict=True)))


def _at_rounding(operator: Operator, error: _Error, u: np.ndarray) -> np.ndarray:
    """The relative errors, once rounding has stopped the iteration.

    A field may be constant, move rigidly, or be zero because the terms that drive it cancel. Its
    norm is then mere noise, so its values are compared with those terms instead.
    """
    sizes = _nodal(operator, u)
    nodal = ratio(_nodal(operator, error.e), sizes + operator.scaling.couplings @ sizes)
    return np.where(error.flat & (nodal > 0) & (nodal < NOISE), nodal, error.relative)


def _nodal(operator: Operator, vectors: np.ndarray) -> np.ndarray:
    """The Euclidean norms, as fields × columns."""
    return operator.scaling.fields.norms(operator.comm, vectors)
