"""The connections that a two-point simulator makes between the cells of a corner-point grid."""

from typing import NamedTuple

import numpy as np

from edgems.io.corner_points.barriers import passing
from edgems.io.corner_points.faces import runs
from edgems.io.corner_points.grid import CornerGrid, lerp, stacked

# At a fault, two faces are compared along these lines. That is far cheaper than `faces.overlay`.
_LINES = np.linspace(0, 1, 9)
_SHARES = np.array([1, *[2] * 7, 1]) / 16


class Connections(NamedTuple):
    """By pair of cells that touch and conduct. The ``low`` one comes first along the ``axis``.

    Attributes:
        free: The transmissibility that the pair would have without multipliers.
        actual: Its transmissibility with them.
    """

    low: np.ndarray
    high: np.ndarray
    axis: np.ndarray
    free: np.ndarray
    actual: np.ndarray

    def where(self, mask: np.ndarray) -> "Connections":
        return Connections(*(values[mask] for values in self))


def connections(grid: CornerGrid) -> Connections:
    """With their two-point transmissibilities."""
    found, thickness = [], grid.widths[..., 2].ravel()
    for axis in range(3):
        if axis < 2:
            low, high, heights = _side_by_side(grid, axis)
            shares = heights / thickness[[low, high]].clip(1e-300)
        else:
            low, high = stacked(grid.conducts)
            shares = 1.0 * grid.touching(low, high)
        halves, factors = (
            shares * half_transmissibilities(grid, axis)[[low, high]],
            passing(grid, axis),
        )
        some = halves.all(axis=0)
        low, high, free = low[some], high[some], 1 / (1 / halves[:, some]).sum(axis=0)
        actual = free * factors[1, low] * factors[0, high]
        found.append((low, high, np.full(len(low), axis, np.int8), free, actual))
    return Connections(*map(np.concatenate, zip(*found, strict=True)))


def half_transmissibilities(grid: CornerGrid, axis: int) -> np.ndarray:
    """By flat cell, from its middle to a face."""
    flows, squares = 2 * grid.kappa[..., axis] * grid.volumes, grid.widths[..., axis] ** 2
    return np.divide(flows, squares, out=np.zeros_like(flows), where=squares > 0).ravel()


def _side_by_side(grid: CornerGrid, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs that may touch across i or j, and the mean height that they share."""
    cells: np.ndarray = np.moveaxis(
        np.arange(grid.conducts.size).reshape(grid.conducts.shape), 0, 2
    )
    index, faces = np.arange(grid.shape[axis] - 1), []
    for end in (1, 0):  # as [column, k, top or bottom, pillar]
        face = grid.depths.take(end, 5 - axis).take(index + 1 - end, 2 - axis)
        faces.append(face.reshape(grid.shape[2], -1, 2, 2).swapaxes(0, 1))
    cells = cells.take(index, 1 - axis).reshape(-1, grid.shape[2])
    faulted, step = np.not_equal(*faces).any(axis=(1, 2, 3)), grid.shape[0] ** axis
    level = cells[~faulted].ravel()
    heights = np.diff(faces[0][~faulted], axis=2).mean(axis=3).ravel()
    if not faulted.any():
        return level, level + step, heights
    ours, theirs, cells = (x[faulted] for x in (*faces, cells))
    low, high = _near(ours, theirs)
    ours, theirs = ours.reshape(-1, 2, 2)[low], theirs.reshape(-1, 2, 2)[high]
    ours, theirs = (lerp(x[..., :1], x[..., 1:], _LINES) for x in (ours, theirs))
    shared = np.minimum(ours[:, 1], theirs[:, 1]) - np.maximum(ours[:, 0], theirs[:, 0])
    low, high = np.append(level, cells.flat[low]), np.append(level, cells.flat[high]) + step
    return low, high, np.append(heights, shared.clip(0) @ _SHARES)


def _near(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat pairs of faces of which neither is above the other at both pillars."""
    # The columns are laid end to end, so that one search serves them all.
    starts = 2 * np.ptp([ours, theirs]) * np.arange(len(ours))[:, None, None, None]
    ours, theirs = (x + starts for x in (ours, np.maximum.accumulate(theirs, axis=1)))
    ours, theirs = (x.reshape(-1, 2, 2).T for x in (ours, theirs))
    pillars = list(zip(ours, theirs, strict=True))
    first = np.min([bottoms.searchsorted(top, "right") for (top, _), (_, bottoms) in pillars], 0)
    stop = np.max([tops.searchsorted(bottom) for (_, bottom), (tops, _) in pillars], 0)
    low, place = runs((stop - first).clip(0))
    return low, first[low] + place
