"""A symmetric operator as a weighted graph: (A x)ᵢ = leakᵢ xᵢ + Σⱼ wᵢⱼ (xᵢ − xⱼ).

Written in differences, it loses no digits to a high contrast. Weights may be negative. So each
edge also has a *strength* s ≥ 0, such that Σ sᵢⱼ (xᵢ − xⱼ)² is at most a small multiple of the
energy.
"""

import math
from copy import copy
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from edgems.exceptions import SINGULAR, Singular
from edgems.kernels import blockwise, pairing, relaxation
from edgems.kernels.lanes import Size, size
from edgems.kernels.relaxation import Pattern
from edgems.kernels.rows import add as add_rows
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import allreduce, deliver
from edgems.runtime.team import alone


class Edges(NamedTuple):
    """Those among a rank's own nodes. Each is stored once, in the row of its later node.

    Without ``repeats`` these are the arrays of a CSR matrix. With them, rows share *stencils*, and
    no matrix is stored. Node i then has the stencil k = repeats[i, 0], whose edges e run from
    starts[2k] to starts[2k + 1], and lead to the nodes i + ends[repeats[i, 1] + e].
    """

    starts: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    strengths: np.ndarray
    repeats: np.ndarray = np.empty((0, 2), np.int32)

    @property
    def pattern(self) -> Pattern:
        return self.starts, self.ends, self.repeats

    def lengths(self) -> np.ndarray:
        """The number of edges in each row."""
        lengths = np.diff(self.starts)
        return lengths[::2].astype(np.int8)[self.repeats[:, 0]] if len(self.repeats) else lengths

    def listed(self, rows: np.ndarray, start: int) -> "Links":
        """The edges in some rows of stencils, for nodes that are numbered from ``start``."""
        stencil, place = self.repeats[rows].T
        first, lengths = self.starts[2 * stencil], np.diff(self.starts)[2 * stencil]
        edges = np.arange(lengths.sum()) + (first - np.cumsum(lengths) + lengths).repeat(lengths)
        rows = start + rows.repeat(lengths)
        ends = rows + self.ends[place.repeat(lengths) + edges]
        return Links(rows, ends, self.weights[edges], self.strengths[edges])

    def without_zeros(self, values: np.ndarray) -> "Edges":
        """The stencils, less the edges at their ends whose ``values`` are zero."""
        if not len(self.repeats):
            return self
        return self._replace(starts=relaxation.trimmed(self.starts, values))

    def contracted(self, parent: np.ndarray, count: int) -> "Edges":
        """The edges among the ``count`` parents of the nodes."""
        starts, room = np.empty(count + 1, np.int64), 16 * count
        while True:  # pages that are never written cost no memory
            lists = np.empty(room, np.int32), np.empty(room), np.empty(room)
            waiting = np.empty((room, 2), np.int32), np.empty((room, 2))
            if pairing.contract(self.pattern, *self[2:4], parent, starts, *lists, *waiting):
                break
            room *= 2
        for values in lists:
            values.resize(starts[-1], refcheck=False)
        return Edges(starts, *lists)


class Links(NamedTuple):
    """A plain list of edges. A weight is a number, or a block as in `blocks`."""

    rows: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    strengths: np.ndarray

    def where(self, mask: np.ndarray) -> "Links":
        return Links(*(values[mask] for values in self))

    def reversed(self) -> "Links":
        weights = self.weights if self.weights.ndim == 1 else self.weights.mT
        return Links(self.ends, self.rows, weights, self.strengths)

    def merged(self) -> "Links":
        """With repeats summed, and in the order of the rows."""
        span = self.ends.max(initial=0) + np.int64(1)
        keys, which = np.unique(self.rows * span + self.ends, return_inverse=True)
        sums = [np.zeros((len(keys), *values.shape[1:])) for values in self[2:]]
        for total, values in zip(sums, map(np.ascontiguousarray, self[2:]), strict=True):
            width = math.prod(values.shape[1:])
            add_rows(total.reshape(-1, width), which, values.reshape(-1, width))
        return Links(*np.divmod(keys, span), *sums)


_NOWHERE = np.empty(0, np.int32)
NO_LINKS = Links(*np.empty((2, 0), np.int64), *np.empty((2, 0)))


def joined(parts: list[Links]) -> Links:
    parts = [part for part in parts if len(part.rows)] or parts[-1:]
    return Links(*map(np.concatenate, zip(*parts, strict=True)))


def delivered(nodes: Halo, links: Links) -> Links:
    """Send each to the owner of its row. Returns those that arrive, with local rows. Collective."""
    owners = nodes.owners(links.rows)
    parcels = {rank: links.where(owners == rank) for rank in np.unique(owners).tolist()}
    links = joined(deliver(nodes.comm, parcels) or [links.where(np.empty(0, int))])
    return links._replace(rows=links.rows - nodes.start)


def place_along(axis: int, indices: np.ndarray) -> np.ndarray:
    """Only neighbours' places are ever compared, so ten bits of an index serve nine levels."""
    return ((indices & 1023) << 10 * axis).astype(np.int32)


def boxes_of(places: np.ndarray) -> np.ndarray:
    """The places on a grid that is twice as coarse."""
    return places >> 1 & (511 | 511 << 10 | 511 << 20)


class Smoother(NamedTuple):
    """A sweep sees other ranks' values late. Where those weigh much, it takes shorter steps."""

    inverse: np.ndarray  # of the diagonal with the damping, and zero at the held nodes
    damped: np.ndarray  # the nodes whose diagonal is raised
    damping: np.ndarray  # by how much


class Graph:
    """A rank's nodes. Every method is collective.

    A vector has a row for each unknown of each node. Several loads go at once as its columns.

    Attributes:
        fixed: A mask of the nodes whose values are held.
        cut: The edges to other ranks' nodes, which both ranks list. They are given with the global
            numbers of their ends, and kept with their places among the ghosts of `halo`.
        places: Empty; or, if the nodes lie on a grid, the sum of each one's `place_along` its axes.
        size: Its nodes and edges on all ranks, which is the work of a sweep.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        edges: Edges,
        leak: np.ndarray,
        fixed: np.ndarray,
        cut: Links = NO_LINKS,
        places: np.ndarray = _NOWHERE,
    ) -> None:
        self.comm, self.edges, self.leak, self.fixed = comm, edges, leak, fixed
        self.places = places
        cut = cut.merged()
        ghosts, ends = np.unique(cut.ends, return_inverse=True)
        weights = cut.weights.reshape(len(ends), *edges.weights.shape[1:])
        self.halo = Halo(comm, len(leak), ghosts)
        self.cut = Links(cut.rows, ends, weights, cut.strengths)
        self.nodes: int = comm.allreduce(len(leak))
        self.free: int = comm.allreduce(len(leak) - int(np.count_nonzero(fixed)))
        # A product reads only the edges whose weight is not zero.
        self.weighty = edges.without_zeros(edges.weights) if weights.ndim == 1 else edges
        self.size: int = self.nodes + comm.allreduce(int(self.weighty.lengths().sum()))

    def rewired(
        self, comm: MPI.Comm, edges: Edges, leak: np.ndarray, fixed: np.ndarray, cut: Links
    ) -> Self:
        """A graph of the same kind, on the same nodes or, for another ``comm``, on all of them."""
        graph, places = copy(self), self.places if comm is self.comm else _NOWHERE
        Graph.__init__(graph, comm, edges, leak, fixed, cut, places)
        return graph

    @property
    def unknowns(self) -> int:
        """Those of a node."""
        return (*self.edges.weights.shape, 1)[1]

    def sizes(self, x: np.ndarray) -> tuple[Size, Size]:
        """The unknowns, and the loads of a vector, as the kernels take them."""
        return size(self.unknowns), size((*x.shape, 1)[1])

    def by_node(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(-1, self.unknowns * (*x.shape, 1)[1])

    def with_leak(self, leak: np.ndarray) -> "Graph":
        graph = copy(self)
        graph.leak = leak
        return graph

    def product(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """A x. Any ``out`` is contiguous."""
        out, sizes = np.empty_like(x) if out is None else out, self.sizes(x)
        given = self.weighty.pattern, self.edges.weights, self.leak
        blockwise.product(*given, x.ravel(), out.ravel(), *sizes)
        if self.halo.shared:
            (rows, ends, weights, _), nodes = self.cut, self.by_node(x)
            steps = (nodes[rows] - self.halo.ghost_rows(nodes)[ends]).ravel()
            blockwise.add_across(rows, np.arange(len(rows)), weights, steps, out.ravel(), *sizes)
        return out

    def energies(self, u: np.ndarray, v: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
        """Σ wᵢⱼ (uᵢ − uⱼ)(vᵢ − vⱼ) within each of ``count`` groups, which no edge joins."""
        (rows, ends, weights, _), sums = self.cut, np.zeros(count)
        relaxation.add_energies(self.weighty.pattern, self.edges.weights, u, v, groups, sums)
        du, dv = (x[rows] - self.halo.ghost_rows(x)[ends] for x in (u, v))
        return allreduce(self.comm, sums + np.bincount(groups[rows], weights * du * dv, count) / 2)

    def diagonal(self) -> np.ndarray:
        """That of A."""
        diagonal = self.leak.copy()
        np.add.at(diagonal, self.cut.rows, self.cut.weights)
        relaxation.add_degrees(self.weighty.pattern, self.edges.weights, diagonal)
        return diagonal

    def smoother(self, pinned: np.ndarray) -> Smoother:
        """For sweeps that hold the fixed nodes, and some ``pinned`` ones."""
        diagonal = self.diagonal()
        diagonal[self.fixed] = diagonal[pinned] = np.inf
        if self.comm.allreduce(not (diagonal > 0).all()):
            raise Singular(SINGULAR)
        rows, which = np.unique(self.cut.rows, return_inverse=True)
        excess = 1.5 * np.bincount(which, np.abs(self.cut.weights)) - diagonal[rows]
        damped, damping = rows[excess > 0], excess[excess > 0]
        diagonal[damped] += damping
        return Smoother(np.reciprocal(diagonal, out=diagonal), damped, damping)

    def scalar(self) -> "Graph":
        """The graph with a number for each edge, on which the pieces are found."""
        return self

    def grounding(self) -> np.ndarray:
        """How firmly each free node is held: its leak, and its strengths to the fixed ones."""
        if not self.comm.allreduce(self.fixed.any(), op=MPI.LOR):
            return self.leak
        total, x, (rows, ends, _, strengths) = self.leak.copy(), -1.0 * self.fixed, self.cut
        relaxation.add_flows(self.edges.pattern, self.edges.strengths, x, total)
        np.add.at(total, rows, strengths * (x[rows] - self.halo.ghost_rows(x)[ends]))
        return total

    def of_pieces(self, parent: np.ndarray, edges: Edges, places: np.ndarray) -> "Graph":
        """The graph of the nodes' parents, given its ``edges``. Parent 0 is held."""
        count, cut = len(edges.starts) - 1, self.cut
        start = sum(self.comm.allgather(count)[: self.comm.rank])
        ends = self.halo.ghost_rows(parent + np.int64(start))[cut.ends]
        leak, fixed = relaxation.sum_by(parent, self.leak, count), np.arange(count) == 0
        return Graph(self.comm, edges, leak, fixed, Links(parent[cut.rows], ends, *cut[2:]), places)

    def links(self) -> Links:
        """The inner edges and then the cut ones, between global numbers. Not for stencils."""
        edges, halo = self.edges, self.halo
        rows = halo.start + np.repeat(np.arange(halo.owned), edges.lengths())
        return joined(
            [Links(rows, np.int64(halo.start) + edges.ends, *edges[2:4]), self.cut_links()]
        )

    def cut_links(self) -> Links:
        """The cut edges alone."""
        rows, ends = self.halo.start + self.cut.rows, self.halo.ghosts[self.cut.ends]
        return self.cut._replace(rows=rows, ends=ends)

    def cut_index(self, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Where some edges lie among the cut ones, given their ends' global numbers."""
        keys = self.cut.rows * np.int64(self.nodes) + self.halo.ghosts[self.cut.ends]
        return np.searchsorted(keys, rows * np.int64(self.nodes) + ends)

    def gathered(self) -> Self:
        """All of it, for each rank alone."""
        links = self.links()
        links = joined(self.comm.allgather(links.where(links.ends < links.rows))).merged()
        leak, fixed = (np.concatenate(self.comm.allgather(x)) for x in (self.leak, self.fixed))
        starts = np.searchsorted(links.rows, np.arange(self.nodes + 1))
        edges = Edges(starts, links.ends.astype(np.int32), *links[2:])
        whole = self.rewired(alone(), edges, leak, fixed, NO_LINKS)
        places = np.concatenate(self.comm.allgather(self.places))
        if len(places) == self.nodes:  # a rank that had no nodes has no place for its piece 0
            whole.places = places
        return whole
