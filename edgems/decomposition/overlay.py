"""The coarse grid laid over the mesh: each cell's box, and each dof's layers of boxes."""

from mpi4py import MPI

import numpy as np

from edgems.decomposition.choice import Coarse, Wish, choose_lines, survey
from edgems.decomposition.grid import GridInUse, Numbering
from edgems.kernels import geometry
from edgems.runtime.parallel import allreduce
from edgems.space import FineSpace


class Overlay:
    """Collective.

    Attributes:
        box: The box of each owned cell.
        strip: For each owned dof and axis, 2b if its cells lie in layer b of boxes alone, and
            2b + 1 if they lie in layers b and b + 1. Lines are dropped until no dof reaches
            three layers, since no neighbourhood would hold it.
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

    def _layers(self, lines: np.ndarray, midpoints: np.ndarray) -> tuple[np.ndarray, ...]:
        halo = self.space.halo
        # A midpoint on a line must not be left to rounding.
        cuts = lines - 1e-10 * (lines[-1] - lines[0])
        layer, low, high = geometry.layers(cuts, midpoints, self.space.dofmap, halo.size)
        return layer, halo.reduce(low, MPI.MIN), halo.reduce(high, MPI.MAX)

    def _thin_out(self, lines: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        reach = np.zeros(len(lines), dtype=np.int32)
        np.maximum.at(reach, low, high)
        reach = np.maximum.accumulate(allreduce(self.space.comm, reach, MPI.MAX))
        kept = [0]
        for line in range(1, len(lines) - 1):
            if kept[-1] == 0 or reach[kept[-1] - 1] < line:
                kept.append(line)
        return lines[[*kept, -1]]
