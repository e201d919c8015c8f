"""Mending flows on a graph until they balance at every node, to rounding. Every call is collective.

What each piece is short of is brought to it on the pieces' own graph, by the same method. That flow
is shared among the edges between two pieces by their weights, and a spanning tree spreads it within
each piece. Pieces hold no barrier, so little is pushed through one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edgems.kernels import relaxation, trees
from edgems.linalg.krylov import ratio
from edgems.multigrid.graph import Graph
from edgems.multigrid.pieces import Pieces, find_pieces


class Flows(NamedTuple):
    """From each edge's row to its end, for a graph's `weighty` edges and its `cut` ones."""

    inner: np.ndarray
    cut: np.ndarray


class Circuit:
    """A graph, and the `places` at which its rows' flows start."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.places = graph, np.zeros(len(graph.leak) + 1, np.int64)
        np.cumsum(graph.weighty.lengths(), out=self.places[1:])

    def driven(self, u: np.ndarray) -> Flows:
        """The flows of a potential."""
        graph, inner = self.graph, np.empty(self.places[-1])
        trees.driven(graph.weighty.pattern, graph.edges.weights, u, inner)
        rows, ends, weights, _ = graph.cut
        return Flows(inner, weights * (u[rows] - graph.halo.ghost_rows(u)[ends]))

    def shortfall(self, flows: Flows) -> np.ndarray:
        """Each node's net inflow."""
        left = np.zeros(len(self.graph.leak))
        trees.take_off(self.graph.weighty.pattern, flows.inner, left)
        np.subtract.at(left, self.graph.cut.rows, flows.cut)
        return left


class Balance(Circuit):
    """For a graph with no negative weight, each part of which leaks or has a fixed node.

    On several ranks it needs a `Level.hierarchy`. Below that, each rank gathers the whole graph.
    """

    def __init__(self, graph: Graph, hierarchy: Sequence[Pieces] = ()) -> None:
        super().__init__(graph)
        self._below: Balance | _GatheredBalance | None = None
        if hierarchy or graph.free:
            pieces, *deeper = hierarchy or [find_pieces(graph, may_stall=False)]
            self._parent, coarse = pieces[:2]
            gathered = graph.comm.size > 1 and not deeper
            self._below = _GatheredBalance(coarse) if gathered else Balance(coarse, deeper)

    def carry(self, left: np.ndarray, flows: Flows | None = None) -> tuple[Flows, np.ndarray]:
        """Add to the ``flows`` those that carry what is ``left`` to the leaks and fixed nodes.

        Returns them, and what each node leaks over its leak.
        """
        graph, below = self.graph, self._below
        flows = flows or Flows(np.zeros(self.places[-1]), np.zeros(len(graph.cut.rows)))
        if below is None:
            return flows, np.zeros(len(left))
        parent, coarse = self._parent, below.graph
        carried, drained = below.carry(relaxation.sum_by(parent, left, coarse.halo.owned))
        drained = drained[parent]
        left -= graph.leak * drained
        given = graph.weighty.pattern, graph.edges.weights
        drops = ratio(carried.inner, coarse.edges.weights)
        trees.between_pieces(*given, parent, *coarse.edges[:2], drops, flows.inner, left)
        ends = graph.halo.ghost_rows(parent + np.int64(coarse.halo.start))[graph.cut.ends]
        between = coarse.cut_index(parent[graph.cut.rows], ends)
        across = graph.cut.weights * ratio(carried.cut, coarse.cut.weights)[between]
        flows.cut[:] += across
        np.subtract.at(left, graph.cut.rows, across)
        trees.within_pieces(*given, self.places, parent, coarse.halo.owned, flows.inner, left)
        alone = np.flatnonzero((parent == 0) & ~graph.fixed)
        drained[alone] = self._drain(alone, left[alone], flows)
        return flows, drained

    def _drain(self, nodes: np.ndarray, left: np.ndarray, flows: Flows) -> np.ndarray:
        """Nodes with no piece are so firmly held that their leaks and fixed neighbours take all."""
        graph = self.graph
        if not graph.comm.allreduce(bool(graph.fixed.any())):
            return ratio(left, graph.leak[nodes])
        from_fixed, rise = self.driven(1.0 * graph.fixed), np.zeros(len(graph.leak))
        rise[nodes] = ratio(left, (graph.leak + self.shortfall(from_fixed))[nodes])
        for total, more, open_ in zip(flows, self.driven(rise), from_fixed, strict=True):
            total += more * (open_ != 0)
        return rise[nodes]


class _GatheredBalance:
    def __init__(self, graph: Graph) -> None:
        self.graph, self._whole = graph, Balance(graph.gathered())
        (i, j, *_), whole, span = graph.links(), self._whole.graph.links(), np.int64(graph.nodes)
        keys = np.maximum(i, j) * span + np.minimum(i, j)
        self._edges = np.searchsorted(whole.rows * span + whole.ends, keys)
        self._signs = np.sign(i - j)

    def carry(self, left: np.ndarray) -> tuple[Flows, np.ndarray]:
        graph, halo = self.graph, self.graph.halo
        flows, drained = self._whole.carry(np.concatenate(graph.comm.allgather(left)))
        mine = np.split(self._signs * flows.inner[self._edges], [len(graph.edges.weights)])
        return Flows(*mine), drained[halo.start : halo.start + halo.owned]
