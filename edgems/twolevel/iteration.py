"""From a first guess to the Galerkin solution, its error estimate, and on to the fine solution."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from edgems.exceptions import InputError
from edgems.runtime.progress import track
from edgems.twolevel.task import System, Task


class TwoLevel(System, Protocol):
    """Its local and coarse solves."""

    blindness: float
    """By how much the local residuals may understate the error."""
    steered: bool
    """Whether the user has given options for the coarse solve."""

    def smooth(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B r = Σ Aᵢ⁻¹ rᵢ, and rᵢᵀ Aᵢ⁻¹ rᵢ for this rank's neighbourhoods."""

    def correct(self, residuals: np.ndarray, sweeps: int = 1) -> np.ndarray:
        """Q r, the coarse correction."""


class Report(NamedTuple):
    """How good a solution is, for each of its columns."""

    energy: np.ndarray
    scale: np.ndarray  # of the squared error
    estimate: np.ndarray
    shares: np.ndarray  # ηᵢ² for this rank's neighbourhoods
    iterations: int


def improve(system: TwoLevel, task: Task, rtol: float | None, max_iterations: int) -> Report:
    """Add the coarse correction to the task's u; then, given ``rtol``, iterate."""
    u = task.u
    steps, previous, least_eigenvalue = 0, np.inf, np.full(u.shape[1], system.blindness**-2)
    while True:
        residuals = task.residuals(system.apply(u))
        correction = system.correct(residuals, sweeps=2)
        u += correction
        # After iterating, this correction is nothing but rounding, and a fair sample of it.
        noise = np.abs(system.dot(residuals, correction)) if steps else 0.0
        report, residuals, smoothed = assess(system, task, noise=noise)
        report = report._replace(
            estimate=report.estimate / np.sqrt(least_eigenvalue), iterations=steps
        )
        worst = report.estimate.max()
        if rtol is None or not rtol < worst < previous / 2 or steps >= max_iterations:
            return report
        previous = worst
        # The recurrence's residual drifts from the true one, so the loop checks and restarts.
        target = (0.9 * max(rtol, 1e-15)) ** 2 * report.scale
        steps += _conjugate_gradients(
            system, u, residuals, smoothed, target, least_eigenvalue, max_iterations - steps
        )


def assess(
    system: TwoLevel,
    task: Task,
    *,
    noise: np.ndarray | float = 0.0,
    galerkin: bool = True,
) -> tuple[Report, np.ndarray, np.ndarray]:
    """The estimate η² = rᵀBr + rᵀQr + ``noise`` over the solution's scale, with r and B r.

    A ``galerkin`` solution has Q r = 0, and is refused if the coarse solve has failed at that.
    """
    product = system.apply(task.u)
    energy, scale = task.measure(product)
    residuals = task.residuals(product)
    smoothed, shares = system.smooth(residuals)
    local, coarse = (
        np.abs(system.dot(residuals, z)) for z in (smoothed, system.correct(residuals))
    )
    if galerkin and (coarse > np.maximum(1e3 * local, 1e-3 * energy)).any():
        raise InputError(
            "the coarse system was not solved: a is singular to working precision (a tensor κ "
            "must be positive in every direction)"
            + ", or petsc_options ask for too rough a solve"
            * system.steered
        )
    error = local + coarse + noise
    # With no energy yet, the error is the whole solution.
    estimate = np.sqrt(_ratio(error, np.where(scale > 0, scale, error)))
    return Report(energy, scale, estimate, shares, 0), residuals, smoothed


def _conjugate_gradients(
    system: TwoLevel,
    u: np.ndarray,
    r: np.ndarray,
    smoothed: np.ndarray,
    target: np.ndarray,
    least_eigenvalue: np.ndarray,
    limit: int,
) -> int:
    """Balanced CG. As Q r = 0 throughout, (I − QA) B (I − AQ) + Q needs one coarse solve a step.

    The squared error is at most rᵀBr over the preconditioned operator's least eigenvalue,
    which is about 1 for a good basis. For a poor one, Lanczos lowers ``least_eigenvalue``.
    """
    direction, rz = np.zeros_like(u), np.zeros(u.shape[1])
    active = np.ones(u.shape[1], dtype=bool)
    alphas, betas = [], []
    for step in track(range(1, limit + 1), "iterations", total=0):
        z = smoothed + system.correct(system.free(r - system.apply(smoothed)))
        rz, previous = system.dot(r, z), rz
        betas.append(_ratio(rz, previous) * active)
        direction = z + betas[-1] * direction
        product = system.free(system.apply(direction))
        alphas.append(_ratio(rz, system.dot(direction, product)) * active)
        u += alphas[-1] * direction
        r -= alphas[-1] * product
        smoothed, _ = system.smooth(r)
        active &= (alphas[-1] > 0) & (betas[-1] >= 0)
        for column in np.flatnonzero(active):
            ritz = _least_ritz_value(np.array(alphas)[:, column], np.array(betas)[1:, column])
            least_eigenvalue[column] = min(least_eigenvalue[column], max(ritz, 1e-16))
        active &= system.dot(r, smoothed) > target * least_eigenvalue
        if not active.any():
            return step
    return limit


def _least_ritz_value(alphas: np.ndarray, betas: np.ndarray) -> float:
    diagonal = 1 / alphas
    diagonal[1:] += betas / alphas[:-1]
    beside = np.sqrt(betas) / alphas[:-1]
    return eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0]


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros_like(a), where=b != 0)
