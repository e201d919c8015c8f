"""Multipliers and PINCH, as parts of a medium.

A multiplier m on the contact of two cells adds the resistance (1/m − 1)(d₁/κ₁ + d₂/κ₂) to each unit
of its area, where d are their half widths. That multiplies a simulator's transmissibility by m.
A *film* of thin cells carries the resistance. A component of κ that is zero acts as m = 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edgems.io.corner_points.grid import ROUNDING, CornerGrid, lerp, stacked
from edgems.io.corner_points.pieces import Pieces
from edgems.text import counted

FILM = 1e-4  # of a piece's width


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
    """Their sums over the cells between each pair."""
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


def resistances(grid: CornerGrid, axis: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """What the multipliers add between pairs of cells, by flat number."""
    factors, kappa = passing(grid, axis), grid.kappa.reshape(-1, 3)[:, axis]
    widths = grid.widths.reshape(-1, 3)[:, axis]
    with np.errstate(divide="ignore"):
        own = (widths[low] / kappa[low] + widths[high] / kappa[high]) / 2
        return (1 / (factors[1, low] * factors[0, high]) - 1) * own


def passing(grid: CornerGrid, axis: int) -> np.ndarray:
    """The multipliers on the low and the high faces of the flat cells."""
    return (grid.multipliers[axis] * (grid.kappa[..., axis] > 0)).reshape(2, -1)


def with_level_films(grid: CornerGrid, pieces: Pieces) -> Pieces:
    """Where a multiplier lies between two layers, a film is cut from the bottom of the upper."""
    touch = (np.diff(pieces.column) == 0) & (np.diff(pieces.cell) != 0)
    touch &= (pieces.depths[:-1, 1] == pieces.depths[1:, 0]).all(axis=(1, 2))
    upper = np.flatnonzero(touch)
    added = resistances(grid, 2, pieces.cell[upper], pieces.cell[upper + 1])
    upper, added = upper[added > 0], added[added > 0]
    pieces = pieces.take(np.sort(np.concatenate([np.arange(len(pieces.cell)), upper])))
    upper = upper + np.arange(len(upper))
    film, depths, kappa = upper + 1, pieces.depths, pieces.kappa
    depths[upper, 1] = depths[film, 0] = lerp(
        depths[upper, 0], depths[upper, 1], np.array(1 - FILM)
    )
    thickness = (depths[film, 1] - depths[film, 0]).mean(axis=(1, 2))
    kappa[film] = np.minimum(kappa[film], (thickness / added)[:, None])
    pieces.on_sides[film, 2, 0] = False
    return pieces


def hindered(grid: CornerGrid, pieces: Pieces, axis: int) -> np.ndarray:
    """By piece and end: a mask of the faces across i or j that a film must cover."""
    inner = pieces.on_ends[:, axis] & ~pieces.on_sides[:, axis]
    return inner & (passing(grid, axis)[:, pieces.cell].T < 1)


def prisms(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tetrahedra between triangles and their copies, and the triangle of each.

    A vertex that was not copied has no tetrahedron. The order of the nodes' numbers picks the
    diagonals, so that neighbours agree on them.
    """
    order = low.argsort(axis=1)
    nodes = np.hstack([np.take_along_axis(x, order, 1) for x in (low, high)])
    cells = nodes[:, [[0, 3, 4, 5], [1, 4, 0, 5], [2, 5, 0, 1]]]
    kept = cells[..., 0] != cells[..., 1]
    return cells[kept], np.nonzero(kept)[0]
