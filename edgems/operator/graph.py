"""A symmetric, positive form of degree 1 as a weighted graph on its nodes."""

from functools import reduce

from mpi4py import MPI

import numpy as np

from edgems.kernels import edges
from edgems.kernels.lanes import size
from edgems.kernels.scalars import narrowed
from edgems.multigrid.blocks import HELD, BlockGraph
from edgems.multigrid.graph import NO_LINKS, Edges, Graph, Links, delivered, joined, place_along
from edgems.operator.fine_space import FineSpace
from edgems.operator.operator import Operator
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import allreduce

_WEIGHT_BY_STRENGTH = 1.3  # summed over a node's edges, where every pair in a cell has a strength
_FLAT = 2.5  # on cells longer than this × their thickness, boxes take more steps than pairing


class GraphAssembler:
    """Keeps the edges, so that a change sums only the rows that it touches again. Collective.

    On a vector-valued space the weights are blocks, and the strengths are those of their traces.
    """

    def __init__(self, operator: Operator) -> None:
        halo, cells, b = operator.halo, operator.space.dofmap, operator.block_size
        if b > 1:
            halo = Halo(halo.comm, halo.owned // b, halo.ghosts[::b] // b)
            cells = cells[:, ::b] // b
        self._operator, self._halo, self._cells = operator, halo, cells
        self._block = (b, b) * (b > 1)  # the shape of a weight
        ghost = np.arange(halo.size) >= halo.owned
        self._shared = self._cells_at(ghost) if ghost.any() else np.empty(0, np.int32)
        # A cell of another rank may join two of this one's nodes.
        self._received = [self._from_others()]  # serves the first `assemble` too
        pairs = self._received[0][0]
        foreign = np.column_stack([pairs.rows, *[pairs.ends] * (cells.shape[1] - 1)])
        cells = np.concatenate([cells, foreign], dtype=np.int32) if len(foreign) else cells
        starts, ends = edge_pattern(cells, halo.owned)
        self.edges = count = int(starts[-1])
        self._places = grid_places(operator.space)
        self._edges = Edges(starts, ends, np.empty((count, *self._block)), np.empty(count))

    def _cells_at(self, nodes: np.ndarray) -> np.ndarray:
        """The cells with a node in this mask."""
        return np.flatnonzero(edges.any_of(nodes, self._cells))

    def assemble(self, changed: np.ndarray) -> Graph:
        """The graph, after a change in this mask of the owned cells."""
        operator, halo, stored, b = (
            self._operator,
            self._halo,
            self._edges,
            self._operator.block_size,
        )
        stale, cells = np.ones(halo.size, dtype=bool), None
        if operator.comm.allreduce(not changed.all(), op=MPI.LOR):
            stale[:] = False
            stale[self._cells[changed]] = True
            stale = halo.gather(halo.reduce(stale, MPI.LOR))
            cells = self._cells_at(stale)
        stale[halo.owned :] = False
        edges.clear(stored.starts, stale, stored.weights.reshape(-1, b * b))
        edges.clear(stored.starts, stale, stored.strengths.reshape(-1, 1))
        for some, matrices in operator.elements.chunks(cells=cells):
            parts = self._cells.take(some, axis=0), matrices, self._conductances(some, matrices)
            edges.add_to_edges(*stored[:4], stale, *parts, size(b))
        inner, cut = self._received.pop() if self._received else self._from_others()
        # Each is added as a cell of two nodes.
        pairs, matrices = np.column_stack(inner[:2]), np.zeros((len(inner.rows), 2 * b, 2 * b))
        matrices[:, :b, b:] = -inner.weights.reshape(-1, b, b)
        parts = pairs.astype(np.int32), matrices + matrices.mT, inner.strengths[:, None].copy()
        edges.add_to_edges(*stored[:4], stale, *parts, size(b))
        sums, fixed = operator.nullspace.sums, operator.nullspace.fixed
        if b > 1:
            return self._of_blocks(fixed.reshape(-1, b), cut)
        leak = np.zeros(halo.owned) if sums is None else sums
        return Graph(operator.comm, stored, leak, fixed, cut, self._places)

    def _of_blocks(self, fixed: np.ndarray, cut: Links) -> BlockGraph:
        """A node on a roller is held by stiff springs in the cycle, which moves whole nodes."""
        operator, leak = self._operator, np.empty((len(fixed), 0, 0))
        if operator.elements.sums is not None:
            sums = operator.elements.row_sums_by_component(operator.halo.size)
            leak = np.ascontiguousarray(operator.halo.reduce(sums).real).reshape(-1, *self._block)
        graph = BlockGraph(operator.comm, self._edges, leak, fixed.all(axis=1), cut, self._places)
        rollers = np.flatnonzero(fixed.any(axis=1) & ~graph.fixed)
        graph.sprung, graph.weight_by_strength = (
            (rollers, HELD * fixed[rollers]),
            _WEIGHT_BY_STRENGTH,
        )
        return graph

    def _conductances(self, cells: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        elements, k, b = self._operator.elements, self._cells.shape[1], self._operator.block_size
        if not elements.plain:
            matrices = narrowed(elements.matrices(cells, diffusion=True))
        if b > 1:
            matrices = reduce(np.add, (matrices[:, i::b, i::b] for i in range(b)))
        edges.conductances(matrices, found := np.empty((len(cells), k * (k - 1) // 2)))
        return found

    def _from_others(self) -> tuple[Links, Links]:
        """The edges that have a ghost on some rank, brought to the owners of their ends.

        Returns those within this rank, and those that leave it, as `Graph` takes them.
        """
        operator, halo, k, parts = self._operator, self._halo, self._cells.shape[1], [NO_LINKS]
        a, b = np.tril_indices(k, -1)
        for some, matrices in operator.elements.chunks(cells=self._shared):
            nodes = self._cells[some]
            blocks = matrices.reshape(len(some), k, operator.block_size, k, -1).swapaxes(2, 3)
            weights = -blocks[:, a, b].reshape(len(some), len(a), *self._block)
            links = Links(nodes[:, a], nodes[:, b], weights, self._conductances(some, matrices))
            parts.append(links.where(np.maximum(links.rows, links.ends) >= halo.owned))
        links = joined(parts).merged()
        links = links._replace(rows=halo.to_global(links.rows), ends=halo.to_global(links.ends))
        links = delivered(halo, joined([links, links.reversed()]))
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
    """As in `Graph`, if the nodes lie on an even grid whose cells are not flat. Collective."""
    extents = np.ptp(space.x[space.dofmap[:1]], axis=1).max(axis=0, initial=0.0)
    steps, x = (
        allreduce(space.comm, extents, MPI.MAX),
        space.x[: space.halo.owned : space.block_size],
    )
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
