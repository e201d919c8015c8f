"""The fine grid as a two-point simulator has it, with the block of each cell."""

import numpy as np

from edgems.io.corner_points.connections import connections
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import Division


class FineModel:
    """Arrays are by flat cell.

    Attributes:
        volumes: Zero where a cell does not conduct.
        shares: Of the volume of its block.
    """

    def __init__(self, grid: CornerGrid, division: Division) -> None:
        self.grid, self.division, self.connections = grid, division, connections(grid)
        self.block, self.count = division.block_of().ravel(), int(np.prod(division.blocks))
        self.volumes = (grid.volumes * grid.conducts).ravel()
        self.shares = self.volumes / self.by_block(self.volumes).clip(1e-300)[self.block]

    def by_block(self, values: np.ndarray) -> np.ndarray:
        """The sums."""
        return np.bincount(self.block, values, self.count)

    def medians(self, values: np.ndarray) -> np.ndarray:
        """By volume, in each block. It is zero in a block that does not conduct."""
        order, live = np.lexsort((values, self.block)), self.by_block(self.shares) > 0
        halfway = np.cumsum(live) - 0.5001  # Rounding must not decide a tie.
        return values[order[np.searchsorted(np.cumsum(self.shares[order]), halfway)]] * live

    def index(self, axis: int) -> np.ndarray:
        """Each cell's i, j or k, from 0."""
        shape = self.grid.shape
        return np.arange(len(self.block)) // int(np.prod(shape[:axis])) % shape[axis]

    def on_side(self, axis: int, end: int) -> np.ndarray:
        """A mask of the cells at that end of their block."""
        return np.isin(self.index(axis) + end, self.division.ends[axis])

    def with_barriers(self) -> np.ndarray:
        """A mask of the blocks in which some cell is hindered from one that is next by index."""
        fine, marked = self.connections, np.zeros(len(self.block), bool)
        for axis, step in enumerate(np.cumprod([1, *self.grid.shape[:2]])):
            parted = self.index(axis) + 1 < self.grid.shape[axis]
            plain = (
                (fine.axis == axis) & (fine.high == fine.low + step) & (fine.actual == fine.free)
            )
            parted[fine.low[plain]] = False
            marked |= parted | np.roll(parted, step)
        return self.by_block(marked) > 0
