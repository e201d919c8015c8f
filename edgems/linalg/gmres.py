"""GMRES, for a block of columns at once. `krylov` says why it is not PETSc's.

It minimises the sweep's next correction, not the residual, which a box near resonance swells.
"""

from typing import NamedTuple

import numpy as np

from edgems.linalg.krylov import System, ratio
from edgems.runtime.progress import track

MOST_DIRECTIONS = 60


class Cycle(NamedTuple):
    """The result of one cycle, by column."""

    step: np.ndarray
    left: np.ndarray  # the size of the correction that a sweep would make next
    directions: int
    visible: float  # the least share of an error that a sweep was seen to correct


def cycle(
    system: System[np.ndarray],
    z: np.ndarray,
    target: np.ndarray,
    limit: int,
    product: np.ndarray | None = None,
) -> Cycle:
    """Improve on a solution that a sweep would correct by z, whose ``product`` S z may be known."""
    first, columns = norm(system, z), z.shape[1]
    limit, scale = min(limit, MOST_DIRECTIONS), ratio(np.ones(columns), first)
    basis, left = [z * scale], first
    H = np.zeros((columns, limit + 1, limit), z.dtype)
    null = np.ones((columns, 1), z.dtype)  # the unit row vector that H takes to zero
    for j in track(range(limit), "sweeps", total=0):
        product = system.apply(basis[j]) if j or product is None else product * scale
        v = system.precondition(product)
        for i, earlier in enumerate(basis):
            H[:, i, j] = system.inner(earlier, v)
            v -= H[:, i, j] * earlier
        H[:, j + 1, j] = new = norm(system, v)
        basis.append(v * ratio(np.ones(columns), new))
        along = (null * H[:, : j + 1, j]).sum(axis=1)
        inverse = ratio(np.ones(columns), np.hypot(np.abs(along), new))
        null = np.column_stack([null * (new * inverse)[:, None], -along * inverse])
        left = left * np.where(inverse > 0, new * inverse, 1.0)
        if not ((left > target) & (new > 0)).any():
            break
    count = len(basis) - 1
    H, weights = H[:, : count + 1, :count], np.zeros((count, columns), z.dtype)
    visible = 1.0
    for c in np.flatnonzero((first > 0) & np.isfinite(H).all(axis=(1, 2))):
        weights[:, c], _, _, values = np.linalg.lstsq(H[c], first[c] * np.eye(count + 1, 1)[:, 0])
        visible = min(visible, values[-1])
    step = sum((w * v for w, v in zip(weights, basis, strict=False)), np.zeros_like(z))
    return Cycle(step, left, count, visible)


def norm(system: System[np.ndarray], x: np.ndarray) -> np.ndarray:
    return np.sqrt(system.inner(x, x).real)
