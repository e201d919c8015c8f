"""A symmetric operator as a weighted graph: (A x)ᵢ = leakᵢ xᵢ + Σⱼ wᵢⱼ (xᵢ − xⱼ).

Written in differences, it loses no digits to a high contrast. Weights may be negative. So each
edge also has a *strength* s ≥ 0, such that Σ sᵢⱼ (xᵢ − xⱼ)² is at most a small multiple of the
energy.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.kernels import pairing, relaxation
from edgems.runtime.halo import Halo


class Edges(NamedTuple):
    """Those among a rank's own nodes. Each is stored once, in the row of its later node."""

    starts: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    strengths: np.ndarray

    def contracted(self, parent: np.ndarray, count: int) -> "Edges":
        """The edges among the ``count`` parents of the nodes."""
        # Pages that are never written cost no memory.
        room, starts = int(self.starts[-1]) + 1, np.empty(count + 1, np.int64)
        lists = np.empty(room, np.int32), np.empty(room), np.empty(room)
        waiting = np.empty((room, 2), np.int32), np.empty((room, 2))
        pairing.contract(*self, parent, starts, *lists, *waiting)
        for values in lists:
            values.resize(starts[-1], refcheck=False)
        return Edges(starts, *lists)


class Links(NamedTuple):
    """A plain list of edges."""

    rows: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    strengths: np.ndarray

    def where(self, mask: np.ndarray) -> "Links":
        return Links(*(values[mask] for values in self))

    def merged(self) -> "Links":
        """With repeats summed, and in the order of the rows."""
        span = self.ends.max(initial=0) + np.int64(1)
        keys, which = np.unique(self.rows * span + self.ends, return_inverse=True)
        sums = (np.bincount(which, values, len(keys)).astype(float) for values in self[2:])
        return Links(*np.divmod(keys, span), *sums)


NO_LINKS = Links(*np.empty((2, 0), np.int64), *np.empty((2, 0)))


def joined(parts: list[Links]) -> Links:
    return Links(*map(np.concatenate, zip(*parts, strict=True)))


class Graph:
    """A rank's nodes. Vectors have one value for each, and every method is collective.

    Attributes:
        fixed: A mask of the nodes whose values are held.
        cut: The edges to other ranks' nodes, which both ranks list. They are given with the global
            numbers of their ends, and kept with their places among the ghosts of `halo`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        edges: Edges,
        leak: np.ndarray,
        fixed: np.ndarray,
        cut: Links = NO_LINKS,
    ) -> None:
        self.comm, self.edges, self.leak, self.fixed = comm, edges, leak, fixed
        cut = cut.merged()
        ghosts, ends = np.unique(cut.ends, return_inverse=True)
        self.halo, self.cut = Halo(comm, len(leak), ghosts), cut._replace(ends=ends)
        self.nodes: int = comm.allreduce(len(leak))
        self.size: int = self.nodes + comm.allreduce(int(edges.starts[-1]))  # the work of a sweep

    def product(self, x: np.ndarray) -> np.ndarray:
        """A x."""
        return self._add_flows(self.edges.weights, self.cut.weights, x, self.leak * x)

    def _add_flows(
        self, inner: np.ndarray, across: np.ndarray, x: np.ndarray, out: np.ndarray
    ) -> np.ndarray:
        relaxation.add_flows(*self.edges[:2], inner, x, out)
        relaxation.add_flows_across(*self.cut[:2], across, x, self.halo.ghost_rows(x), out)
        return out

    def diagonal(self) -> np.ndarray:
        """That of A."""
        diagonal = self.leak + np.bincount(self.cut.rows, self.cut.weights, len(self.leak))
        relaxation.add_degrees(*self.edges[:3], diagonal)
        return diagonal

    def grip(self) -> np.ndarray:
        """How firmly each free node is held: its leak, and its strengths to the fixed ones."""
        strengths = self.edges.strengths, self.cut.strengths
        return self._add_flows(*strengths, -1.0 * self.fixed, self.leak.copy())

    def of_pieces(self, parent: np.ndarray, edges: Edges) -> "Graph":
        """The graph of the nodes' parents, given its ``edges``. Parent 0 is held."""
        count, cut = len(edges.starts) - 1, self.cut
        start = sum(self.comm.allgather(count)[: self.comm.rank])
        ends = self.halo.ghost_rows(parent + np.int64(start))[cut.ends]
        leak, fixed = relaxation.sum_by(parent, self.leak, count), np.arange(count) == 0
        return Graph(self.comm, edges, leak, fixed, Links(parent[cut.rows], ends, *cut[2:]))

    def gathered(self) -> "Graph":
        """All of it, for each rank alone."""
        (starts, ends, *values), halo = self.edges, self.halo
        rows = halo.start + np.repeat(np.arange(halo.owned), np.diff(starts))
        cut = self.cut._replace(rows=halo.start + self.cut.rows, ends=halo.ghosts[self.cut.ends])
        links = joined([Links(rows, np.int64(halo.start) + ends, *values), cut])
        links = joined(self.comm.allgather(links.where(links.ends < links.rows))).merged()
        leak, fixed = (np.concatenate(self.comm.allgather(x)) for x in (self.leak, self.fixed))
        starts = np.searchsorted(links.rows, np.arange(self.nodes + 1))
        edges = Edges(starts, links.ends.astype(np.int32), *links[2:])
        return Graph(MPI.COMM_SELF, edges, leak, fixed)
