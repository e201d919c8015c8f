"""The coarse grid that the blocks of a corner-point grid form, for a simulator."""

from dataclasses import replace

import numpy as np

from edgems.io.arrays.layout import block_ends
from edgems.io.corner_points.blocks import sizes, totals
from edgems.io.corner_points.grid import CornerGrid, nearest_above, signed_volumes
from edgems.io.corner_points.pieces import Division

_LEAST_ROOM = 0.5  # of the volume of a block's cells


def coarse_cells(grid: CornerGrid, division: Division) -> CornerGrid:
    """With no κ yet. Each has its block's outer corners, so a fault between two keeps its throw."""
    ends = division.ends
    around = np.ix_(ends[1], ends[0])
    index = [np.column_stack([x[:-1], x[1:] - 1]) for x in ends[::-1]]
    k, j, i, *corner = np.ix_(*(range(len(x)) for x in index), *[range(2)] * 3)
    cell = (x[block, end] for x, block, end in zip(index, (k, j, i), corner, strict=True))
    pillars, depths = grid.pillars[around], grid.depths[*cell, *corner]
    pores = None if grid.pores is None else totals(division, grid.pores)
    bulk = totals(
        division, grid.volumes * (grid.conducts if grid.pores is None else grid.pores > 0)
    )
    depths = _with_room(pillars, depths, bulk)
    nothing = np.zeros((*bulk.shape, 3)), np.ones((3, 2, *bulk.shape))
    coarse = CornerGrid(grid.where, pillars, depths, *nothing, pores)
    coarse.coord = None if grid.coord is None else grid.coord[around]
    coarse.z_sign, coarse.datum, coarse.unit = grid.z_sign, grid.datum, grid.unit
    return coarse


def gains(grid: CornerGrid, division: Division, coarse: CornerGrid) -> np.ndarray:
    """By flat block and axis: the factor on κ with which its coarse cell passes the same flow."""
    singly = Division(division.parts, block_ends(coarse.shape, coarse.shape))
    (lengths, volumes), (new_lengths, new_volumes) = sizes(grid, division), sizes(coarse, singly)
    old, new = volumes[:, None] * new_lengths**2, new_volumes[:, None] * lengths**2
    return np.divide(old, new, out=np.ones_like(old), where=(old > 0) & (new > 0))


def with_kappa(
    grid: CornerGrid, division: Division, coarse: CornerGrid, kappa: np.ndarray
) -> CornerGrid:
    """And with the barriers between its cells."""
    coarse = replace(coarse, kappa=kappa, multipliers=np.ones_like(coarse.multipliers))
    for axis in range(3):
        between = np.moveaxis(coarse.multipliers[axis, 1], 2 - axis, 0)[:-1]
        between[:] = _multipliers(grid, division, coarse, axis)
    return coarse


def _with_room(pillars: np.ndarray, depths: np.ndarray, bulk: np.ndarray) -> np.ndarray:
    """A lens may be thin at its block's corners. It gets its ``bulk``, and pushes others down."""
    by_column = np.moveaxis(depths, 3, 1)
    ordered = np.maximum.accumulate(by_column.reshape(-1, *by_column.shape[2:]))
    depths = np.moveaxis(ordered.reshape(by_column.shape), 1, 3)
    sheets = depths[:, :, :, :1] + np.arange(2)[:, None, None]
    areas, volumes = (np.abs(signed_volumes(pillars, x)) for x in (sheets, depths))
    added = np.where(volumes < _LEAST_ROOM * bulk, (bulk - volumes) / areas.clip(1e-300), 0.0)
    pushed = np.cumsum(np.concatenate([np.zeros_like(added[:1]), added]), axis=0)
    return depths + np.stack([pushed[:-1], pushed[1:]], axis=3)[..., None, None]


def _facing(grid: CornerGrid, division: Division, axis: int) -> list[np.ndarray]:
    """The cells on the two sides of each face between blocks. Pinched-out layers do not count."""
    cells = np.arange(grid.conducts.size).reshape(grid.conducts.shape)
    firsts, solid = division.ends[axis][1:-1], ~grid.collapsed
    if axis < 2:
        return [cells.take(firsts - back, 2 - axis) for back in (1, 0)]
    below = len(cells) - 1 - nearest_above(solid[::-1])[::-1]
    layers = nearest_above(solid)[firsts], below[firsts - 1]
    return [k.clip(0, len(cells) - 1) * cells[0].size + cells[0] for k in layers]


def _multipliers(grid: CornerGrid, division: Division, coarse: CornerGrid, axis: int) -> np.ndarray:
    """Between the blocks along an axis, which comes first.

    They add the resistance that the fine ones add to the two-point links across that face, and
    seal a face that has no such link.
    """
    low, high = _facing(grid, division, axis)
    factors = grid.multipliers[axis, 1].ravel()[low] * grid.multipliers[axis, 0].ravel()[high]

    def summed(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(totals(division, values, tuple({0, 1, 2} - {axis})), 2 - axis, 0)

    with np.errstate(divide="ignore", invalid="ignore"):
        fine, own = (  # from a cell's middle to its face
            np.nan_to_num(
                x.widths[..., axis] ** 2 / (2 * x.kappa[..., axis] * x.volumes),
                nan=np.inf,
                posinf=np.inf,
            )
            for x in (grid, coarse)
        )
        pair, own = fine.ravel()[[low, high]], np.moveaxis(own, 2 - axis, 0)
        # Across a fault, cells that have no neighbour in the indices may still meet others.
        both, either = 1 / pair.sum(axis=0), 0.5 / pair[0] * _may_meet(grid, low, high, axis)
        free, with_barriers = (
            np.where(summed(both) > 0, summed(both * x), summed(either * x)) for x in (1, factors)
        )
        found = 1 / (1 + (1 / with_barriers - 1 / free) / (own[:-1] + own[1:]))
    live = np.moveaxis(coarse.conducts, 2 - axis, 0)[:-1]
    beyond = np.broadcast_to(coarse.conducts.any(axis=0), coarse.conducts.shape)
    needless = ~(live & np.moveaxis(beyond, 2 - axis, 0)[1:])
    return np.where(free > 0, np.where(with_barriers >= free, 1.0, np.nan_to_num(found)), needless)


def _may_meet(grid: CornerGrid, low: np.ndarray, high: np.ndarray, axis: int) -> np.ndarray:
    """A mask of the pairs that a fault parts, where the ``high`` cell's column conducts."""
    if axis == 2:
        return np.zeros(low.shape, bool)
    depths, columns = grid.depths.reshape(-1, 2, 2, 2), grid.conducts.any(axis=0).ravel()
    faces = (depths[cells].take(end, -1 - axis) for cells, end in ((low, 1), (high, 0)))
    return np.not_equal(*faces).any(axis=(-2, -1)) & columns[high % len(columns)]
