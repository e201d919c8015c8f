"""Cutting a graph into small connected pieces, on each of which a smooth error is nearly constant.

Nodes are paired three times over, as in Notay's aggregation (ETNA 37, 2010). Two sets with
diagonal sums d₁ and d₂ and a strength s between them may join if d₁d₂ / (d₁ + d₂) is at most a
*limit* times s. That bounds how much more a jump between them costs the sweeps than it has energy,
so no piece bridges two channels, or two layers that hardly feel each other.
"""

from typing import NamedTuple

import numpy as np

from edgems.exceptions import SINGULAR, Singular
from edgems.kernels import pairing, relaxation
from edgems.linalg.graph import Graph

_LIMIT = 25.0  # on d₁d₂ / (d₁ + d₂) / s, which is 9 for neighbours in a grid of cubes
_PAIRINGS = 3
_HELD = 1 / 6  # a node needs no piece if its diagonal ≤ this × the limit × its `Graph.grip`
_STALLED = 0.7  # coarsening has stalled if pieces > this × nodes


class Pieces(NamedTuple):
    parent: np.ndarray  # each node's piece, or 0 for one that is left to the sweeps
    graph: Graph
    strain: float  # the limit that was needed, over the usual one
    stalled: bool


def find_pieces(graph: Graph, diagonal: np.ndarray, may_stall: bool) -> Pieces:
    """Unless it ``may_stall``, the limit is raised until there are few enough. Collective."""
    grip, strain = graph.grip(), 1.0
    while True:
        limit = _LIMIT * strain
        mass = np.where(graph.fixed | (diagonal <= _HELD * limit * grip), np.inf, diagonal)
        edges, parent = graph.edges, np.arange(len(mass), dtype=np.int32)
        for _ in range(_PAIRINGS):
            pairs = np.empty(len(mass), np.int32)
            count = pairing.match(*edges[:2], edges.strengths, 1 / mass, 1 / limit, pairs)
            edges, parent = edges.contracted(pairs, count), pairs.take(parent)
            mass = relaxation.sum_by(pairs, mass, count)
            mass[0] = np.inf
        stalled = graph.comm.allreduce(count - 1) > _STALLED * graph.nodes
        if may_stall or not stalled:
            return Pieces(parent, graph.of_pieces(parent, edges), strain, stalled)
        if strain > 1e16:
            raise Singular(SINGULAR)
        strain *= max(2.0, strain**0.5)
