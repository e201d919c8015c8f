"""A simulator's two-point links between the columns of a corner-point grid.

At a fault, each cell's links are lumped into one. Faces are compared along a few lines from top to
bottom, which is enough for an estimate, and far cheaper than `faces.overlay`.
"""

import numpy as np

from edgems.io.corner_points.barriers import passing
from edgems.io.corner_points.grid import CornerGrid, lerp

_LINES = np.linspace(0, 1, 5)


def half_links(grid: CornerGrid, axis: int) -> np.ndarray:
    """By cell, the conductance from its middle to a face."""
    flows, squares = 2 * grid.kappa[..., axis] * grid.volumes, grid.widths[..., axis] ** 2
    return np.divide(flows, squares, out=np.zeros_like(flows), where=squares > 0)


def sideways(
    grid: CornerGrid, axis: int, end: int, columns: np.ndarray, under: np.ndarray | None = None
) -> np.ndarray:
    """The conductances through one ``end`` of the cells of some flat ``columns``, k first.

    There are two: without the multipliers, and with them. If each layer is given another to be
    ``under``, only links to cells under that one count.
    """
    layers = len(grid.depths)
    others = columns + (2 * end - 1) * grid.shape[0] ** axis
    halves, factors = half_links(grid, axis), passing(grid, axis).reshape(2, layers, -1)
    own, facing = (halves.reshape(layers, -1)[:, x] for x in (columns, others))
    depths = grid.depths.reshape(layers, -1, 2, 2, 2)
    ours, theirs = depths[:, columns].take(end, 4 - axis), depths[:, others].take(1 - end, 4 - axis)
    ours, theirs = (lerp(x[..., :1], x[..., 1:], _LINES) for x in (ours, theirs))
    our_height, their_height = (np.diff(x, axis=2).sum(axis=(2, 3)) for x in (ours, theirs))
    if under is not None:
        ours = np.maximum(ours, theirs[under, :, 1:])
    spread = np.divide(facing, their_height, out=np.zeros_like(facing), where=their_height > 0)
    densities = np.array([facing > 0, spread, spread * factors[1 - end][:, others]])
    height, beyond, hindered = _integrals(densities, theirs, ours)
    with np.errstate(divide="ignore", invalid="ignore"):
        free = 1 / (our_height / (own * height) + 1 / beyond)
        both = [free, free * factors[end][:, columns] * hindered / beyond]
    return np.where((height > 0) & (beyond > 0), both, 0.0)


def _integrals(densities: np.ndarray, steps: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Of ``densities`` that are even on the ``steps``, over the ``ranges``, summed over the lines.

    Steps and ranges are depths, as [k, column, top or bottom, line].
    """
    _, columns, _, lines = steps.shape
    knots, ranges = (x.transpose(1, 3, 0, 2).reshape(columns, lines, -1) for x in (steps, ranges))
    knots = np.maximum.accumulate(knots, axis=2)
    ranges = ranges.clip(knots[..., :1], knots[..., -1:])
    gains = np.zeros((len(densities), *knots.shape))
    gains[..., 1::2] = np.diff(knots)[..., ::2] * densities.swapaxes(1, 2)[:, :, None]
    # The lines are laid end to end, so that one interpolation serves them all.
    starts = 2 * np.ptp(knots) * np.arange(columns * lines).reshape(columns, lines, 1)
    sums = [
        np.interp(ranges + starts, (knots + starts).ravel(), x.ravel()) for x in gains.cumsum(3)
    ]
    return np.diff(sums)[..., ::2].sum(axis=2).swapaxes(1, 2)
