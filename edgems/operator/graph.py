"""A symmetric, positive form of degree 1 as a weighted graph on its nodes."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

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


class Portion(NamedTuple):
    """The nodes and cells that one rank, or one thread, assembles."""

    halo: Halo
    cells: np.ndarray  # the nodes of each, in that halo
    numbers: np.ndarray | None = None  # the cells' own among the rank's; None if it has them all
    nodes: slice = slice(None)  # the same for its owned nodes


def whole_portion(space: FineSpace) -> Portion:
    """That of this rank. Collective."""
    halo, b = space.halo, space.block_size
    if b == 1:
        return Portion(halo, space.dofmap)
    return Portion(
        Halo(halo.comm, halo.owned // b, halo.ghosts[::b] // b), space.dofmap[:, ::b] // b
    )


def thread_portion(whole: Portion, team: MPI.Comm) -> Portion:
    """A run of the only rank's nodes, and the cells whose first node is in it. Collective."""
    start, stop = (whole.halo.owned * i // team.size for i in (team.rank, team.rank + 1))
    cells = whole.cells
    if len(whole.halo.ghosts):  # periodic images
        cells = whole.halo.to_global(cells).astype(np.int32)
    numbers = np.flatnonzero((cells[:, 0] >= start) & (cells[:, 0] < stop)).astype(np.int32)
    cells = cells.take(numbers, axis=0)
    cells -= start
    # As unsigned numbers, those before the run lie past its end too.
    foreign = np.flatnonzero(cells.view(np.uint32) >= stop - start)
    ghosts, places = np.unique(cells.take(foreign), return_inverse=True)
    cells.put(foreign, places + stop - start)
    return Portion(
        Halo(team, stop - start, ghosts + np.int64(start)), cells, numbers, slice(start, stop)
    )


def leak_of(operator: Operator) -> np.ndarray:
    """As in `Graph` or `BlockGraph`, for this rank's nodes. Collective."""
    halo, b, sums = operator.halo, operator.block_size, operator.nullspace.positive_sums
    if b == 1:
        return np.zeros(halo.owned) if sums is None else sums
    if operator.elements.sums is None:
        return np.empty((halo.owned // b, 0, 0))
    sums = operator.elements.row_sums_by_component(halo.size)
    return np.ascontiguousarray(halo.reduce(sums).real).reshape(-1, b, b)


class GraphAssembler:
    """Keeps the edges, so that a change sums only the rows that it touches again.

    On a vector-valued space the weights are blocks, and the strengths are those of their traces.
    Of a form that is not definite it takes the diffusion alone. It is collective over the portion's
    communicator.
    """

    def __init__(self, operator: Operator, portion: Portion) -> None:
        (halo, cells, *_), b = portion, operator.block_size
        self._operator, self._portion, self._halo, self._cells = operator, portion, halo, cells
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
        self._places = grid_places(operator.space, portion)
        self._edges = Edges(starts, ends, np.empty((count, *self._block)), np.empty(count))

    def _cells_at(self, nodes: np.ndarray) -> np.ndarray:
        """The cells with a node in this mask."""
        return np.flatnonzero(edges.any_of(nodes, self._cells))

    def assemble(self, changed: np.ndarray, leak: np.ndarray) -> Graph:
        """The graph, after a change in this mask of the rank's cells, and with its `leak_of`."""
        operator, stored, (halo, _, numbers, nodes) = self._operator, self._edges, self._portion
        stale, cells, b = np.ones(halo.size, dtype=bool), None, operator.block_size
        if halo.comm.allreduce(not changed.all(), op=MPI.LOR):
            stale[:] = False
            stale[self._cells[changed if numbers is None else changed[numbers]]] = True
            stale = halo.gather(halo.reduce(stale, MPI.LOR))
            cells = self._cells_at(stale)
        stale[halo.owned :] = False
        edges.clear(stored.starts, stale, stored.weights.reshape(-1, b * b))
        edges.clear(stored.starts, stale, stored.strengths.reshape(-1, 1))
        for chunk in self._chunks(cells):
            edges.add_to_edges(*stored[:4], stale, *chunk, size(b))
        inner, cut = self._received.pop() if self._received else self._from_others()
        # Each is added as a cell of two nodes.
        pairs, matrices = np.column_stack(inner[:2]), np.zeros((len(inner.rows), 2 * b, 2 * b))
        matrices[:, :b, b:] = -inner.weights.reshape(-1, b, b)
        parts = pairs.astype(np.int32), matrices + matrices.mT, inner.strengths[:, None].copy()
        edges.add_to_edges(*stored[:4], stale, *parts, size(b))
        fixed = operator.nullspace.fixed.reshape(-1, b)[nodes]
        graph = (Graph if b == 1 else BlockGraph)(
            halo.comm, stored, leak[nodes], fixed.all(axis=1), cut, self._places
        )
        if isinstance(graph, BlockGraph):
            # A node on a roller is held by stiff springs in the cycle, which moves whole nodes.
            rollers = np.flatnonzero(fixed.any(axis=1) & ~graph.fixed)
            graph.sprung = rollers, HELD * fixed[rollers]
            graph.weight_by_strength = _WEIGHT_BY_STRENGTH
        return graph

    def _chunks(self, cells: np.ndarray | None) -> Iterator[tuple[np.ndarray, ...]]:
        """The nodes, matrices and conductances of some of the portion's cells, or of all."""
        elements, k, b = self._operator.elements, self._cells.shape[1], self._operator.block_size
        numbers, whole = self._portion.numbers, self._operator.kind.definite

        def read(some: np.ndarray) -> tuple[np.ndarray, ...]:
            own = some if numbers is None else numbers.take(some)
            matrices = diffusion = narrowed(elements.matrices(own, diffusion=not whole))
            if whole and not elements.plain:
                diffusion = narrowed(elements.matrices(own, diffusion=True))
            if b > 1:
                diffusion = reduce(np.add, (diffusion[:, i::b, i::b] for i in range(b)))
            edges.conductances(diffusion, found := np.empty((len(some), k * (k - 1) // 2)))
            return self._cells.take(some, axis=0), matrices, found

        if cells is None and numbers is not None:
            cells = np.arange(len(numbers), dtype=np.int32)
        return elements.each(read, cells)

    def _from_others(self) -> tuple[Links, Links]:
        """The edges that have a ghost on some rank, brought to the owners of their ends.

        Returns those within this rank, and those that leave it, as `Graph` takes them.
        """
        operator, halo, k, parts = self._operator, self._halo, self._cells.shape[1], [NO_LINKS]
        a, b = np.tril_indices(k, -1)
        for nodes, matrices, conductances in self._chunks(self._shared):
            blocks = matrices.reshape(len(nodes), k, operator.block_size, k, -1).swapaxes(2, 3)
            weights = -blocks[:, a, b].reshape(len(nodes), len(a), *self._block)
            links = Links(nodes[:, a], nodes[:, b], weights, conductances)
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


def grid_places(space: FineSpace, portion: Portion) -> np.ndarray:
    """As in `Graph`, if the nodes lie on an even grid whose cells are not flat. Collective."""
    extents = np.ptp(space.x[space.dofmap[:1]], axis=1).max(axis=0, initial=0.0)
    steps = allreduce(comm := portion.halo.comm, extents, MPI.MAX)
    x = space.x[: space.halo.owned : space.block_size][portion.nodes]
    if steps.max() > _FLAT * steps.min():
        return np.empty(0, np.int32)
    places = np.zeros(len(x), np.int32)
    for axis, (low, step) in enumerate(zip(space.lower, steps, strict=True)):
        indices = (x[:, axis] - low) / step
        whole = np.rint(indices)
        if comm.allreduce(not np.abs(indices - whole).max(initial=0) < 0.01):
            return np.empty(0, np.int32)
        places |= place_along(axis, whole.astype(np.int32))
    return places
