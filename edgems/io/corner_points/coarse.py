"""The coarse grid that the blocks of a corner-point grid form, for a simulator."""

from dataclasses import replace

import numpy as np

from edgems.io.arrays.layout import block_ends
from edgems.io.corner_points.barriers import passing
from edgems.io.corner_points.blocks import sizes, totals
from edgems.io.corner_points.grid import CornerGrid, nearest_above, signed_volumes
from edgems.io.corner_points.links import half_links, sideways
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
    new_lengths, new_volumes = sizes(coarse, _singly(coarse))
    old, new = volumes[:, None] * new_lengths**2, new_volumes[:, None] * lengths**2
    return np.divide(old, new, out=np.ones_like(old), where=(old > 0) & (new > 0))


def with_kappa(
    grid: CornerGrid, division: Division, coarse: CornerGrid, kappa: np.ndarray
) -> CornerGrid:
    """The ``coarse`` grid with that κ, and with multipliers for the barriers between its cells."""
    coarse = replace(coarse, kappa=kappa, multipliers=np.ones_like(coarse.multipliers))
    for axis in np.flatnonzero(np.array(division.blocks[:2]) > 1).tolist():
        minus, plus = np.moveaxis(coarse.multipliers[axis], 3 - axis, 1)
        singly = _singly(coarse)
        _, touching = _across(coarse, singly, axis, 1) > 0
        plus[:-1] = np.where(touching, _factors(coarse, axis, *_across(grid, division, axis, 1)), 1)
        # At a fault, a shut face may still be met by blocks that have other ways to flow.
        fine, left = _across(grid, division, axis, 0)[1], _across(coarse, singly, axis, 0)[1]
        minus[1:] = (fine > 0) | (left == 0)
    downward = _factors(coarse, 2, *_between_layers(grid, division), _by_faults(grid, division))
    coarse.multipliers[2, 1, :-1] = np.where(coarse.conducts[:-1], downward, 1)
    return coarse


def _singly(coarse: CornerGrid) -> Division:
    return Division((1, 1, 1), block_ends(coarse.shape, coarse.shape))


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


def _factors(
    coarse: CornerGrid, axis: int, free: np.ndarray, hindered: np.ndarray,
    detours: np.ndarray | float = 0.0,
) -> np.ndarray:  # fmt: skip
    """Multipliers that add the resistance which the fine ones add to the links across a face.

    The ``detours`` are in parallel with those links. A face that nothing crosses is sealed.
    """
    halves = np.moveaxis(half_links(coarse, axis), 2 - axis, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        added = 1 / (hindered + detours) - np.where(free > 0, 1 / free, 0.0)
        found = 1 / (1 + added.clip(0) / (1 / halves[:-1] + 1 / halves[1:]))
    return np.where(hindered + detours > 0, found, 0.0)


def _across(grid: CornerGrid, division: Division, axis: int, end: int) -> np.ndarray:
    """`sideways`, through one end of each block that has a neighbour there, axis first."""
    columns = _columns(grid).take(division.ends[axis][1:-1] - end, 1 - axis)
    links = sideways(grid, axis, end, columns.ravel()).reshape(2, -1, *columns.shape)
    return np.moveaxis(np.array([totals(division, x, (1 - axis, 2)) for x in links]), 3 - axis, 1)


def _between_layers(grid: CornerGrid, division: Division) -> list[np.ndarray]:
    """The links from each block to the one under it, without the multipliers and with them."""
    firsts, solid = division.ends[2][1:-1], ~grid.collapsed
    below = len(solid) - 1 - nearest_above(solid[::-1])[::-1]
    layers = (k.clip(0, len(solid) - 1) for k in (nearest_above(solid)[firsts], below[firsts - 1]))
    low, high = (k * solid[0].size + _columns(grid) for k in layers)
    halves, factors = half_links(grid, 2).ravel(), passing(grid, 2)
    with np.errstate(divide="ignore"):
        free = 1 / (1 / halves[low] + 1 / halves[high])
    return [totals(division, x, (0, 1)) for x in (free, free * factors[1, low] * factors[0, high])]


def _by_faults(grid: CornerGrid, division: Division) -> np.ndarray:
    """The links from each block to those under it that a fault inside the block makes."""
    found, places = np.zeros(grid.conducts.shape), division.places
    lowest = division.ends[2][places[2] + 1] - 1
    for axis in (0, 1):
        inner = np.flatnonzero(np.diff(places[axis]) == 0)
        faces = (grid.depths.take(1 - n, 5 - axis).take(inner + n, 2 - axis) for n in (0, 1))
        faulted = np.not_equal(*faces).any(axis=(0, 3, 4))
        for end in range(2 * faulted.any()):
            some = _columns(grid).take(inner + 1 - end, 1 - axis)[faulted]
            found.reshape(len(found), -1)[:, some] += sideways(grid, axis, end, some, lowest)[1]
    return totals(division, found)[:-1]


def _columns(grid: CornerGrid) -> np.ndarray:
    """Their flat numbers, as [j, i]."""
    return np.arange(grid.conducts[0].size).reshape(grid.conducts[0].shape)
