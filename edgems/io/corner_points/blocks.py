"""The blocks of a corner-point grid: their sizes, and simple estimates of their κ."""

import numpy as np

from edgems.io.corner_points import barriers
from edgems.io.corner_points.grid import CornerGrid, corners, signed_volumes, stacked
from edgems.io.corner_points.pieces import Division


def totals(division: Division, values: np.ndarray, axes: tuple[int, ...] = (0, 1, 2)) -> np.ndarray:
    """From cells to blocks, along some of i, j and k."""
    for axis in axes:
        values = np.add.reduceat(values, division.ends[axis][:-1], axis=2 - axis)
    return values


def sizes(grid: CornerGrid, division: Division) -> tuple[np.ndarray, np.ndarray]:
    """By flat block: the distances between the middles of its opposite sides, and its volume."""
    outline = grid.outline(division.ends[2])
    x, lengths = corners(grid.pillars, outline), []
    for axis, ends in enumerate([*division.ends[:2], np.arange(len(outline) + 1)]):
        middles, others = [], tuple({0, 1} - {axis})
        for end in (0, 1):
            faces = x.take(ends[1:] - 1 if end else ends[:-1], 2 - axis).take(end, 5 - axis)
            diagonals = (faces[..., 1, i, :] - faces[..., 0, 1 - i, :] for i in (0, 1))
            normals = np.cross(*diagonals)[..., 2 * (axis == 2) :]  # a top's area counts in plan
            areas = np.linalg.norm(normals, axis=3, keepdims=True).clip(1e-100)
            moments = totals(division, areas * faces.mean(axis=(3, 4)), others)
            middles.append(moments / totals(division, areas, others))
        lengths.append(np.linalg.norm(middles[1] - middles[0], axis=3).ravel())
    volumes = totals(division, np.abs(signed_volumes(grid.pillars, outline)), (0, 1))
    return np.transpose(lengths), volumes.ravel()


def mean_kz(grid: CornerGrid, division: Division) -> np.ndarray:
    """By flat block, over the cells that conduct."""
    volumes = grid.volumes * grid.conducts
    sums = [totals(division, x).ravel() for x in (volumes * grid.kappa[..., 2], volumes)]
    return sums[0] / sums[1].clip(1e-300)


def rows_in_parallel(
    grid: CornerGrid, division: Division, axis: int, with_barriers: bool = True
) -> np.ndarray:
    """By flat block: κ along an axis, if no flow left its row. A row ends with its active cells."""
    widths = grid.widths[..., axis] * grid.conducts
    with np.errstate(divide="ignore", invalid="ignore"):
        resistances = np.where(widths > 0, widths / grid.kappa[..., axis], 0.0)
        if with_barriers:
            low, added = _barriers_in_rows(grid, division, axis)
            resistances.flat[low] += added
        volumes, series = (
            totals(division, x, (axis,)) for x in (grid.volumes * grid.conducts, resistances)
        )
        # A row's volume over its resistance is its area times its κ.
        sums = totals(
            division, np.where(series > 0, volumes / series, 0.0), tuple({0, 1, 2} - {axis})
        )
        lengths, bulk = sizes(grid, division)
        return np.nan_to_num(sums.ravel() * lengths[:, axis] / bulk)


def _barriers_in_rows(
    grid: CornerGrid, division: Division, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """The flat cells that another follows in their block's row, and the resistance between them."""
    numbers = np.moveaxis(np.arange(grid.conducts.size).reshape(grid.conducts.shape), 2 - axis, 0)
    low, high = (numbers.ravel()[x] for x in stacked(grid.conducts.ravel()[numbers]))
    block = division.block_of().ravel()
    low, high = (cells[block[low] == block[high]] for cells in (low, high))
    dead = np.cumsum(~grid.conducts & ~grid.collapsed, axis=2 - axis).ravel()
    touch = (dead[low] == dead[high]) & (axis < 2 or grid.touching(low, high))
    return low, np.where(touch, barriers.resistances(grid, axis, low, high), np.inf)
