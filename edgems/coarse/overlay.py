"""The coarse grid laid over the mesh: each cell's box, each dof's place, and the hats."""

from mpi4py import MPI

import numpy as np

from edgems.coarse.choice import Coarse, Wish, choose_lines, survey
from edgems.coarse.grid import GridInUse, Numbering
from edgems.fine.space import FineSpace
from edgems.linalg.native import kernel
from edgems.runtime.parallel import allreduce


class Overlay:
    """Collective.

    Attributes:
        box: The box of each owned cell.
        strip: For each owned dof and axis, 2b if its cells lie in layer b of boxes alone, and
            2b + 1 if they lie in layers b and b + 1. Lines are dropped until no dof reaches
            three layers, since no neighbourhood would hold it.
        used: The first and last vertex along each axis that has a neighbourhood. One on the rim
            lies within the next one in, whose hat can do for both: in 3-D that halves the coarse
            system, so the default basis does it.
    """

    def __init__(self, space: FineSpace, coarse: Coarse, wish: Wish) -> None:
        cells = survey(space, by_extent=wish.iterates)
        self.space, self.wish, self.fine_lines = space, wish, cells.lines
        lines = choose_lines(coarse, wish, space, cells)
        self.box = np.zeros(len(space.dofmap), dtype=np.int64)
        self.strip = np.empty((space.halo.owned, space.dim), dtype=np.int32)
        stride = 1
        for axis, midpoints in enumerate(cells.midpoints):
            layer, low, high = self._layers(lines[axis], midpoints)
            wide = np.flatnonzero(high - low > 1)
            if space.comm.allreduce(len(wide)):
                lines[axis] = self._thin_out(lines[axis], low[wide], high[wide])
                layer, low, high = self._layers(lines[axis], midpoints)
            self.box += np.int64(stride) * layer
            self.strip[:, axis] = low + high
            stride *= len(lines[axis]) - 1
        self.grid = GridInUse(lines)
        self.numbering = Numbering(self.grid.shape)
        shape = self.numbering.box_shape
        rim = (shape > 2) & (wish.iterates and space.dim == 3)
        self.used = np.array([rim, shape - rim])

    def _layers(self, lines: np.ndarray, midpoints: np.ndarray) -> tuple[np.ndarray, ...]:
        halo = self.space.halo
        # A midpoint on a line must not be left to rounding.
        cuts = lines - 1e-10 * (lines[-1] - lines[0])
        layer, low, high = _layers(cuts, midpoints, self.space.dofmap, halo.size)
        return layer, halo.reduce(low, np.minimum), halo.reduce(high, np.maximum)

    def _thin_out(self, lines: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        reach = np.zeros(len(lines), dtype=np.int32)
        np.maximum.at(reach, low, high)
        reach = np.maximum.accumulate(allreduce(self.space.comm, reach, MPI.MAX))
        kept = [0]
        for line in range(1, len(lines) - 1):
            if kept[-1] == 0 or reach[kept[-1] - 1] < line:
                kept.append(line)
        return lines[[*kept, -1]]

    def coordinates(self, x: np.ndarray, strip: np.ndarray) -> np.ndarray:
        """Dofs in units of boxes: the hat of vertex i is Π max(0, 1 − |t − i|).

        A dof between two layers counts as on their line. That zeroes a hat at every dof with a
        cell outside its neighbourhood, and the hats still sum to one.
        """
        t = np.empty(x.shape)
        for axis, lines in enumerate(self.grid.lines):
            layer = strip[:, axis] >> 1
            part = (x[:, axis] - lines[layer]) / np.diff(lines)[layer]
            part[(strip[:, axis] & 1 == 1) | (part > 1 - 1e-9)] = 1.0
            part[part < 1e-9] = 0.0
            t[:, axis] = layer + part
        return t

    def owning_vertices(self, t: np.ndarray) -> np.ndarray:
        """For dofs at these `coordinates`, the vertex of the largest hat; of equals, the even."""
        return self.numbering.vertex_at(np.rint(np.round(t, 6)).astype(np.int64).clip(*self.used))

    def nearest_vertices(self) -> np.ndarray:
        """For each owned cell, the nearest corner of its box."""
        index = self.numbering.box_index(self.box)
        midpoints = self.space.x[self.space.dofmap].mean(axis=1)
        for axis, lines in enumerate(self.grid.lines):
            layer = index[:, axis]
            layer += 2 * midpoints[:, axis] > lines[layer] + lines[layer + 1]
        return self.numbering.vertex_at(index.clip(*self.used))

    def corners(self, boxes: np.ndarray) -> np.ndarray:
        """The vertices of each box that have neighbourhoods, and then −1 for each of the rest."""
        index = self.numbering.box_index(boxes)[:, None] + self.numbering.corners
        unused = (index != index.clip(*self.used)).any(axis=2)
        vertices = np.where(unused, -1, self.numbering.vertex_at(index))
        return np.take_along_axis(vertices, unused.argsort(axis=1, kind="stable"), axis=1)

    def hats_by_parity(self, t: np.ndarray) -> np.ndarray:
        """2^d columns, each the sum of the hats of every other vertex. They do not overlap."""
        odd = 1 - np.abs(t % 2 - 1)
        columns = [np.where(parity, odd, 1 - odd) for parity in self.numbering.corners]
        return np.array([np.prod(np.ascontiguousarray(c.T), axis=0) for c in columns]).T


@kernel
def _layers(
    cuts: np.ndarray, midpoints: np.ndarray, dofmap: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    layers = np.empty(len(dofmap), np.int32)
    low, high = np.empty(size, np.int32), np.zeros(size, np.int32)
    for dof in range(size):
        low[dof] = len(cuts)
    layer = 0
    for cell in range(len(dofmap)):
        if not cuts[layer] <= midpoints[cell] < cuts[layer + 1]:
            layer, above = 0, len(cuts) - 1
            while above - layer > 1:
                middle = (layer + above) // 2
                if midpoints[cell] < cuts[middle]:
                    above = middle
                else:
                    layer = middle
        layers[cell] = layer
        for k in range(dofmap.shape[1]):
            dof = dofmap[cell, k]
            low[dof], high[dof] = min(low[dof], layer), max(high[dof], layer)
    return layers, low, high
