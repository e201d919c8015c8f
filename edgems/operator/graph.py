"""A symmetric, positive, scalar form as a weighted graph on its dofs."""

from mpi4py import MPI

import numpy as np

from edgems.kernels import edges
from edgems.multigrid.graph import NO_LINKS, Edges, Graph, Links, delivered, joined, place_along
from edgems.operator.fine_space import FineSpace
from edgems.operator.operator import Operator
from edgems.runtime.parallel import allreduce

_FLAT = 2.5  # on cells longer than this × their thickness, boxes take more steps than pairing


class GraphAssembler:
    """Keeps the edges, so that a change sums only the rows that it touches again. Collective."""

    def __init__(self, operator: Operator) -> None:
        self._operator, halo, dofmap = operator, operator.halo, operator.space.dofmap
        ghost = np.arange(halo.size) >= halo.owned
        self._shared = self._cells_at(ghost) if ghost.any() else np.empty(0, np.int32)
        # A cell of another rank may join two of this one's dofs.
        self._received = [self._from_others()]  # serves the first `assemble` too
        pairs = self._received[0][0]
        foreign = np.column_stack([pairs.rows, *[pairs.ends] * (dofmap.shape[1] - 1)])
        cells = np.concatenate([dofmap, foreign], dtype=np.int32) if len(foreign) else dofmap
        starts, ends = edge_pattern(cells, halo.owned)
        self.edges = count = int(starts[-1])
        self._places = grid_places(operator.space)
        self._edges = Edges(starts, ends, np.empty(count), np.empty(count))

    def _cells_at(self, dofs: np.ndarray) -> np.ndarray:
        """The cells with a dof in this mask."""
        return np.flatnonzero(edges.any_of(dofs, self._operator.space.dofmap))

    def assemble(self, changed: np.ndarray) -> Graph:
        """The graph, after a change in this mask of the owned cells."""
        operator, halo, stored = self._operator, self._operator.halo, self._edges
        dofmap, stale, cells = operator.space.dofmap, np.ones(halo.size, dtype=bool), None
        if operator.comm.allreduce(not changed.all(), op=MPI.LOR):
            stale[:] = False
            stale[dofmap[changed]] = True
            stale = halo.gather(halo.reduce(stale, MPI.LOR))
            cells = self._cells_at(stale)
        stale[halo.owned :] = False
        edges.clear(stored.starts, stale, stored.weights, stored.strengths)
        for some, matrices in operator.elements.chunks(cells=cells):
            parts = dofmap.take(some, axis=0), matrices, self._conductances(some, matrices)
            edges.add_to_edges(*stored[:4], stale, *parts)
        inner, cut = self._received.pop() if self._received else self._from_others()
        # Each is added as a cell of two dofs.
        pairs = np.column_stack(inner[:2]).astype(np.int32)
        matrices = np.multiply.outer(inner.weights, [[1.0, -1.0], [-1.0, 1.0]])
        edges.add_to_edges(*stored[:4], stale, pairs, matrices, inner.strengths[:, None].copy())
        sums, fixed = operator.nullspace.sums, operator.nullspace.fixed
        leak = np.zeros(halo.owned) if sums is None else sums
        return Graph(operator.comm, stored, leak, fixed, cut, self._places)

    def _conductances(self, cells: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        elements, k = self._operator.elements, matrices.shape[1]
        if not elements.plain:
            matrices = elements.diffusion(cells)
        edges.conductances(matrices, found := np.empty((len(cells), k * (k - 1) // 2)))
        return found

    def _from_others(self) -> tuple[Links, Links]:
        """The edges that have a ghost on some rank, brought to the owners of their ends.

        Returns those within this rank, and those that leave it, as `Graph` takes them.
        """
        operator, halo = self._operator, self._operator.halo
        parts = [NO_LINKS]
        a, b = np.tril_indices(operator.space.dofmap.shape[1], -1)
        for some, matrices in operator.elements.chunks(cells=self._shared):
            dofs = operator.space.dofmap[some]
            links = Links(
                dofs[:, a], dofs[:, b], -matrices[:, a, b], self._conductances(some, matrices)
            )
            parts.append(links.where(np.maximum(links.rows, links.ends) >= halo.owned))
        links = joined(parts).merged()
        i, j = halo.to_global(links.rows), halo.to_global(links.ends)
        links = delivered(halo, joined([Links(i, j, *links[2:]), Links(j, i, *links[2:])]))
        inner = links._replace(ends=links.ends - halo.start)
        mine = (inner.ends >= 0) & (inner.ends < halo.owned)
        return inner.where(mine & (inner.ends < inner.rows)), links.where(~mine)


def edge_pattern(cells: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The ``starts`` and the padded ``ends`` of `Edges`, for the first so many nodes."""
    starts = np.zeros(rows + 3, np.int64)
    ends = np.empty(cells.size * (cells.shape[1] - 1) // 2 + edges.PADDING, np.int32)
    edges.pattern(cells, starts, ends)
    ends.resize(starts[rows] + edges.PADDING, refcheck=False)
    return starts[:-2], ends


def grid_places(space: FineSpace) -> np.ndarray:
    """As in `Graph`, if the dofs lie on an even grid whose cells are not flat. Collective."""
    extents = np.ptp(space.x[space.dofmap[:1]], axis=1).max(axis=0, initial=0.0)
    steps, x = allreduce(space.comm, extents, MPI.MAX), space.x[: space.halo.owned]
    if steps.max() > _FLAT * steps.min():
        return np.empty(0, np.int32)
    places = np.zeros(len(x), np.int32)
    for axis, (low, step) in enumerate(zip(space.lower, steps, strict=True)):
        indices = (x[:, axis] - low) / step
        whole = np.rint(indices)
        if space.comm.allreduce(not np.abs(indices - whole).max(initial=0) < 0.01):
            return np.empty(0, np.int32)
        places |= place_along(axis, whole.astype(np.int32))
    return places
