"""Each coarse cell ("box"), whole, on the rank that owns it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.coarse.overlay import Overlay
from edgems.coarse.owners import assign_owners
from edgems.fine.elements import Elements
from edgems.linalg import rows
from edgems.linalg.dissection import Plan, Plans
from edgems.linalg.native import kernel
from edgems.runtime.halo import Router
from edgems.runtime.parallel import allreduce

# Fine cells in a leaf of the dissection, by dofs a cell: about 25 dofs in 2-D and 45 to 70 in 3-D.
_LEAF = {(2, 3): 40, (2, 4): 20, (3, 4): 200, (3, 8): 16}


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
    `halo`. The skeleton is the dofs that are fixed or lie in several boxes.
    """

    def __init__(self, overlay: Overlay, fixed: np.ndarray) -> None:
        space = overlay.space
        self.overlay, self.comm = overlay, space.comm
        self.owner, self.vertex_owner = assign_owners(overlay)
        destination = self.owner[overlay.box]
        self._leaving = np.flatnonzero(destination != self.comm.rank).astype(np.int32)
        self._router = Router(self.comm, destination[self._leaving])
        arrived = self._router.forward(space.halo.to_global(space.dofmap[self._leaving]))
        self.halo = space.halo.including(arrived.ravel())
        self.dofmap = _joined(space.dofmap, self.halo.to_local(arrived))
        self._box = self.with_arrivals(overlay.box)
        self.x = self.halo.gather(space.x[: self.halo.owned])
        self.fixed = fixed
        crossing = np.bitwise_or.reduce(list(overlay.strip.T)) & 1 == 1
        self.skeleton = self.halo.gather(fixed | crossing)
        self.mine = dict(self._sort())

    def _sort(self) -> Iterator[tuple[int, Box]]:
        overlay, numbering = self.overlay, self.overlay.numbering
        plans = Plans(_LEAF[overlay.space.V.mesh.topology.dim, self.dofmap.shape[1]])
        cells, ends = _group(self._box, numbering.boxes)
        scratch = np.full(self.halo.size, -1, dtype=np.int32)
        strip, index = (
            self.halo.gather(overlay.strip),
            numbering.box_index(np.arange(len(self.owner))),
        )
        # Off the middle, so that rounding does not choose for the dofs on it.
        middles = np.column_stack(
            [
                (x[:-1] + 0.501 * np.diff(x))[i]
                for x, i in zip(overlay.grid.lines, index.T, strict=True)
            ]
        )
        orders: dict[int, np.ndarray] = {}
        for number in np.flatnonzero(self.owner == self.comm.rank).tolist():
            some = cells[ends[number] : ends[number + 1]]
            dofmap = self.dofmap.take(some, axis=0)
            if overlay.fine_lines is not None:  # boxes may be alike, and then share a plan
                keys = _position_keys(dofmap, self.x)
                order = orders.get(len(keys))  # the last box's order mostly serves
                if order is None or not (np.diff(keys.take(order)) > 0).all():
                    order = orders[len(keys)] = keys.argsort()
                some, dofmap = some.take(order), dofmap.take(order, axis=0)
            dofs, local = rows.number(dofmap.ravel(), scratch)
            centres = partial(_centres, dofmap, self.x)
            regions = _regions(dofs, self.skeleton, strip, self.x, index[number], middles[number])
            plan = plans.get(local.reshape(dofmap.shape), regions, centres)
            yield number, Box(some, dofs.take(plan.order), plan)

    def with_arrivals(self, values: np.ndarray) -> np.ndarray:
        """Values for the own cells, with those of the cells received appended. Collective."""
        return _joined(values, self._router.forward(values[self._leaving]))

    def to_cell_owners(self, values: np.ndarray) -> np.ndarray:
        """The reverse: values computed on the boxes' cells, for the own cells. Collective."""
        own = values[: len(self.overlay.box)]
        own[self._leaving] = self._router.backward(values[len(own) :])
        return own

    def touched_by(self, cells: np.ndarray) -> np.ndarray:
        """A mask of all boxes that hold a cell in any rank's mask. Collective."""
        touched = np.zeros(len(self.owner), dtype=bool)
        touched[self.overlay.box[cells]] = True
        return allreduce(self.comm, touched, MPI.LOR)

    def fetch_matrices(self, elements: Elements, wanted: np.ndarray) -> Callable[[Box], np.ndarray]:
        """A local function from a ``wanted`` box to its element matrices. Collective."""
        own = elements.count
        leaving = self._leaving[wanted[self.overlay.box[self._leaving]]]
        router = Router(self.comm, self.owner[self.overlay.box[leaving]])
        arrived = router.forward(elements.matrices(leaving))
        row = np.cumsum(wanted[self._box[own:]]) - 1

        def matrices(box: Box) -> np.ndarray:
            result = elements.matrices(box.cells)
            if len(arrived):
                foreign = box.cells >= own
                result[foreign] = arrived[row[box.cells[foreign] - own]]
            return result

        return matrices


def _joined(own: np.ndarray, arrived: np.ndarray) -> np.ndarray:
    return np.concatenate([own, arrived]) if len(arrived) else own


@kernel
def _group(box: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort: box b has cells[ends[b]:ends[b + 1]]."""
    ends, cells = np.zeros(count + 2, np.int64), np.empty(len(box), np.int32)
    for cell in range(len(box)):
        ends[box[cell] + 2] += 1
    for b in range(count):
        ends[b + 2] += ends[b + 1]
    for cell in range(len(box)):
        cells[ends[box[cell] + 1]] = cell
        ends[box[cell] + 1] += 1
    return cells, ends


@kernel
def _position_keys(dofmap: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Integers that sort cells by z, y, x."""
    keys, sums = np.zeros(len(dofmap), np.int64), np.empty(len(dofmap))
    for axis in range(x.shape[1]):
        low, high = np.inf, -np.inf
        for cell in range(len(dofmap)):
            total = 0.0
            for k in range(dofmap.shape[1]):
                total += x[dofmap[cell, k], axis]
            sums[cell] = total
            low = total if total < low else low
            high = total if total > high else high
        scale = 1e6 / (high - low) if high - low > 1e-12 * max(abs(low), abs(high)) else 0.0
        for cell in range(len(dofmap)):
            # The odd offset keeps a grid's rows away from where rounding would decide.
            keys[cell] += np.int64((sums[cell] - low) * scale + 0.318309886) << (20 * axis)
    return keys


@kernel
def _regions(
    dofs: np.ndarray,
    skeleton: np.ndarray,
    strip: np.ndarray,
    x: np.ndarray,
    index: np.ndarray,
    middle: np.ndarray,
) -> np.ndarray:
    """0 inside a box; else a number for the dof's face, edge or corner, and then for its octant.

    In that order, the parts of S_K that a neighbourhood needs are a few long runs.
    """
    regions = np.zeros(len(dofs), np.uint8)
    for i in range(len(dofs)):
        if skeleton[dofs[i]]:
            place = octant = 0
            for axis in range(len(index)):
                place = 3 * place + strip[dofs[i], axis] - 2 * index[axis] + 1
                octant = 2 * octant + (x[dofs[i], axis] > middle[axis])
            regions[i] = 1 + 8 * place + octant
    return regions


@kernel
def _centres(dofmap: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Centres of the cells' extents, in units of their mean width."""
    centres = np.empty((len(dofmap), x.shape[1]))
    for axis in range(x.shape[1]):
        width = 0.0
        for cell in range(len(dofmap)):
            low = high = x[dofmap[cell, 0], axis]
            for k in range(1, dofmap.shape[1]):
                value = x[dofmap[cell, k], axis]
                low = value if value < low else low
                high = value if value > high else high
            centres[cell, axis] = low + high
            width += high - low
        scale = len(dofmap) / (2 * width) if width > 0.0 else 0.0
        for cell in range(len(dofmap)):
            centres[cell, axis] *= scale
    return centres
