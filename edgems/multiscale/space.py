"""V_off, the space that the offline stage builds."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from edgems.kernels import rows
from edgems.multiscale.decomposition import Decomposition
from edgems.multiscale.local.products import box_forms
from edgems.operator.elements import Elements
from edgems.runtime import workers
from edgems.runtime.parallel import allreduce, deliver

_FEW = 2  # columns, for which a call of BLAS would cost more than its work

# From a box, and values on the decomposition's rows in it, to values on all its dofs.
type Extension = Callable[[int, np.ndarray], np.ndarray]


class OfflineSpace:
    """Any number of functions at each coarse vertex, and of bubbles in each box.

    They are numbered vertex by vertex, and then box by box. A vertex's functions are kept on the
    decomposition's rows alone, and ``extend`` gives the rest. A bubble vanishes on the skeleton.

    Attributes:
        bubbles: By box of this rank, their values on its interior dofs.
        counts: Of the functions at each vertex, and then in each box.
        owners: The rank of each function.
    """

    def __init__(self, layout: Decomposition, dtype: np.dtype, extend: Extension) -> None:
        self.layout, self.dtype, self._extend = layout, dtype, extend
        self.bubbles: dict[int, np.ndarray] = {}
        # By vertex, (rows, values): this rank's own, and those of others that reach its boxes.
        self._functions: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._ranks = np.concatenate([layout.vertex_owner, layout.boxes.owner])
        self.counts, self._own_counts, self._first = np.zeros((3, len(self._ranks)), np.int64)
        self.owners, self._fresh = self._ranks[:0], np.zeros(len(self._ranks), bool)
        every = layout.hats.corners(np.arange(layout.numbering.boxes))
        self._corners = np.where(layout.boxes.owner[:, None] >= 0, every, -1)

    def put(self, vertex: int, support: np.ndarray, values: np.ndarray) -> None:
        """Replace the functions of one of this rank's vertices. `settle` must follow."""
        self._functions[vertex] = support, np.ascontiguousarray(values, self.dtype)
        self._own_counts[vertex], self._fresh[vertex] = values.shape[1], True

    def put_bubbles(self, box: int, values: np.ndarray) -> None:
        """The same for one of its boxes."""
        place, self.bubbles[box] = self.layout.numbering.vertices + box, values
        self._own_counts[place], self._fresh[place] = values.shape[1], True

    def settle(self) -> np.ndarray:
        """Number the functions again. Returns a mask of the boxes with new ones. Collective."""
        layout, halo, parcels = self.layout, self.layout.halo, defaultdict[int, dict](dict)
        self.counts = allreduce(layout.comm, self._own_counts)
        self._first = self.counts.cumsum() - self.counts
        self.owners, fresh_here = self._ranks.repeat(self.counts), self._fresh[layout.vertices]
        for vertex in layout.vertices[fresh_here].tolist() if layout.comm.size > 1 else ():
            support, values = self._functions[vertex]
            for rank in set(layout.boxes.owner[layout.omegas[vertex].boxes]) - {layout.comm.rank}:
                parcels[rank][vertex] = halo.to_global(support), values
        for parcel in deliver(layout.comm, parcels):
            for vertex, (numbers, values) in parcel.items():
                support = halo.to_local(numbers)
                self._functions[vertex] = support[support >= 0], values[support >= 0]
        fresh, self._fresh[:] = allreduce(layout.comm, self._fresh, MPI.LOR), False
        at_corners = (fresh[self._corners] & (self._corners >= 0)).any(axis=1)
        return at_corners | fresh[layout.numbering.vertices :]

    @property
    def at_vertices(self) -> int:
        """The number of functions that are no bubbles."""
        return int(self.counts[: self.layout.numbering.vertices].sum())

    def of_vertex(self, vertex: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows on which its functions lie, and their values there."""
        return self._functions[vertex]

    def numbers(self, bubbles: bool = True) -> np.ndarray:
        """For each of this rank's boxes, the functions that reach it, and then −1."""
        mine = np.array(list(self.layout.boxes.mine), np.int64)
        inside = self.layout.numbering.vertices + mine if bubbles else np.full(len(mine), -1)
        places = np.column_stack([self._corners[mine], inside])
        counts = self.counts[places] * (places >= 0)
        lengths, flat = counts.sum(axis=1), counts.ravel()
        width = self.layout.comm.allreduce(lengths.max(initial=0), MPI.MAX)
        offsets = (self._first[places].ravel() - flat.cumsum() + flat).repeat(flat)
        table = np.full((len(mine), width), -1)
        table[np.arange(width) < lengths[:, None]] = offsets + np.arange(len(offsets))
        return table

    def by_corner(self, box: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each corner's functions in a box: places among the box's rows, and the values there."""
        place, dofs, found = self.layout.places.table, self.layout.box_dofs[box], []
        place[dofs] = np.arange(len(dofs), dtype=np.int32)
        for vertex in self._corners[box][self._corners[box] >= 0].tolist():
            found.append(rows.placed(place, *self._functions[vertex]))
        place[dofs] = -1
        return found

    def on_rows(self, box: int) -> np.ndarray:
        """The corners' functions, as the box's rows × functions."""
        corners, start = self.by_corner(box), 0
        shape = len(self.layout.box_dofs[box]), sum(values.shape[1] for _, values in corners)
        functions = np.zeros(shape, self.dtype)
        for places, values in corners:
            functions[places, start : (start := start + values.shape[1])] = values
        return functions

    def on_dofs(self, box: int) -> np.ndarray:
        """All the functions that reach a box, as its dofs × its `numbers`."""
        functions = self._extend(box, self.on_rows(box))
        return (
            np.hstack([functions, self.bubbles_on_dofs(box)]) if box in self.bubbles else functions
        )

    def bubbles_on_dofs(self, box: int) -> np.ndarray:
        """A box's bubbles, with their zeros on its boundary."""
        return np.pad(self.bubbles[box], ((0, len(self.layout.boxes.mine[box].boundary)), (0, 0)))

    def project(
        self, elements: Elements, wanted: np.ndarray, more: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """ΦᴴAΦ for any bilinear form, in each of this rank's ``wanted`` boxes. Collective.

        Any ``more`` functions, on the boxes' halo, come last in every block.
        """
        product_in = box_forms(self.layout.boxes, elements, wanted)
        boxes = [number for number in self.layout.boxes.mine if wanted[number]]

        def block(box: int) -> np.ndarray:
            functions = self.on_dofs(box)
            if more is not None:
                functions = np.hstack([functions, more[self.layout.boxes.mine[box].dofs]])
            return functions.conj().T @ product_in(box)(functions)

        return workers.streamed(block, boxes)

    def restrict(self, r: np.ndarray) -> np.ndarray:
        """Φᴴr for the functions of this rank's vertices, given r on its rows. Collective."""
        view, end = np.ascontiguousarray(self.layout.halo.gather(r)), 0
        if r.shape[1] > _FEW:
            return np.concatenate(
                [view[:0], *(f.conj().T @ rows.take(view, i) for i, f in self._own())]
            )
        loads = np.zeros((self.counts[self.layout.vertices].sum(), r.shape[1]), view.dtype)
        for support, values in self._own():
            rows.restrict(values, support, view, loads[end : (end := end + values.shape[1])])
        return loads

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """Φc, the adjoint of `restrict`. Collective."""
        view, end = np.zeros((self.layout.halo.size, coefficients.shape[1]), coefficients.dtype), 0
        for support, values in self._own():
            weights = coefficients[end : (end := end + values.shape[1])]
            if weights.shape[1] > _FEW:
                rows.add(view, support, values @ weights)
            else:
                rows.prolong(values, support, view, weights)
        return self.layout.halo.reduce(view)

    def _own(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return map(self._functions.__getitem__, self.layout.omegas)
