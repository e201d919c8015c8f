"""An upright barrier that is left in a block's κ cuts off its pores, and chokes its wells."""

from dataclasses import replace

import numpy as np

from edgems.io.corner_points.blocks import rows_in_parallel
from edgems.io.corner_points.coarse import gains
from edgems.io.corner_points.connections import half_transmissibilities
from edgems.io.corner_points.grid import CornerGrid
from edgems.upscaling.coarse_deck.fine import FineModel

_STRONG = 0.25  # a block's κ over its rock's, under which the barrier in it moves to a face


def moved_to_faces(
    model: FineModel, coarse: CornerGrid, parts: np.ndarray
) -> tuple[CornerGrid, np.ndarray]:
    """The grid with the κ of such blocks' rock; and the resistances for their faces to add.

    Those are by end, axis and block. A barrier that is nearest to the grid's own side stays.
    ``parts`` has the compartment of each block.
    """
    grid, division = model.grid, model.division
    kappa, added = coarse.kappa.reshape(-1, 3).copy(), np.zeros((2, 3, model.count))
    parts, scales = parts.reshape(coarse.conducts.shape), gains(grid, division, coarse)
    of_unit_kappa = replace(coarse, kappa=np.ones_like(coarse.kappa))
    for axis in (0, 1):
        present, is_high = _barriers(model, axis)
        # A seal must go to the face that the compartments will have between them.
        slabs = np.arange(division.blocks[axis])
        low_joined, high_joined = (
            (parts.take(slabs + step, 2 - axis, mode="clip") == parts).ravel() for step in (-1, 1)
        )
        end = 1 * np.where(low_joined != high_joined, low_joined, is_high)
        beyond = np.indices(parts.shape)[2 - axis].ravel() + 2 * end - 1
        rock = rows_in_parallel(grid, division, axis, with_barriers=False) * scales[:, axis]
        some = np.flatnonzero(present & (kappa[:, axis] < _STRONG * rock) & np.isin(beyond, slabs))
        with np.errstate(divide="ignore"):
            excess = 1 / kappa[some, axis] - 1 / rock[some]
        added[end[some], axis, some] = (
            2 * excess / half_transmissibilities(of_unit_kappa, axis)[some]
        )
        kappa[some, axis] = rock[some]
    return replace(coarse, kappa=kappa.reshape(coarse.kappa.shape)), added


def _barriers(model: FineModel, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the blocks with a barrier across the axis, and of those with it nearer the end."""
    fine, index = model.connections.where(model.connections.axis == axis), model.index(axis)
    ends = model.division.ends[axis]
    middles = ((ends[:-1] + ends[1:]) / 2)[model.division.places[axis][index]]
    weights, moments = np.zeros((2, model.count))
    for end, cells in enumerate((fine.high, fine.low)):
        actual, free = (np.bincount(cells, x, len(index)) for x in (fine.actual, fine.free))
        shut = model.shares * (1 - actual / free.clip(1e-300)) * ~model.on_side(axis, end)
        weights += model.by_block(shut)
        moments += model.by_block(shut * (index + end - middles))
    return weights > 0, moments > -1e-6 * weights
