"""The hats of the coarse vertices: which vertex has how much of each dof."""

import numpy as np

from edgems.multiscale.decomposition.overlay import Overlay


class Hats:
    """Nothing here is collective.

    The neighbourhood of a vertex on the grid's ``rim`` lies within that of the next one in. So the
    rim may be left out, and that hat does for both.

    Attributes:
        used: The first and the last vertex along each axis that has a hat.
    """

    def __init__(self, overlay: Overlay, rim: bool) -> None:
        self._overlay, self._numbering = overlay, overlay.numbering
        shape = self._numbering.box_shape
        left_out = (shape > 2) & (not rim) & ~self._numbering.wraps
        self.shape = self._numbering.vertex_shape - 2 * left_out
        margin = np.where(self._numbering.wraps, -1, left_out)  # a ring has no rim
        self.used = np.array([margin, shape - margin])

    def corners(self, boxes: np.ndarray) -> np.ndarray:
        """The vertices of each box that have hats, and then −1 for each of the rest."""
        index = self._numbering.box_index(boxes)[:, None] + self._numbering.corners
        unused = (index != index.clip(*self.used)).any(axis=2)
        vertices = np.where(unused, -1, self._numbering.vertex_at(index))
        return np.take_along_axis(vertices, unused.argsort(axis=1, kind="stable"), axis=1)

    def coordinates(self, x: np.ndarray, strip: np.ndarray) -> np.ndarray:
        """Dofs in units of boxes: the hat of vertex i is Π max(0, 1 − |t − i|).

        A dof between two layers counts as on their line. That zeroes a hat at every dof with a
        cell outside its neighbourhood, and the hats still sum to one.
        """
        t = np.empty(x.shape)
        for axis, lines in enumerate(self._overlay.grid.lines):
            layer = strip[:, axis] >> 1
            part = (x[:, axis] - lines[layer]) / np.diff(lines)[layer]
            part[(strip[:, axis] & 1 == 1) | (part > 1 - 1e-9)] = 1.0
            part[part < 1e-9] = 0.0
            t[:, axis] = layer + part
        return t

    def largest(self, t: np.ndarray) -> np.ndarray:
        """For dofs at these `coordinates`, the vertex of the largest hat; of equals, the even."""
        return self._numbering.vertex_at(np.rint(np.round(t, 6)).astype(np.int64).clip(*self.used))

    def nearest(self) -> np.ndarray:
        """For each owned cell, the nearest corner of its box."""
        index, space = self._numbering.box_index(self._overlay.box), self._overlay.space
        midpoints = space.x[space.vertices].mean(axis=1)
        for axis, lines in enumerate(self._overlay.grid.lines):
            layer = index[:, axis]
            layer += 2 * midpoints[:, axis] > lines[layer] + lines[layer + 1]
        return self._numbering.vertex_at(index.clip(*self.used))

    def by_parity(self, t: np.ndarray) -> np.ndarray:
        """2^d columns, each the sum of the hats of every other vertex. They do not overlap."""
        odd = 1 - np.abs(t % 2 - 1)
        columns = [np.where(parity, odd, 1 - odd) for parity in self._numbering.corners]
        return np.array([np.prod(np.ascontiguousarray(c.T), axis=0) for c in columns]).T
