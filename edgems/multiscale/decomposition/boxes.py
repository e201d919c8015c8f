"""Each coarse cell ("box"), whole, on the rank that owns it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.kernels import geometry, places, rows
from edgems.kernels.dissection import Plan, Plans
from edgems.multiscale.decomposition.overlay import Overlay
from edgems.runtime import workers
from edgems.runtime.memory import Places
from edgems.runtime.parallel import allreduce, route

# Cells in a leaf of the dissection, by their vertices: about 25 dofs in 2-D and 45 to 70 in 3-D.
_LEAF = {(2, 3): 40, (2, 4): 12, (3, 4): 200, (3, 8): 16}


class Box(NamedTuple):
    """On a grid, its cells and dofs are in an order set by position."""

    cells: np.ndarray
    dofs: np.ndarray  # the interior ones as they are eliminated, then those on the skeleton
    plan: Plan

    @property
    def boundary(self) -> np.ndarray:
        return self.dofs[self.plan.eliminated :]


class Boxes:
    """This rank's boxes. Collective.

    Cells are numbered as in `dofmap`: this rank's own, then those received. Dofs are rows of
    `halo`. The skeleton is the dofs that are fixed, or lie in several boxes.
    """

    def __init__(self, overlay: Overlay, fixed: np.ndarray, owner: np.ndarray) -> None:
        space = overlay.space
        self.overlay, self.comm, self.owner = overlay, space.comm, owner
        destination = self.owner[overlay.box]
        self._leaving = np.flatnonzero(destination != self.comm.rank).astype(np.int32)
        self._to = destination[self._leaving]
        arrived = route(self.comm, self._to, space.halo.to_global(space.dofmap[self._leaving]))
        self.halo = space.halo.including(arrived.ravel())
        self.dofmap = _joined(space.dofmap, self.halo.to_local(arrived))
        if space.period.any():  # a box must know a dof by one row, not by each of its images
            rows_of = self.halo.to_local(self.halo.to_global(np.arange(self.halo.size)))
            self.dofmap = rows_of[self.dofmap]
        self._box = self.with_arrivals(overlay.box)
        self.x = self.halo.gather(space.x[: self.halo.owned])
        self.fixed, self.strip = self.halo.gather(fixed), self.halo.gather(overlay.strip)
        self.skeleton = self.fixed | (np.bitwise_or.reduce(list(self.strip.T)) & 1 == 1)
        self.places = Places(self.halo.size)
        self.mine = self._sort()

    def _sort(self) -> dict[int, Box]:
        overlay, numbering = self.overlay, self.overlay.numbering
        space, tdim = overlay.space, overlay.space.V.mesh.topology.dim
        leaf = _LEAF[tdim, space.vertices.shape[1]] // (space.degree**tdim * space.block_size)
        plans = Plans(max(leaf, 2))
        narrow = self._box.astype(np.min_scalar_type(numbering.boxes))  # then NumPy sorts by radix
        cells = np.argsort(narrow, kind="stable").astype(np.int32)
        ends = np.cumsum([0, *np.bincount(self._box, minlength=numbering.boxes)])
        index = numbering.box_index(np.arange(len(self.owner)))
        # Off the middle, so that rounding does not choose for the dofs on it.
        axes = zip(overlay.grid.lines, index.T, strict=True)
        middles = np.column_stack([(x[:-1] + 0.501 * np.diff(x))[i] for x, i in axes])
        orders: dict[int, np.ndarray] = {}

        def box_of(number: int) -> Box:
            some = cells[ends[number] : ends[number + 1]]
            dofmap = self.dofmap.take(some, axis=0)
            with overlay.unwrapped(dofmap.ravel(), 2 * index[number], self.strip, self.x):
                if overlay.fine_lines is not None:  # boxes may be alike, and then share a plan
                    keys = geometry.position_keys(dofmap, self.x)
                    order = orders.get(len(keys))  # the last box's order mostly serves
                    if order is None or not (np.diff(keys.take(order)) > 0).all():
                        order = orders[len(keys)] = keys.argsort()
                    some, dofmap = some.take(order), dofmap.take(order, axis=0)
                dofs, local = rows.number(dofmap.ravel(), self.places.table)
                centres = partial(geometry.centres, dofmap, self.x)
                where = self.skeleton, self.strip, self.x, index[number], middles[number]
                regions = places.regions(dofs, *where)
                plan = plans.get(local.reshape(dofmap.shape), regions, centres)
            return Box(some, dofs.take(plan.order), plan)

        mine = np.flatnonzero(self.owner == self.comm.rank).tolist()
        return dict(zip(mine, workers.mapped(box_of, mine), strict=True))

    def local_dofmap(self, box: Box) -> np.ndarray:
        """Its cells' dofs, as places among its own."""
        place = self.places.table
        place[box.dofs] = np.arange(len(box.dofs), dtype=np.int32)
        dofmap, place[box.dofs] = place.take(self.dofmap.take(box.cells, axis=0)), -1
        return dofmap

    def with_arrivals(self, values: np.ndarray) -> np.ndarray:
        """Values for the own cells, with those of the cells received appended. Collective."""
        return _joined(values, route(self.comm, self._to, values[self._leaving]))

    def to_cell_owners(self, values: np.ndarray) -> np.ndarray:
        """The reverse: values computed on the boxes' cells, for the own cells. Collective."""
        own = values[: len(self.overlay.box)]
        senders = route(self.comm, self._to, np.full(len(self._to), self.comm.rank))
        by_rank = self._leaving[np.argsort(self._to, kind="stable")]
        own[by_rank] = route(self.comm, senders, values[len(own) :])
        return own

    def touched_by(self, cells: np.ndarray) -> np.ndarray:
        """A mask of all boxes that hold a cell in any rank's mask. Collective."""
        touched = np.zeros(len(self.owner), dtype=bool)
        touched[self.overlay.box[cells]] = True
        return allreduce(self.comm, touched, MPI.LOR)

    def fetch(
        self, of_cells: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray
    ) -> Callable[[Box], np.ndarray]:
        """From a function of the own cells to one of a ``wanted`` box's cells. Collective."""
        own = len(self.overlay.box)
        leaving = self._leaving[wanted[self.overlay.box[self._leaving]]]
        arrived = route(self.comm, self.owner[self.overlay.box[leaving]], of_cells(leaving))
        row = np.cumsum(wanted[self._box[own:]]) - 1

        def of_box(box: Box) -> np.ndarray:
            result = of_cells(box.cells)
            if len(arrived):
                foreign = box.cells >= own
                result[foreign] = arrived[row[box.cells[foreign] - own]]
            return result

        return of_box


def _joined(own: np.ndarray, arrived: np.ndarray) -> np.ndarray:
    return np.concatenate([own, arrived]) if len(arrived) else own
