"""Aggregation multigrid on a weighted graph. Every call is collective.

A cycle is a Gauss–Seidel sweep, a correction that is constant on each piece, and the sweep back.
The pieces' own graph is solved by two steps of flexible conjugate gradients, each with such a
cycle: the K-cycle of Notay and Vassilevski (Numer. Linear Algebra Appl. 15, 2008). Where one
*linear* operator is needed, two steps of a fixed length stand in for those.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg.blas import dtrsv

from edgems.exceptions import SINGULAR, Singular
from edgems.kernels import relaxation
from edgems.linalg.graph import Graph
from edgems.linalg.pieces import Pieces, find_pieces
from edgems.runtime.parallel import allreduce

BLINDNESS = 2.2  # about √5: on a good mesh, rᵀBr is at least a fifth of the squared error
_NONE = np.empty(0, np.int64)
_SMALL, _SMALL_SHARE = 2000, 16  # a level of so few nodes, or so few a rank, is gathered by all
# A function that is constant on pieces has too much energy, so its correction is stretched. The
# linear cycle stays positive as long as its fixed step times that stretch is below 2.
STRETCH, _STEP = 1.35, 1.45
_TWICE = 2.5  # the factor by which a level must be cheaper, to be visited twice


class Inverse(Protocol):
    """An approximate inverse B of a graph's operator A. It overshoots by `STRETCH` at most."""

    @property
    def sizes(self) -> list[int]:
        """The free nodes of this level and of those below."""

    @property
    def strain(self) -> float:
        """The most that any of them needed; see `Pieces`."""

    @property
    def hierarchy(self) -> list[Pieces]:
        """The pieces of this level and of those below, as far as they are not gathered."""

    def hold(self) -> None:
        """Get ready to solve."""

    def solve(self, r: np.ndarray, linear: bool) -> np.ndarray:
        """B r, as a new vector that is zero at the fixed nodes. A ``linear`` B is symmetric too."""


class Level:
    """One level, and through it all that are coarser. It is ready once `hold` has been called.

    Args:
        graph: Its operator.
        gatherable: The most nodes to gather, if edges between ranks stop the pieces growing.
    """

    direct = 400  # nodes that are solved for exactly

    def __init__(self, graph: Graph, gatherable: float | None = None) -> None:
        self.graph, ranks = graph, graph.comm.size
        gatherable = max(_SMALL, graph.nodes / ranks / 4) if gatherable is None else gatherable
        self._gatherable, may_stall = gatherable, ranks > 1 and graph.nodes <= gatherable
        self.pieces = self._find_pieces(may_stall)

    def _find_pieces(self, may_stall: bool) -> Pieces:
        self._work = np.empty((2, len(self.graph.leak)))
        return find_pieces(self.graph, self.graph.diagonal(), may_stall)

    def _exactly(self, graph: Graph) -> Inverse:
        return _Dense(graph)

    def _inverse_of(self, graph: Graph, twice: bool, stalled: bool = False) -> Inverse:
        ranks = graph.comm.size
        if ranks > 1 and (stalled or graph.nodes <= max(_SMALL, _SMALL_SHARE * ranks)):
            return _Gathered(graph, self._inverse_of(graph.gathered(), twice))
        if graph.free <= self.direct and ranks == 1:
            return self._exactly(graph)
        level = type(self)(graph, self._gatherable)
        return _Twice(level) if twice else level

    @cached_property
    def _below(self) -> Inverse:
        coarse = self.pieces.graph
        twice = _TWICE * coarse.size < self.graph.size
        return self._inverse_of(coarse, twice, self.pieces.stalled)

    @property
    def sizes(self) -> list[int]:
        return [self.graph.free, *self._below.sizes]

    @property
    def strain(self) -> float:
        return max(self.pieces.strain, self._below.strain)

    @property
    def hierarchy(self) -> list[Pieces]:
        return [self.pieces, *self._below.hierarchy]

    def hold(self, pinned: np.ndarray | None = None) -> None:
        """Get ready to solve, perhaps with some ``pinned`` nodes held at zero too.

        To the levels below, those leak as much as all their edges conduct. Those levels are then
        made anew: in a piece with a pinned island, a free one could not move.
        """
        graph, (parent, coarse, *_) = self.graph, self.pieces
        self._pinned, diagonal = _NONE if pinned is None else pinned, graph.diagonal()
        if pinned is not None:
            leak = relaxation.sum_by(parent, graph.leak, coarse.halo.owned)
            np.add.at(leak, parent[pinned], diagonal[pinned])
            self.pieces = self.pieces._replace(graph=coarse.with_leak(leak))
            self.__dict__.pop("_below", None)
        diagonal[graph.fixed] = diagonal[self._pinned] = np.inf
        if graph.comm.allreduce(not (diagonal > 0).all()):
            raise Singular(SINGULAR)
        # A sweep sees other ranks' values late. Where they weigh much, it must take shorter steps.
        rows, which = np.unique(graph.cut.rows, return_inverse=True)
        excess = 1.5 * np.bincount(which, np.abs(graph.cut.weights)) - diagonal[rows]
        self._damped, self._damping = rows[excess > 0], excess[excess > 0]
        diagonal[self._damped] += self._damping
        self._inverse = np.reciprocal(diagonal, out=diagonal)
        self._below.hold()

    def piece_numbers(self) -> np.ndarray:
        """Each node's piece, numbered over all ranks from 0, or −1 if it has none."""
        parent, start = self.pieces.parent, self.pieces.graph.halo.start - self.graph.comm.rank
        return np.where(parent > 0, parent + np.int64(start - 1), -1)

    def solve(self, r: np.ndarray, linear: bool = False, z: np.ndarray | None = None) -> np.ndarray:
        """One cycle, perhaps into ``z``."""
        (x, y), (parent, coarse, *_) = self._work, self.pieces
        sweep = self.graph.weighty.pattern, self.graph.edges.weights, self._inverse
        z = np.empty(len(r)) if z is None else z
        z.fill(0.0)
        relaxation.sweep_forward(*sweep, r, x, y)
        self._add_late(x, y, z)
        y[self._pinned] = 0.0
        below = self._below.solve(relaxation.sum_by(parent, y, coarse.halo.owned), linear)
        relaxation.from_parents(parent, below, y)
        y[self._pinned] = 0.0
        self._add_late(y, z)
        relaxation.sweep_back(*sweep, x, y, z)
        return z

    def _add_late(self, x: np.ndarray, *sums: np.ndarray) -> None:
        """Add to each of the ``sums`` the part of −A x that neither sweep sees."""
        if self.graph.comm.size > 1:
            ghosts, own = self.graph.halo.ghost_rows(x), self._damping * x[self._damped]
            for total in sums:
                relaxation.add_across(*self.graph.cut[:3], ghosts, total)
                total[self._damped] += own


class _Twice:
    def __init__(self, level: Level) -> None:
        self._level, self.sizes, self.strain = level, level.sizes, level.strain
        self.hierarchy = level.hierarchy

    def hold(self) -> None:
        self._level.hold()

    def solve(self, r: np.ndarray, linear: bool) -> np.ndarray:
        cycle, graph = self._level.solve, self._level.graph
        first = cycle(r, linear)
        product = graph.product(first)
        if linear:
            return STRETCH * _STEP * (first + cycle(r - _STEP * product, linear))
        # Unlike @, `dot` lets other threads run.
        energy, slope = allreduce(graph.comm, [first.dot(product), first.dot(r)])
        if not energy > 0:
            return first
        r = r - slope / energy * product
        second = cycle(r, linear)
        sums = [second.dot(x) for x in (product, graph.product(second), r)]
        shared, whole, new_slope = allreduce(graph.comm, sums)
        new = whole - shared / energy * shared
        step = new_slope / new if new > 1e-12 * whole else 0.0
        return STRETCH * (slope - step * shared) / energy * first + STRETCH * step * second


class _Gathered:
    def __init__(self, graph: Graph, whole: Inverse) -> None:
        self._graph, self._whole = graph, whole
        self.sizes, self.strain = whole.sizes, whole.strain
        self._counts = graph.comm.allgather(graph.halo.owned * graph.width)
        self.hierarchy: list[Pieces] = []

    def hold(self) -> None:
        self._whole.hold()

    def solve(self, r: np.ndarray, linear: bool) -> np.ndarray:
        graph, whole = self._graph, np.empty(sum(self._counts))
        graph.comm.Allgatherv(r, (whole, self._counts))
        return self._whole.solve(whole, linear)[graph.halo.start * graph.width :][: len(r)]


class _Dense:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._free = graph, np.flatnonzero(~graph.fixed)
        self.sizes, self.strain = [len(self._free)], 1.0
        self.hierarchy: list[Pieces] = []

    def hold(self) -> None:
        graph, free = self._graph, ~self._graph.fixed
        (rows, ends, weights, _), place = graph.links(), np.cumsum(free) - 1
        both, upper = free[rows] & free[ends], np.zeros((len(self._free),) * 2)
        upper[place[ends[both]], place[rows[both]]] = weights[both]
        leak = graph.leak - graph.product(1.0 * graph.fixed)
        self._pivots = relaxation.eliminate(upper, leak[free])
        if not (self._pivots > 0).all():
            raise Singular(SINGULAR)
        self._lower = (np.diag(self._pivots) - upper).T

    def solve(self, r: np.ndarray, linear: bool) -> np.ndarray:
        z = np.zeros_like(r)
        if len(self._free):
            half = self._pivots * dtrsv(self._lower, r[self._free], lower=1)
            z[self._free] = STRETCH * dtrsv(self._lower, half, lower=1, trans=1)
        return z
