"""The coarse grid laid over the mesh: each cell's box, and each dof's layers of boxes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from edgems.kernels import geometry
from edgems.multiscale.decomposition.grid import GridInUse, Numbering
from edgems.multiscale.decomposition.lines import (
    Coarse,
    GridPreference,
    count_boxes,
    lay_lines,
    survey,
)
from edgems.operator.fine_space import FineSpace
from edgems.runtime import workers
from edgems.runtime.parallel import allreduce

_RING = 3  # layers that close into a ring. Of fewer, any two are neighbours anyway


class Overlay:
    """Collective.

    Attributes:
        box: The box of each owned cell.
        strip: For each owned dof and axis, 2b if its cells lie in layer b of boxes alone, and
            2b + 1 if they lie in layers b and b + 1. Lines are dropped until no dof reaches
            three layers, since no neighbourhood would hold it. On a periodic seam it is −1, or
            twice the number of layers more.
    """

    def __init__(self, space: FineSpace, coarse: Coarse, preference: GridPreference) -> None:
        cells = survey(space, by_extent=preference.iterates)
        self.space, self.fine_lines = space, cells.lines
        self._cells = cells._replace(midpoints=np.empty(0))
        self._counts = count_boxes(coarse, preference, space, cells)
        lines = lay_lines(coarse, self._counts, space, cells)
        self.strip = np.empty((space.halo.owned, space.dim), dtype=np.int32)

        def layers_along(axis: int) -> tuple[np.ndarray, ...]:
            # A midpoint on a line must not be left to rounding.
            cuts = lines[axis] - 1e-10 * np.ptp(lines[axis])
            return geometry.layers(cuts, cells.midpoints[axis], space.dofmap, space.halo.size)

        self.box, stride = np.zeros(len(space.dofmap), dtype=np.int64), 1
        for axis, (layer, *ends) in enumerate(workers.in_threads(layers_along, range(space.dim))):
            while True:
                low, high = self._over_ranks(len(lines[axis]) - 1, axis, *ends)
                wide = np.flatnonzero(high - low > 1)
                if not space.comm.allreduce(len(wide)):
                    break
                lines[axis] = self._thin_out(lines[axis], low[wide], high[wide])
                layer, *ends = layers_along(axis)
            self.box += np.int64(stride) * layer if axis else layer
            np.add(low, high, out=self.strip[:, axis])
            stride *= len(lines[axis]) - 1
        self.grid = GridInUse(lines)
        wraps = (space.period > 0) & (np.array(self.grid.shape) >= _RING)
        self.numbering, self._unwrapping = Numbering(self.grid.shape, wraps), threading.RLock()

    def suits(self, coarse: Coarse, preference: GridPreference) -> bool:
        """Whether these would give as many boxes as were asked of it. Not collective."""
        return count_boxes(coarse, preference, self.space, self._cells) == self._counts

    def _over_ranks(
        self, count: int, axis: int, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Each owned dof's lowest and highest of ``count`` layers, from this rank's cells' own."""
        space, halo = self.space, self.space.halo
        if space.period[axis] and count >= _RING:
            unused = low > high  # only ghost cells have these dofs
            for ends, blank in ((low, 2 * count), (high, -count)):
                ends[halo.owned :] -= space.shifts[:, axis].astype(np.int32) * count
                ends[unused] = blank
        return halo.reduce(low, MPI.MIN), halo.reduce(high, MPI.MAX)

    def turns(self, strip: np.ndarray, near: np.ndarray) -> np.ndarray:
        """The periods by which dofs lie off the strip that they are ``near``, by axis."""
        turns = np.rint((strip - near) / (2 * self.numbering.box_shape)).astype(np.int32)
        return turns * self.numbering.wraps

    @contextmanager
    def unwrapped(
        self, dofs: np.ndarray, near: np.ndarray, strip: np.ndarray, x: np.ndarray,
        t: np.ndarray | None = None,
    ) -> Iterator[None]:  # fmt: skip
        """Within the block, these rows are as seen from the strip ``near``, across any seam.

        The arrays are changed in place, as kernels read them by row, and are put back after.
        So threads must read positions within such a block only.
        """
        if not self.numbering.wraps.any():
            yield
            return
        with self._unwrapping:
            turns, boxes = self.turns(strip[dofs], near), self.numbering.box_shape
            dofs, turns = dofs[turns.any(axis=1)], turns[turns.any(axis=1)]
            steps = (strip, 2 * boxes), (x, self.space.period), (t, boxes)
            saved = [(array, array[dofs], step) for array, step in steps if array is not None]
            for array, values, step in saved:
                array[dofs] = values - turns * step
            try:
                yield
            finally:
                for array, values, _ in saved:
                    array[dofs] = values

    def _thin_out(self, lines: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        reach, count = np.zeros(len(lines), dtype=np.int32), len(lines) - 1
        # A periodic seam stays, so a dof on it may reach just one layer on either side.
        seam = (low < 0) | (high >= count)
        low, high = low + count * (low < 0), high + count * (low < 0)
        np.maximum.at(reach, low[~seam], high[~seam])
        first = self.space.comm.allreduce(int(high[seam].max(initial=0)) - count, op=MPI.MAX)
        last = self.space.comm.allreduce(int(low[seam].min(initial=count)), op=MPI.MIN)
        reach = np.maximum.accumulate(allreduce(self.space.comm, reach, MPI.MAX))
        kept = [0]
        for line in range(max(first, 0) + 1, min(last + 1, count)):
            if kept[-1] == 0 or reach[kept[-1] - 1] < line:
                kept.append(line)
        return lines[[*kept, -1]]
