"""The dofs of a neighbourhood ω."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np


class Omega(NamedTuple):
    """The first `inner` of its dofs are free and have all their cells in ω; the rest are on ∂ω.

    A Neumann or Robin boundary is natural in every local problem, so its dofs are inner ones.
    """

    vertex: int
    boxes: list[int]
    ends: np.ndarray  # of each box's run of `places`
    dofs: np.ndarray  # rows of the decomposition
    places: np.ndarray  # where the dofs of its boxes lie among them, box after box
    inner: int
    hat: np.ndarray  # at the inner dofs
    boundary: np.ndarray  # the others' coordinates, with ω as the unit box
    anchored: bool  # whether the hat reaches a fixed dof

    @property
    def places_by_box(self) -> list[np.ndarray]:
        return [self.places[start:end] for start, end in pairwise(self.ends)]

    def reorder(self, order: np.ndarray) -> None:
        """Renumber the inner dofs."""
        moved = np.arange(len(self.dofs), dtype=np.int32)
        moved[order] = moved[: self.inner].copy()
        self.dofs[: self.inner], self.hat[:] = self.dofs.take(order), self.hat.take(order)
        self.places[:] = moved.take(self.places)
