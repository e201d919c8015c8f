"""The tetrahedra of a corner-point grid while they are being made."""

from typing import NamedTuple

import numpy as np

from edgems.io.corner_points.pieces import PillarLattice


class Nodes(NamedTuple):
    """By node.

    Attributes:
        pillars: The two that it lies between. They are one if it is on a pillar; −1 for a middle.
        moves: By axis, how far a film pushes it, as the high side sees it.
        side: For the middle of a block's top or bottom, that side.
        outer: Whether it may lie on the outside.
    """

    points: np.ndarray
    pillars: np.ndarray
    moves: np.ndarray
    side: np.ndarray
    outer: np.ndarray

    def planes(self, lattice: PillarLattice, axis: int) -> np.ndarray:
        """The line of the lattice that each lies on, or −1."""
        a, b = lattice.place(self.pillars, axis).T
        return np.where((a == b) & (self.pillars[:, 0] >= 0), a, -1)


class Draft(NamedTuple):
    """Each tetrahedron has its nodes, the number of its piece, and its κ."""

    nodes: Nodes
    cells: np.ndarray
    piece: np.ndarray
    kappa: np.ndarray


def volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The signed volumes of tetrahedra."""
    found, x = np.empty(len(cells)), np.ascontiguousarray(points.T)
    for start in range(0, len(cells), step := 2**14):
        corners = x[:, cells[start : start + step].T]
        a, b, c = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)
        found[start : start + step] = (np.cross(a, b, axis=0) * c).sum(axis=0) / 6
    return found
