"""The near-nullspace: the fields of little energy, which a coarser level must hold exactly."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.kernels import blockwise
from edgems.kernels.lanes import size
from edgems.multigrid.blocks import BlockGraph
from edgems.multigrid.graph import Edges, Graph, Links
from edgems.multigrid.pieces import Pieces


class NearNullspace(NamedTuple):
    """The rigid motions of nodes that lie at x. With no axes, those are just the constants.

    They are given by positions, and not as vectors, since a turn does not repeat across a period.
    """

    x: np.ndarray = np.empty((0, 0))
    period: np.ndarray = np.empty(0)  # by axis: the length after which the nodes repeat, or zero

    @property
    def motions(self) -> int:
        """Their number, which is that of a piece's unknowns."""
        return max(1, len(self.period) * (len(self.period) + 1) // 2)

    def gathered(self, comm: MPI.Comm) -> "NearNullspace":
        """That of `Graph.gathered`. Collective."""
        return self._replace(x=np.concatenate(comm.allgather(self.x)))


CONSTANTS = NearNullspace()


class Coarsening(NamedTuple):
    """The operator PᵀAP, where P moves each piece by the fields of the near-nullspace."""

    graph: Graph
    nullspace: NearNullspace
    arms: np.ndarray  # to each fine node, from the point that its piece turns about


def coarsen(graph: Graph, nullspace: NearNullspace, pieces: Pieces) -> Coarsening:
    """Collective."""
    if nullspace.motions == 1:  # the pieces were found with their sums of the weights
        return Coarsening(pieces.graph, nullspace, nullspace.x)
    (parent, outline, *_), (x, period), m = pieces, nullspace, nullspace.motions
    b, count, edges = size(graph.unknowns), len(outline.leak), outline.edges
    pivots = np.zeros((count, x.shape[1]))
    pivots[parent] = x
    arms = shortest(x - pivots[parent], period)
    weights, halves = (np.zeros((n, m, m)) for n in (len(edges.ends), count))
    given = graph.edges.pattern, graph.edges.weights, graph.diagonal(), parent, arms
    blockwise.contract(*given, *edges[:2], weights, halves, b, size(m))
    rows, ends, across, strengths = graph.cut
    numbers = np.where(parent > 0, parent + np.int64(outline.halo.start), -1)
    numbers, far = (graph.halo.ghost_rows(values)[ends] for values in (numbers, arms))
    P, Q = np.tile(np.eye(m), (2, len(rows), 1, 1))
    for moves, arm in (P, arms[rows]), (Q, far):
        moves[:, : x.shape[1], x.shape[1] :] = rotations(arm)
    cut = Links(parent[rows], numbers, P[:, : len(b)].mT @ across @ Q[:, : len(b)], strengths)
    cut = cut.where((cut.rows > 0) & (cut.ends >= 0))
    edges = Edges(edges.starts, edges.ends, weights, edges.strengths)
    coarse = BlockGraph(graph.comm, edges, 0 * halves, outline.fixed, cut, outline.places)
    assert isinstance(graph, BlockGraph)
    coarse.weight_by_strength = graph.weight_by_strength
    coarse.leak = halves + halves.mT - coarse.diagonal()
    return Coarsening(coarse, NearNullspace(pivots, period), arms)


def rotations(x: np.ndarray) -> np.ndarray:
    """The displacements of turning about the origin: points × components × rotations."""
    dim = x.shape[-1]
    result = np.zeros((*x.shape, dim * (dim - 1) // 2))
    for turn, (i, j) in enumerate(zip(*np.triu_indices(dim, 1), strict=True)):
        result[..., i, turn], result[..., j, turn] = -x[..., j], x[..., i]
    return result


def shortest(offsets: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Differences of coordinates, by the shortest way round along the axes that have a period."""
    if not period.any():
        return offsets
    return offsets - period * np.rint(offsets / np.where(period, period, 1.0))
