"""Cutting a graph into small connected pieces, on each of which a smooth error is nearly constant.

Nodes are paired three times over, as in Notay's aggregation (ETNA 37, 2010). Two sets with
diagonal sums d₁ and d₂ and a strength s between them may join if d₁d₂ / (d₁ + d₂) is at most a
*limit* times s. That bounds how much more a jump between them costs the sweeps than it has energy,
so no piece bridges two channels, or two layers that hardly feel each other.

On a grid, the well-joined nodes of each box two nodes wide make pieces that are found sooner.
Pairing takes over there if that leaves too many.
"""

from typing import NamedTuple

import numpy as np

from edgems.exceptions import SINGULAR, Singular
from edgems.kernels import pairing, relaxation
from edgems.multigrid.graph import Edges, Graph, boxes_of

_LIMIT = 25.0  # on d₁d₂ / (d₁ + d₂) / s, which is 9 for neighbours in a grid of cubes
_PAIRINGS = 3
_IN_BOXES = 100.0  # the same for d / s, which is 24 in such a grid
_ENOUGH = 0.3  # boxes serve if pieces ≤ this × nodes
_HELD = 1 / 6  # a node needs no piece if its diagonal ≤ this × the limit × its `Graph.grounding`
_STALLED = 0.7  # coarsening has stalled if pieces > this × free nodes


class Pieces(NamedTuple):
    parent: np.ndarray  # each node's piece, or 0 for one that is left to the sweeps
    graph: Graph
    limit_ratio: float  # the limit that was needed, over the usual one
    stalled: bool

    def joined(self, may_stall: bool) -> "Pieces":
        """The pieces of these pieces. Collective."""
        again = find_pieces(self.graph, may_stall=True)
        ratio, stalled = max(again.limit_ratio, self.limit_ratio), again.stalled and may_stall
        return Pieces(again.parent[self.parent], again.graph, ratio, stalled)


def find_pieces(graph: Graph, may_stall: bool) -> Pieces:
    """Unless it ``may_stall``, the limit is raised until there are few enough. Collective."""
    diagonal, grounding, boxes = graph.diagonal(), graph.grounding(), boxes_of(graph.places)
    ratio, strong = 1.0, graph.edges.without_zeros(graph.edges.strengths)

    def masses(limit: float) -> np.ndarray:
        return np.where(graph.fixed | (diagonal <= _HELD * limit * grounding), np.inf, diagonal)

    def pieces(parent: np.ndarray, count: int, edges: Edges | None, stalled: bool) -> Pieces:
        edges, places = edges or graph.edges.contracted(parent, count), boxes
        if len(boxes):
            places = np.zeros(count, np.int32)
            places[parent] = boxes
        return Pieces(parent, graph.of_pieces(parent, edges, places), ratio, stalled)

    if graph.comm.allreduce(bool(boxes.any())):  # else there is no grid, or its bits are spent
        parent, good = np.empty(len(diagonal), np.int32), (1 / masses(_LIMIT), 1 / _IN_BOXES)
        count = pairing.join_in_boxes(strong.pattern, strong.strengths, *good, boxes, parent)
        if graph.comm.allreduce(count - 1) <= _ENOUGH * graph.nodes:
            return pieces(parent, count, None, False)
    while True:
        parent, count, edges = _paired(strong, masses(_LIMIT * ratio), _LIMIT * ratio)
        stalled = graph.comm.allreduce(count - 1) > _STALLED * graph.free
        if may_stall or not stalled:
            return pieces(parent, count, edges if strong is graph.edges else None, stalled)
        if ratio > 1e16:
            raise Singular(SINGULAR)
        ratio *= max(2.0, ratio**0.5)


def _paired(edges: Edges, mass: np.ndarray, limit: float) -> tuple[np.ndarray, int, Edges]:
    parent = np.arange(len(mass), dtype=np.int32)
    for _ in range(_PAIRINGS):
        pairs = np.empty(len(mass), np.int32)
        count = pairing.match(edges.pattern, edges.strengths, 1 / mass, 1 / limit, pairs)
        edges, parent = edges.contracted(pairs, count), pairs.take(parent)
        mass = relaxation.sum_by(pairs, mass, count)
        mass[0] = np.inf
    return parent, count, edges
