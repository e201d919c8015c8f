"""The flow that a fault inside a block leads into other layers of blocks.

A block's own flow test misses it, and gives zero once the throw is as large as the block is thick.
"""

import numpy as np

from edgems.io.corner_points.connections import half_transmissibilities
from edgems.upscaling.coarse_deck.drives import drive
from edgems.upscaling.coarse_deck.fine import FineModel

_SLIGHT = 0.05  # of a column's flow: so little is not worth the loss of its blocks' bounds


def missed_flows(model: FineModel, flows: np.ndarray) -> np.ndarray:
    """By flat block, and along i and j: the flow to add to those that the blocks' tests found.

    A column of blocks shares its gain among them as their connections across the fault conduct.
    """
    block, count = model.block, model.count // model.division.blocks[2]
    column, missed = block % count, np.zeros_like(flows)
    fine = model.connections.where(column[model.connections.low] == column[model.connections.high])
    across = (fine.axis < 2) & (block[fine.low] != block[fine.high]) & (fine.actual > 0)
    if not across.any():
        return missed
    both, actual = block[np.append(fine.low[across], fine.high[across])], fine.actual[across]
    weights = np.bincount(both, np.tile(actual, 2), model.count).reshape(-1, count)
    totals = weights.sum(axis=0)
    for axis in (0, 1):
        halves = half_transmissibilities(model.grid, axis) * (totals[column] > 0)
        sides = [halves * model.on_side(axis, end) for end in (0, 1)]
        whole, without = (
            np.bincount(column, drive(x, *sides).energies, count)
            for x in (fine, fine.where(~across))
        )
        gain = whole - np.maximum(without, flows[:, axis].reshape(-1, count).sum(axis=0))
        gain *= gain > _SLIGHT * whole
        missed[:, axis] = (weights * (gain / np.where(totals > 0, totals, np.inf))).ravel()
    return missed
