"""The estimate and the iteration when a is not the norm of its errors, or rounding blurs it.

The true operator gives the fine residual, and a rough solve turns that into the error. Its norm is
the estimate. So neither a raised pivot nor a resonance can hide in it.
"""

import numpy as np

from edgems.solve.attempt import Attempt, correction
from edgems.solve.engine import Engine
from edgems.solve.krylov import ratio

_ROUGHLY = 0.2  # how well an error is found, if it is only to be measured
_LOOKING = 200  # steps for that
_MARGIN = 0.01
_GRAIN = 1e-6  # of the energy that the entries' rounding gives: far above that of u's own


def is_blurred(engine: Engine, found: Attempt, rtol: float | None) -> bool:
    """Whether rounding in the matrices may be a notable part of the error. Collective."""
    allowed = found.report.estimate if rtol is None else rtol
    return bool(
        (
            engine.formulation.rounding(found.w, fine=True) > _MARGIN * allowed * found.report.scale
        ).any()
    )


def refine(
    engine: Engine, loads: np.ndarray, first: Attempt, rtol: float | None, limit: int
) -> tuple[Attempt, np.ndarray]:
    """The solutions, corrected until they meet any ``rtol``, and their errors. Collective."""
    operator, (w, level, report, jumps) = engine.operator, first
    steps, wanted, previous = report.iterations, _ROUGHLY, np.full(w.shape[1], np.inf)
    while True:
        residuals = operator.residual(loads, w, level)
        u = w + level if level.any() else w
        energy = engine.formulation.dot(u, loads - residuals)
        found = correction(engine, residuals, wanted, _LOOKING)
        squares, scale = operator.norm.compare(found.w, u + found.w)
        if operator.norm is operator.energy:  # a rigid motion has none
            scale = np.maximum(scale, _GRAIN * engine.formulation.rounding(u, fine=True))
        estimate = np.sqrt(ratio(squares, np.where(scale > 0, scale, squares)))
        # An error that could not be found may be as large as the solution.
        doubt = found.report.estimate
        estimate = np.where(doubt < 0.5, estimate / (1 - doubt.clip(max=0.5)), estimate.clip(min=1))
        worst, more = estimate.max(), found.report.iterations + 1
        size = np.sqrt(squares[worst_at := estimate.argmax()])
        if rtol is None or not (rtol < worst and size < previous[worst_at] / 2):
            break
        if steps + more > limit:
            steps = limit
            break
        w, steps, previous = w + found.w, steps + more, np.sqrt(squares)
        wanted = min(_ROUGHLY, 0.3 * rtol / max(rtol, (estimate * doubt).max()))
    if (
        operator.factorisation.definite and level.any() and w is first.w
    ):  # that one has lost no digits to a level
        energy = report.energy
    report = report._replace(energy=energy, estimate=estimate, iterations=steps)
    return Attempt(w, level, report, jumps), found.w
