"""Two iterations for a symmetric, positive system, on a block of columns at once.

Each improves u in place and returns its last `Correction`. PETSc's KSP is as fast on one load, but
four times slower on a block of them, which it takes in turn (``benchmarks/libraries.py``).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from edgems.runtime.progress import track

_MOST_DIRECTIONS = 40
_PATIENCE = 12  # sweeps that do not halve the estimate


class System[Preconditioned](NamedTuple):
    """All that a Krylov method needs. ``inner`` gives one product for each column."""

    apply: Callable[[np.ndarray], np.ndarray]
    precondition: Callable[[np.ndarray], Preconditioned]
    inner: Callable[[np.ndarray, np.ndarray], np.ndarray]


class Correction(NamedTuple):
    """An approximate solve for the residual r, carried only as far as its estimate needs."""

    r: np.ndarray
    squares: np.ndarray  # η², the estimated energy of the error, by column
    finish: Callable[[], np.ndarray]  # does the rest, at its first call, and returns z ≈ A⁻¹r
    shares: np.ndarray = np.empty((0, 1))  # this rank's parts of η², as regions × columns
    shifts: np.ndarray | None = None  # errors that z may miss, as they have so little energy

    @classmethod
    def of(cls, r: np.ndarray, z: np.ndarray, inner: Callable[..., np.ndarray]) -> "Correction":
        """For a z that is at hand."""
        return cls(r, np.abs(inner(r, z)), lambda: z)


@dataclass
class Convergence:
    """What is kept over restarts."""

    visible: np.ndarray  # by column, the least share of the squared error that η² was seen to show
    steps_left: int
    sinking: float = 0.0  # CG lowers its goal by this share of each step's gain in energy
    # A mask of the columns that must go on though their energy meets the goal.
    unsettled: Callable[[Correction], np.ndarray] | None = None

    def going(self, last: Correction, goal: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Those of the ``active`` columns that need another step."""
        going = last.squares > goal * self.visible
        if self.unsettled and (active & ~going).any():
            going |= self.unsettled(last)
        return active & going


def flexible_cg(
    system: System[Correction],
    u: np.ndarray,
    last: Correction,
    goal: np.ndarray,
    state: Convergence,
) -> Correction:
    """For a preconditioner that is not symmetric: each direction is A-orthogonal to all before it.

    Each step's gain in squared error is then exact, and shows how much of the error η² had seen.
    """
    done: list[tuple[np.ndarray, np.ndarray]] = []
    r, seen, gained = last.r, [last.squares], np.zeros((0, len(goal)))
    for _ in track(range(min(state.steps_left, _MOST_DIRECTIONS)), "sweeps", total=0):
        state.steps_left -= 1
        z = last.finish()
        for direction, product in done:
            z -= system.inner(product, z) * direction
        product = system.apply(z)
        scale = ratio(np.ones(len(goal)), np.sqrt(np.maximum(system.inner(z, product), 0.0)))
        z *= scale
        product *= scale
        done.append((z, product))
        step = system.inner(z, r)
        u += step * z
        r -= step * product
        last = system.precondition(r)
        gained = np.vstack([gained, 0 * step]) + step**2
        shown = np.where(gained > 0, ratio(np.array(seen), 2 * gained), 1.0).min(axis=0)
        np.minimum(state.visible, np.maximum(shown, 1e-16), out=state.visible)
        seen.append(last.squares)
        gaining = seen[-1] < (seen[-_PATIENCE] / 4 if len(seen) > _PATIENCE else np.inf)
        if not state.going(last, goal, gaining).any():
            break
    return last


def conjugate_gradients(
    system: System[Correction],
    u: np.ndarray,
    last: Correction,
    goal: np.ndarray,
    state: Convergence,
) -> Correction:
    """For a symmetric preconditioner.

    The squared error is at most η² over the preconditioned operator's least eigenvalue, which is
    about 1 for a good basis. For a poor one, Lanczos's recurrence finds it.
    """
    r, direction, rz = last.r, np.zeros_like(u), np.zeros(u.shape[1])
    active, visible, product, energy = last.squares > 0, state.visible, direction, rz
    alphas, betas, least = [], [], 1e-12 * goal
    for _ in track(range(state.steps_left), "iterations", total=0):
        state.steps_left -= 1
        z = last.finish()
        rz, previous = system.inner(r, z), rz
        betas.append(ratio(rz, previous) * active)
        # That is β too, but holds even if the preconditioner is not quite linear.
        direction *= -ratio(system.inner(z, product), energy) * active
        direction += z
        product = system.apply(direction)
        energy = system.inner(direction, product)
        alphas.append(ratio(rz, energy) * active)
        u += np.multiply(alphas[-1], direction, out=z)
        r -= np.multiply(alphas[-1], product, out=z)
        last = system.precondition(r)
        goal = np.maximum(goal - state.sinking * alphas[-1] * rz, least)
        active &= (alphas[-1] > 0) & (betas[-1] >= 0)
        for column in np.flatnonzero(active):
            ritz = _least_ritz_value(np.array(alphas)[:, column], np.array(betas)[1:, column])
            visible[column] = min(visible[column], max(ritz, 1e-16))
        active = state.going(last, goal, active)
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


def by_parts(operation: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """A real, linear operation on columns that may be complex."""
    return np.ascontiguousarray(operation(np.ascontiguousarray(x).view(float))).view(x.dtype)
