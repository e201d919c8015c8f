"""Multipliers, as parts of a medium.

A multiplier m on the contact of two cells adds the resistance (1/m − 1)(d₁/κ₁ + d₂/κ₂) to each unit
of its area, where d are their half widths. That multiplies a simulator's transmissibility by m.
A component of κ that is zero acts as m = 0.
"""

import numpy as np

from edgems.io.corner_points.grid import CornerGrid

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
