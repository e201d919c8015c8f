"""From a multiscale solution to its error estimate, and on to the fine solution."""

from typing import NamedTuple

import numpy as np

from edgems.exceptions import Singular
from edgems.solve.krylov import Look, Progress, conjugate_gradients, look, ratio, sweep
from edgems.solve.task import Task
from edgems.solve.two_level import Shot, TwoLevel

_SINGULAR = 1e-13  # share of an error that the local problems see
_NONE = np.inf, np.inf
_TENSOR = "a is singular to working precision (a tensor κ must be positive in every direction)"


class Report(NamedTuple):
    """How good a solution is, for each of its columns."""

    energy: np.ndarray
    scale: np.ndarray  # of the squared error
    estimate: np.ndarray
    shares: np.ndarray  # ηᵢ² for this rank's neighbourhoods
    iterations: int


def blindness(system: TwoLevel, reach: np.ndarray) -> float:
    """By how much the local residuals may understate the error, if boxes are long and thin.

    An error that is constant across many thin boxes, and waves along them faster than the traces
    can, has little energy, and yet no local problem can take it out.
    """
    grid, dim = system.decomposition.overlay.grid, len(reach)
    sides = np.array([np.diff(axis).mean() for axis in grid.lines]) / reach
    pieces = max(1.0, system.coarse_space.width / system.operator.block_size / 2**dim) ** (
        1 / (dim - 1)
    )
    shortest = sides[np.array(grid.shape) > 1].min(initial=np.inf)
    return max(1.0, sides.max() / (4 * pieces * shortest))


def improve(
    system: TwoLevel, task: Task, shot: Shot, blind: float, rtol: float | None, max_iterations: int
) -> Report:
    """Estimate the error of the shot's u. Given ``rtol``, iterate on it, in place."""
    u, steps, previous, sweeping, last = shot.u, 0, _NONE, system.sharp, None
    if shot.jumps is not None:  # then u is no Galerkin solution
        if rtol is None:
            return _assess(system, task, u, sweeping, last, galerkin=False)[0]
        u += system.coarse_space.correct(task.residual(u), sweeps=2)
    progress = Progress(np.full(u.shape[1], blind**-2), max_iterations)
    while True:
        report, last = _assess(system, task, u, sweeping, last, galerkin=True)
        estimate = report.estimate / np.sqrt(progress.visible)
        report, worst = report._replace(estimate=estimate, iterations=steps), estimate.max()
        if progress.visible.min() < _SINGULAR and worst > 1:
            raise Singular(f"the iteration does not settle: {_TENSOR}")
        if rtol is None or not rtol < worst or steps >= max_iterations:
            return report
        size = (estimate * np.sqrt(report.scale))[estimate.argmax()]  # the scale may fall with it
        if not (worst < previous[0] / 2 or size < previous[1] / 2):
            if not sweeping:
                return report
            sweeping, previous, last = False, _NONE, None  # the symmetric method cannot stagnate
            continue
        previous = worst, size
        # The recurrence's residual drifts from the true one, so the loop checks and restarts.
        target = (0.9 * max(rtol, 1e-15)) ** 2 * report.scale
        last = (sweep if sweeping else conjugate_gradients)(system, u, last, target, progress)
        steps = max_iterations - progress.steps_left


def _assess(
    system: TwoLevel, task: Task, u: np.ndarray, sweeping: bool, last: Look | None, galerkin: bool
) -> tuple[Report, Look]:
    """The estimate η² = rᵀBr + rᵀQr over the solution's scale.

    A ``galerkin`` solution has Q r = 0, and is refused if the coarse solve has failed at that.
    An iteration's ``last`` look serves again if its residual is still the true one.
    """
    product = system.apply(u)
    energy, scale = task.measure(u, product)
    residuals = task.residual(u, product)
    if last is not None:
        drift = last.r - residuals
        if (system.dot(drift, drift) > 1e-4 * system.dot(residuals, residuals)).any():
            last = None
    last = last or look(system, residuals, sweeping)
    local = last.squares
    coarse = np.abs(system.dot(residuals, system.coarse_space.correct(residuals)))
    if galerkin and (coarse > np.maximum(1e3 * local, 1e-3 * np.maximum(energy, scale))).any():
        raise Singular(
            f"the coarse system was not solved: {_TENSOR}"
            + ", or petsc_options ask for too rough a solve" * system.coarse_space.solver.steered
        )
    error = local + coarse
    # With no energy yet, the error is the whole solution.
    estimate = np.sqrt(ratio(error, np.where(scale > 0, scale, error)))
    return Report(energy, scale, estimate, last.shares, 0), last
