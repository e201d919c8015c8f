"""The flow that a fault inside a block leads into other layers of blocks.

A block's own flow test misses it, and gives zero once the throw is as large as the block is thick.
"""

import numpy as np

from edgems.io.corner_points.connections import connections, half_transmissibilities
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import Division
from edgems.upscaling.coarse_deck.drives import drive

_SLIGHT = 0.05  # of a column's flow: so little is not worth the loss of its blocks' bounds


def missed_flows(grid: CornerGrid, division: Division, flows: np.ndarray) -> np.ndarray:
    """By flat block, and along i and j: what its column of blocks passes beyond their ``flows``.

    The blocks share that as they share the connections that lead from one to another.
    """
    links, block = connections(grid), division.block_of().ravel()
    count, missed = division.blocks[0] * division.blocks[1], np.zeros_like(flows)
    column = block % count
    links = links.where(column[links.low] == column[links.high])
    across = links.where((links.axis < 2) & (block[links.low] != block[links.high]))
    both = block[np.append(across.low, across.high)]
    weights = np.bincount(both, np.tile(across.actual, 2), len(flows)).reshape(-1, count)
    totals = weights.sum(axis=0)
    for axis in range(2 * totals.any()):
        index = np.indices(grid.conducts.shape)[2 - axis].ravel()
        halves = half_transmissibilities(grid, axis) * (totals[column] > 0)
        sides = (halves * np.isin(index + end, division.ends[axis]) for end in (0, 1))
        whole = np.bincount(column, drive(links, *sides).energies, count)
        rest = whole - flows[:, axis].reshape(-1, count).sum(axis=0)
        rest *= rest > _SLIGHT * whole
        missed[:, axis] = (weights * (rest / np.where(totals > 0, totals, np.inf))).ravel()
    return missed
