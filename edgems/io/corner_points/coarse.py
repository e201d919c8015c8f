"""The coarse grid that the blocks of a corner-point grid form, for a simulator."""

import numpy as np

from edgems.io.arrays.layout import block_ends
from edgems.io.corner_points.blocks import sizes, totals
from edgems.io.corner_points.grid import CornerGrid, signed_volumes
from edgems.io.corner_points.pieces import Division

_LEAST_ROOM = 0.5  # of the volume of a block's cells


def coarse_cells(grid: CornerGrid, division: Division) -> CornerGrid:
    """A grid with no κ, whose cells have the blocks' outer corners. So faults keep their throw."""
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
    coarse.z_sign, coarse.unit = grid.z_sign, grid.unit
    coarse.datum, coarse.file_sign = grid.datum, grid.file_sign
    return coarse


def gains(grid: CornerGrid, division: Division, coarse: CornerGrid) -> np.ndarray:
    """By flat block and axis: the factor on κ with which its coarse cell passes the same flow."""
    lengths, volumes = sizes(grid, division)
    singly = Division(division.parts, block_ends(coarse.shape, coarse.shape))
    new_lengths, new_volumes = sizes(coarse, singly)
    old, new = volumes[:, None] * new_lengths**2, new_volumes[:, None] * lengths**2
    return np.divide(old, new, out=np.ones_like(old), where=(old > 0) & (new > 0))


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
