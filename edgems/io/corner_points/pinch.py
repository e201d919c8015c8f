"""Closing the gaps between layers that a simulator would conduct across."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edgems.io.corner_points.grid import ROUNDING, CornerGrid, stacked
from edgems.text import counted


class Pinch(NamedTuple):
    """What joins two active cells across the gap between them. By default, only a void is closed.

    Attributes:
        thinnest: Inactive cells up to this thickness are bridged.
        widest: The widest void that is closed.
        removed: A mask of the cells that are bridged however thick they are.
        kz: That of the bridged cells.
        least_multiplier: Whether their least MULTZ counts, or only that of the cell above them.
    """

    thinnest: float = 0.0
    widest: float = np.inf
    removed: np.ndarray | bool = False
    kz: np.ndarray | float = np.inf
    least_multiplier: bool = False

    def pairs(self, active: np.ndarray, thickness: np.ndarray | float) -> list[np.ndarray]:
        """The flat numbers of the upper and lower cells that no inactive cell keeps apart."""
        walls = ~(active | (thickness <= self.thinnest) | self.removed)
        pairs = stacked(active & (thickness > 0))
        return [cells[_between(walls, *pairs) == 0] for cells in pairs]

    def bridges_any(self, active: np.ndarray, thickness: np.ndarray | float) -> bool:
        return not active.all() and bool(
            (np.diff(self.pairs(active, thickness), axis=0) > active[0].size).any()
        )


def _between(values: np.ndarray, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """The sum of ``values`` over the cells between each upper and lower cell."""
    totals = np.cumsum(values, axis=0).ravel()
    return totals[lower - values[0].size] - totals[upper]


def bridged(grid: CornerGrid, active: np.ndarray, pinch: Pinch) -> CornerGrid:
    """Each cell above a gap that is bridged reaches down across it, and conducts as before."""
    thickness, depths = grid.widths[..., 2].clip(0), grid.depths.reshape(-1, 2, 4).copy()
    upper, lower = pinch.pairs(active, thickness)
    gaps, own = (depths[lower, 0] - depths[upper, 1]).mean(axis=1), thickness.ravel()[upper]
    joined = gaps - _between(thickness, upper, lower) <= pinch.widest + ROUNDING * own
    upper, lower, gaps, own = upper[joined], lower[joined], gaps[joined], own[joined]
    depths[upper, 1] = depths[lower, 0]
    kappa, multipliers = grid.kappa.reshape(-1, 3).copy(), grid.multipliers.copy()
    sealing = np.equal(pinch.kz, 0) & (thickness > 0)
    added = _between(thickness / np.where(np.greater(pinch.kz, 0), pinch.kz, np.inf), upper, lower)
    kappa[upper, :2] *= (own / (own + gaps))[:, None]
    kappa[upper, 2] *= (own + gaps) / (own + kappa[upper, 2] * added)
    down, layer = multipliers[2, 1].reshape(-1), active[0].size
    for step in range(layer, (lower - upper).max(initial=0), layer):
        some = upper[upper + step < lower]
        depths[some + step] = depths[some, 1:]
        if pinch.least_multiplier:
            down[some] = np.minimum(down[some], down[some + step])
    down[upper[_between(sealing, upper, lower) > 0]] = 0.0
    closed = [f"{counted(np.count_nonzero(gaps), 'gap')} between layers closed"] * bool(gaps.any())
    return replace(
        grid,
        depths=depths.reshape(grid.depths.shape),
        kappa=kappa.reshape(grid.kappa.shape),
        multipliers=multipliers,
        notes=grid.notes + closed,
    )
