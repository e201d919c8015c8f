"""Multipliers, as parts of a medium.

A multiplier m on the contact of two cells adds the resistance (1/m − 1)(d₁/κ₁ + d₂/κ₂) to each unit
of its area, where d are their half widths. That multiplies a simulator's transmissibility by m.
A *film* of thin cells carries the resistance. A component of κ that is zero acts as m = 0.
"""

import numpy as np

from edgems.io.corner_points.grid import GAUSS, CornerGrid
from edgems.io.corner_points.pieces import CutCells

FILM = 1e-4  # of a piece's width
_SEALING = 1e-10  # Decks write 1e-20 or the like for a seal, and no solver could tell it from one.


def resistances(grid: CornerGrid, axis: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """What the multipliers add between pairs of cells, by flat number."""
    factors, kappa = passing(grid, axis), grid.kappa.reshape(-1, 3)[:, axis]
    widths = grid.widths.reshape(-1, 3)[:, axis]
    with np.errstate(divide="ignore"):
        own = (widths[low] / kappa[low] + widths[high] / kappa[high]) / 2
        return (1 / (factors[1, low] * factors[0, high]) - 1) * own


def passing(grid: CornerGrid, axis: int) -> np.ndarray:
    """The multipliers on the low and the high faces of the flat cells."""
    open_ = (grid.kappa[..., axis] > 0) & (grid.multipliers[axis] >= _SEALING)
    return (grid.multipliers[axis] * open_).reshape(2, -1)


def with_level_films(grid: CornerGrid, pieces: CutCells) -> CutCells:
    """Where a multiplier lies between two layers, a film is cut from the bottom of the upper."""
    touch = (np.diff(pieces.column) == 0) & (np.diff(pieces.cell) != 0)
    touch &= (pieces.depths[:-1, 1] == pieces.depths[1:, 0]).all(axis=(1, 2))
    upper = np.flatnonzero(touch)
    added = resistances(grid, 2, pieces.cell[upper], pieces.cell[upper + 1])
    upper, added = upper[added > 0], added[added > 0]
    if not len(upper):
        return pieces
    raised = _raised(pieces, upper)
    pieces = pieces._replace(depths=raised[:, :2]).take(
        np.sort(np.append(np.arange(len(raised)), upper))
    )
    film = upper + np.arange(len(upper)) + 1
    pieces.depths[film] = raised[upper, 1:]
    # Its conductance goes as the mean of one over its thickness.
    weights = np.array([1 - GAUSS, GAUSS])
    thickness = weights.T @ (raised[upper, 2] - raised[upper, 1]) @ weights
    kappa = 1 / ((1 / thickness).mean(axis=(1, 2)) * added)
    pieces.kappa[film] = np.minimum(pieces.kappa[film], kappa[:, None])
    pieces.on_sides[film, 2, 0] = False
    return pieces


def _raised(pieces: CutCells, upper: np.ndarray) -> np.ndarray:
    """The tops and bottoms of the pieces, and then the bottoms of the films under the ``upper``.

    A film must part the nodes at a pinched corner too. There it takes its room from the nearest
    piece above that has any, as its neighbours in other columns do.
    """
    top, bottom = pieces.depths.reshape(-1, 2, 4).swapaxes(0, 1)
    numbers, corner = np.arange(len(top))[:, None], np.arange(4)
    starts = (bottom > top) | (top != np.roll(bottom, 1, axis=0))
    starts |= np.diff(pieces.column, prepend=-1)[:, None] > 0
    giver = np.maximum.accumulate(numbers * starts)
    last = np.minimum.accumulate(np.where(np.roll(starts, -1, 0), numbers, len(top))[::-1])[::-1]
    has_film = np.bincount(upper, minlength=len(top))[:, None]
    below = np.cumsum(has_film)[last] - np.cumsum(has_film)[:, None]
    step = FILM * (bottom - top)[giver, corner]
    own, film = bottom - step * (below + has_film), bottom - step * below
    return np.stack([np.where(starts, top, own), own, film], axis=1).reshape(-1, 3, 2, 2)


def hindered(grid: CornerGrid, pieces: CutCells, axis: int) -> np.ndarray:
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
