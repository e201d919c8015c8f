"""From a first guess to the Galerkin solution, its error estimate, and on to the fine solution."""

from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.twolevel.krylov import Look, Progress, TwoLevel, conjugate_gradients, look, ratio, sweep
from edgems.twolevel.task import Task

_SINGULAR = 1e-13  # share of an error that the local problems see
_TENSOR = "a is singular to working precision (a tensor κ must be positive in every direction)"


class Report(NamedTuple):
    """How good a solution is, for each of its columns."""

    energy: np.ndarray
    scale: np.ndarray  # of the squared error
    estimate: np.ndarray
    shares: np.ndarray  # ηᵢ² for this rank's neighbourhoods
    iterations: int


def improve(system: TwoLevel, task: Task, rtol: float | None, max_iterations: int) -> Report:
    """Add the coarse correction to the task's u; then, given ``rtol``, iterate."""
    u, steps, previous, sweeping = task.u, 0, np.inf, system.sharp
    progress = Progress(np.full(u.shape[1], system.blindness**-2), max_iterations)
    u += system.correct(task.residuals(system.apply(u)), sweeps=2)
    last = None
    while True:
        report, last = assess(system, task, sweeping=sweeping, last=last)
        estimate = report.estimate / np.sqrt(progress.visible)
        report, worst = report._replace(estimate=estimate, iterations=steps), estimate.max()
        if progress.visible.min() < _SINGULAR and worst > 1:
            raise InputError(f"the iteration does not settle: {_TENSOR}")
        if rtol is None or not rtol < worst or steps >= max_iterations:
            return report
        if not worst < previous / 2:
            if not sweeping:
                return report
            sweeping, previous, last = False, np.inf, None  # the symmetric method cannot stagnate
            continue
        previous = worst
        # The recurrence's residual drifts from the true one, so the loop checks and restarts.
        target = (0.9 * max(rtol, 1e-15)) ** 2 * report.scale
        last = (sweep if sweeping else conjugate_gradients)(system, u, last, target, progress)
        steps = max_iterations - progress.steps_left


def assess(
    system: TwoLevel,
    task: Task,
    *,
    sweeping: bool = False,
    galerkin: bool = True,
    last: Look | None = None,
) -> tuple[Report, Look]:
    """The estimate η² = rᵀBr + rᵀQr over the solution's scale.

    A ``galerkin`` solution has Q r = 0, and is refused if the coarse solve has failed at that.
    An iteration's ``last`` look serves again if its residual is still the true one.
    """
    product = system.apply(task.u)
    energy, scale = task.measure(product)
    residuals = task.residuals(product)
    if last is not None:
        drift = last.r - residuals
        if (system.dot(drift, drift) > 1e-4 * system.dot(residuals, residuals)).any():
            last = None
    last = last or look(system, residuals, sweeping)
    local = last.squares
    coarse = np.abs(system.dot(residuals, system.correct(residuals)))
    if galerkin and (coarse > np.maximum(1e3 * local, 1e-3 * energy)).any():
        raise InputError(
            f"the coarse system was not solved: {_TENSOR}"
            + ", or petsc_options ask for too rough a solve" * system.steered
        )
    error = local + coarse
    # With no energy yet, the error is the whole solution.
    estimate = np.sqrt(ratio(error, np.where(scale > 0, scale, error)))
    return Report(energy, scale, estimate, last.shares, 0), last
