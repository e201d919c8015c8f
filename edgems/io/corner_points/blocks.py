"""The blocks of a corner-point grid: their sizes, and the coarse grid that they form."""

import numpy as np

from edgems.io.corner_points import barriers
from edgems.io.corner_points.grid import CornerGrid, corners, nearest_above, signed_volumes, stacked
from edgems.io.corner_points.pieces import Division

_LEAST_ROOM = 0.5  # of the volume of a block's cells


def totals(
    grid: CornerGrid, plan: Division, values: np.ndarray, axes: tuple[int, ...] = (0, 1, 2)
) -> np.ndarray:
    """From cells to blocks, along some of i, j and k."""
    for axis in axes:
        values = np.add.reduceat(values, plan.ends(grid)[axis][:-1], axis=2 - axis)
    return values


def sizes(grid: CornerGrid, plan: Division) -> tuple[np.ndarray, np.ndarray]:
    """By flat block: the distances between the middles of its opposite sides, and its volume."""
    outline = grid.outline(plan.ends(grid)[2])
    x, lengths = corners(grid.pillars, outline), []
    for axis, ends in enumerate([*plan.ends(grid)[:2], np.arange(len(outline) + 1)]):
        middles, others = [], tuple({0, 1} - {axis})
        for end in (0, 1):
            faces = x.take(ends[1:] - 1 if end else ends[:-1], 2 - axis).take(end, 5 - axis)
            diagonals = (faces[..., 1, i, :] - faces[..., 0, 1 - i, :] for i in (0, 1))
            normals = np.cross(*diagonals)[..., 2 * (axis == 2) :]  # a top's area counts in plan
            areas = np.linalg.norm(normals, axis=3, keepdims=True).clip(1e-100)
            moments = totals(grid, plan, areas * faces.mean(axis=(3, 4)), others)
            middles.append(moments / totals(grid, plan, areas, others))
        lengths.append(np.linalg.norm(middles[1] - middles[0], axis=3).ravel())
    volumes = totals(grid, plan, np.abs(signed_volumes(grid.pillars, outline)), (0, 1))
    return np.transpose(lengths), volumes.ravel()


def mean_kz(grid: CornerGrid, plan: Division) -> np.ndarray:
    """By flat block, over the cells that conduct."""
    volumes = grid.volumes * grid.conducts
    sums = [totals(grid, plan, x).ravel() for x in (volumes * grid.kappa[..., 2], volumes)]
    return sums[0] / sums[1].clip(1e-300)


def rows_in_parallel(grid: CornerGrid, plan: Division, axis: int) -> np.ndarray:
    """By flat block: κ along an axis, if no flow left its row. A row ends with its active cells."""
    widths, block = grid.widths[..., axis] * grid.conducts, plan.block_of(grid).ravel()
    numbers = np.moveaxis(np.arange(widths.size).reshape(widths.shape), 2 - axis, 0)
    low, high = (numbers.ravel()[x] for x in stacked(grid.conducts.ravel()[numbers]))
    low, high = (cells[block[low] == block[high]] for cells in (low, high))
    dead = np.cumsum(~grid.conducts & ~grid.collapsed, axis=2 - axis).ravel()
    with np.errstate(divide="ignore", invalid="ignore"):
        resistances = np.where(widths > 0, widths / grid.kappa[..., axis], 0.0)
        added = barriers.resistances(grid, axis, low, high)
        touch = dead[low] == dead[high]
        if axis == 2:
            depths = grid.depths.reshape(-1, 2, 4)
            touch &= (depths[low, 1] == depths[high, 0]).all(axis=1)
        resistances.flat[low] += np.where(touch, added, np.inf)
        volumes, series = (
            totals(grid, plan, x, (axis,)) for x in (grid.volumes * grid.conducts, resistances)
        )
        # A row's volume over its resistance is its area times its κ.
        sums = totals(
            grid, plan, np.where(series > 0, volumes / series, 0.0), tuple({0, 1, 2} - {axis})
        )
        lengths, bulk = sizes(grid, plan)
        return np.nan_to_num(sums.ravel() * lengths[:, axis] / bulk)


def coarse_grid(grid: CornerGrid, plan: Division, kappa: np.ndarray) -> CornerGrid:
    """Each block has the outer corners of its cells, so a fault between blocks keeps its throw."""
    ends = plan.ends(grid)
    around = np.ix_(ends[1], ends[0])
    index = [np.column_stack([x[:-1], x[1:] - 1]) for x in ends[::-1]]
    k, j, i, *corner = np.ix_(*(range(len(x)) for x in index), *[range(2)] * 3)
    cell = (x[block, end] for x, block, end in zip(index, (k, j, i), corner, strict=True))
    pillars, depths = grid.pillars[around], grid.depths[*cell, *corner]
    pores = None if grid.pores is None else totals(grid, plan, grid.pores)
    bulk = totals(
        grid, plan, grid.volumes * (grid.conducts if grid.pores is None else grid.pores > 0)
    )
    depths = _with_room(pillars, depths, bulk)
    coarse = CornerGrid(grid.where, pillars, depths, kappa, np.ones((3, 2, *bulk.shape)), pores)
    coarse.coord = None if grid.coord is None else grid.coord[around]
    coarse.z_sign, coarse.datum, coarse.unit = grid.z_sign, grid.datum, grid.unit
    for axis in range(3):
        np.moveaxis(coarse.multipliers[axis, 1], 2 - axis, 0)[:-1] = _multipliers(
            grid, plan, coarse, axis
        )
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


def _facing(grid: CornerGrid, plan: Division, axis: int) -> list[np.ndarray]:
    """The cells on the two sides of each face between blocks. Pinched-out layers do not count."""
    cells = np.arange(grid.conducts.size).reshape(grid.conducts.shape)
    firsts, solid = plan.ends(grid)[axis][1:-1], ~grid.collapsed
    if axis < 2:
        return [cells.take(firsts - back, 2 - axis) for back in (1, 0)]
    below = len(cells) - 1 - nearest_above(solid[::-1])[::-1]
    layers = nearest_above(solid)[firsts], below[firsts - 1]
    return [k.clip(0, len(cells) - 1) * cells[0].size + cells[0] for k in layers]


def _multipliers(grid: CornerGrid, plan: Division, coarse: CornerGrid, axis: int) -> np.ndarray:
    """Between the blocks along an axis, which comes first.

    They add the resistance that the fine ones add to the two-point links across that face.
    """
    low, high = _facing(grid, plan, axis)
    factors = grid.multipliers[axis, 1].ravel()[low] * grid.multipliers[axis, 0].ravel()[high]

    def summed(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(totals(grid, plan, values, tuple({0, 1, 2} - {axis})), 2 - axis, 0)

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
        both, either = 1 / pair.sum(axis=0), 0.5 / pair.min(axis=0)
        free, with_barriers = (
            np.where(summed(both) > 0, summed(both * x), summed(either * x)) for x in (1, factors)
        )
        found = 1 / (1 + (1 / with_barriers - 1 / free) / (own[:-1] + own[1:]))
    return np.where(with_barriers >= free, 1.0, np.nan_to_num(found))
