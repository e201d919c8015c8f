"""The estimate and the iteration when a is not the norm of its errors.

The true operator gives the fine residual, and a rough solve turns that into the error. Its norm is
the estimate. So neither a raised pivot nor a resonance can hide in it.
"""

import numpy as np

from edgems.solve.attempt import Attempt, correction
from edgems.solve.engine import Engine
from edgems.solve.krylov import ratio

_ROUGHLY = 0.2  # how well an error is found, if it is only to be measured
_LOOKING = 200  # steps for that


def refine(
    engine: Engine, loads: np.ndarray, first: Attempt, rtol: float | None, limit: int
) -> tuple[Attempt, np.ndarray]:
    """The solutions, corrected until they meet any ``rtol``, and their errors. Collective."""
    operator, (w, level, report, jumps) = engine.operator, first
    steps, wanted, previous = report.iterations, _ROUGHLY, np.inf
    while True:
        residuals = operator.residual(loads, w, level)
        u = w + level if level.any() else w
        energy = engine.formulation.dot(u, loads - residuals)
        found = correction(engine, residuals, wanted, _LOOKING)
        squares, scale = operator.norm.compare(found.w, u + found.w)
        estimate = np.sqrt(ratio(squares, np.where(scale > 0, scale, squares)))
        # An error that could not be found may be as large as the solution.
        doubt = found.report.estimate
        estimate = np.where(doubt < 0.5, estimate / (1 - doubt.clip(max=0.5)), estimate.clip(min=1))
        worst, more = estimate.max(), found.report.iterations + 1
        if rtol is None or not rtol < worst < previous / 2:
            break
        if steps + more > limit:
            steps = limit
            break
        w, steps, previous = w + found.w, steps + more, worst
        wanted = min(_ROUGHLY, 0.3 * rtol / max(rtol, (estimate * doubt).max()))
    if operator.factorisation.definite and w is first.w:  # that one has lost no digits to a level
        energy = report.energy
    report = report._replace(energy=energy, estimate=estimate, iterations=steps)
    return Attempt(w, level, report, jumps), found.w
