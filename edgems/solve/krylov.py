"""The two iterations. Each improves u and its residual r in place, and returns its last `Look`.

PETSc's KSP is as fast on one load, but five times slower on a block of them, which it takes in
turn (``benchmarks/libraries.py``).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from edgems.runtime.parallel import allreduce
from edgems.runtime.progress import track
from edgems.solve.two_level import TwoLevel

_MOST_DIRECTIONS = 40
_PATIENCE = 12  # sweeps that do not halve the estimate


@dataclass
class Progress:
    """What is kept over restarts.

    Attributes:
        visible: By column, the least share of the squared error that η² has been found to show.
    """

    visible: np.ndarray
    steps_left: int


class Look(NamedTuple):
    """What the local problems make of a residual."""

    r: np.ndarray
    z: np.ndarray
    squares: np.ndarray  # η², by column
    shares: np.ndarray


def look(system: TwoLevel, r: np.ndarray, sweeping: bool) -> Look:
    """Solve the local problems.

    The clusters count only where they show more than the neighbourhoods, which else have seen to
    them. CG needs the same operator in every step, so it always takes their shifts.
    """
    z, shares = system.smooth(r, times_chi=sweeping)
    local, (shifts, hidden) = np.abs(allreduce(system.comm, shares.sum(axis=0))), system.floating(r)
    if np.any(taken := (hidden > local) | (not sweeping)):
        z += taken * shifts
    return Look(r, z, np.maximum(local, 2 * hidden), shares)


def sweep(
    system: TwoLevel, u: np.ndarray, last: Look, target: np.ndarray, progress: Progress
) -> Look:
    """Iterate the one-shot method: z = Σ χᵢ Aᵢ⁻¹ rᵢ, then z += Q (r − A z).

    That is not symmetric, so each direction is made A-orthogonal to all before it. Each step's gain
    in squared error is then exact, and shows afterwards how much of the error η² had seen.
    """
    done: list[tuple[np.ndarray, np.ndarray]] = []
    r, z, squares, _ = last
    seen, gained = [squares], np.zeros((0, len(squares)))
    for _ in track(range(min(progress.steps_left, _MOST_DIRECTIONS)), "sweeps", total=0):
        progress.steps_left -= 1
        z += system.coarse_space.correct(system.free(r - system.apply(z)))
        for direction, product in done:
            z -= system.dot(product, z) * direction
        product = system.free(system.apply(z))
        scale = ratio(np.ones(len(squares)), np.sqrt(np.maximum(system.dot(z, product), 0.0)))
        z *= scale
        product *= scale
        done.append((z, product))
        step = system.dot(z, r)
        u += step * z
        r -= step * product
        _, z, squares, _ = last = look(system, r, sweeping=True)
        gained = np.vstack([gained, 0 * step]) + step**2
        shown = np.where(gained > 0, ratio(np.array(seen), 2 * gained), 1.0).min(axis=0)
        np.minimum(progress.visible, np.maximum(shown, 1e-16), out=progress.visible)
        seen.append(squares)
        going = seen[-1] > target * progress.visible
        if len(seen) > _PATIENCE:
            going &= seen[-1] < seen[-_PATIENCE] / 4
        if not going.any():
            break
    return last


def conjugate_gradients(
    system: TwoLevel, u: np.ndarray, last: Look, target: np.ndarray, progress: Progress
) -> Look:
    """Balanced CG. As Q r = 0 throughout, (I − QA) B (I − AQ) + Q needs one coarse solve a step.

    The squared error is at most rᵀBr over the preconditioned operator's least eigenvalue,
    which is about 1 for a good basis. For a poor one, Lanczos finds it.
    """
    r, smoothed, squares, _ = last
    direction, rz = np.zeros_like(u), np.zeros(u.shape[1])
    active, visible = squares > 0, progress.visible
    alphas, betas = [], []
    for _ in track(range(progress.steps_left), "iterations", total=0):
        progress.steps_left -= 1
        z = smoothed + system.coarse_space.correct(system.free(r - system.apply(smoothed)))
        rz, previous = system.dot(r, z), rz
        betas.append(ratio(rz, previous) * active)
        direction = z + betas[-1] * direction
        product = system.free(system.apply(direction))
        alphas.append(ratio(rz, system.dot(direction, product)) * active)
        u += alphas[-1] * direction
        r -= alphas[-1] * product
        _, smoothed, squares, _ = last = look(system, r, sweeping=False)
        active &= (alphas[-1] > 0) & (betas[-1] >= 0)
        for column in np.flatnonzero(active):
            ritz = _least_ritz_value(np.array(alphas)[:, column], np.array(betas)[1:, column])
            visible[column] = min(visible[column], max(ritz, 1e-16))
        active &= squares > target * visible
        if not active.any():
            break
    return last


def _least_ritz_value(alphas: np.ndarray, betas: np.ndarray) -> float:
    diagonal = 1 / alphas
    diagonal[1:] += betas / alphas[:-1]
    beside = np.sqrt(betas) / alphas[:-1]
    return eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0]


def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a / b, or zero where b is."""
    return np.divide(a, b, out=np.zeros_like(a), where=b != 0)
