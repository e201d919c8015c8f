"""Aggregation multigrid on a weighted graph. Every call is collective.

A cycle is a Gauss–Seidel sweep, a correction from the near-nullspace on each piece, and the sweep
back. The pieces' own graph is solved by two steps of flexible conjugate gradients, each with such a
cycle: the K-cycle of Notay and Vassilevski (Numer. Linear Algebra Appl. 15, 2008). Where one
*linear* operator is needed, two steps of a fixed length stand in for those.
"""

from functools import partial

import numpy as np

from edgems.kernels import blockwise, relaxation
from edgems.kernels.lanes import size
from edgems.linalg.krylov import Correction, System, ratio
from edgems.multigrid.coarsest import STRETCH, Eliminated, Factored, Inverse
from edgems.multigrid.graph import Graph
from edgems.multigrid.nullspace import CONSTANTS, NearNullspace, coarsen
from edgems.multigrid.pieces import find_pieces
from edgems.runtime.memory import Room
from edgems.runtime.parallel import dot, dots
from edgems.runtime.team import Team

_VISIBLE = 2.2**-2  # on a good mesh, rᵀBr is at least this share of the squared error
_SMALL, _SMALL_SHARE = 2000, 16  # a level of so few nodes, or so few a rank, is gathered by all
_SMALL_FOR_THREADS = 400_000  # a `Graph.size` at which they mostly wait for the interpreter's lock
_ELIMINATED, _FACTORED = 400, 250  # the most free nodes for `Eliminated` and for `Factored`
_STEP = 1.45  # the linear cycle stays positive as long as this times `STRETCH` is below 2
_TWICE = 2.5  # the factor by which a level must be cheaper, to be visited twice


class Level(Inverse):
    """One level, and through it all that are coarser. It is ready once `hold` has been called.

    Args:
        graph: Its operator.
        nullspace: The fields on which that operator is small.
        gatherable: The most nodes to gather, if edges between ranks stop the pieces growing.
    """

    def __init__(
        self, graph: Graph, nullspace: NearNullspace = CONSTANTS, gatherable: float | None = None
    ) -> None:
        super().__init__(graph)
        ranks = graph.comm.size
        gatherable = max(_SMALL, graph.nodes / ranks / 4) if gatherable is None else gatherable
        self._gatherable, may_stall = gatherable, ranks > 1 and graph.nodes <= gatherable
        pieces = find_pieces(graph.scalar(), may_stall)
        # Pieces that have more unknowns than nodes do must be larger, to make a cheaper level.
        if nullspace.motions > graph.unknowns and not pieces.stalled:
            pieces = pieces.joined(may_stall)
        self._coarse = coarsen(graph, nullspace, pieces)
        self.pieces = pieces._replace(graph=self._coarse.graph)
        self._residual = Room()

    def hold(self, pinned: np.ndarray | None = None) -> "Level":
        """Make the levels below, perhaps with some ``pinned`` nodes of a scalar held at zero too.

        To those levels, a pinned node leaks as much as all its edges conduct. They are made anew
        for each set of pins: in a piece with a pinned island, a free one could not move.
        """
        graph, parent, (coarse, nullspace, _) = self.graph, self.pieces.parent, self._coarse
        if pinned is not None:
            leak = relaxation.sum_by(parent, graph.leak, coarse.halo.owned)
            np.add.at(leak, parent[pinned], graph.diagonal()[pinned])
            coarse = coarse.with_leak(leak)
        self._pinned = np.empty(0, np.int64) if pinned is None else pinned
        self._smoother, self.hierarchy = graph.smoother(self._pinned), ()
        self.__dict__.pop("_below", None)  # or the old levels would be held beside the new
        twice = _TWICE * coarse.size < graph.size
        self._below = below = self._inverse_of(coarse, nullspace, twice, self.pieces.stalled)
        self.counts = [graph.free, *below.counts]
        self.limit_ratio = max(self.pieces.limit_ratio, below.limit_ratio)
        self.hierarchy = [self.pieces._replace(graph=coarse), *below.hierarchy]
        return self

    def follow(self, graph: Graph) -> "Level":
        """Take a graph of slightly other weights, and keep the levels below."""
        self.graph, self._smoother = graph, graph.smoother(self._pinned)
        return self

    def _inverse_of(
        self, graph: Graph, nullspace: NearNullspace, twice: bool, stalled: bool = False
    ) -> Inverse:
        ranks, scalar = graph.comm.size, nullspace.motions == 1
        small, threads = (
            graph.nodes <= max(_SMALL, _SMALL_SHARE * ranks),
            isinstance(graph.comm, Team),
        )
        if ranks > 1 and (stalled or small or (threads and graph.size <= _SMALL_FOR_THREADS)):
            whole = graph.gathered(), nullspace.gathered(graph.comm)
            idle = threads and graph.comm.rank > 0
            return _GatheredLevel(graph, None if idle else self._inverse_of(*whole, twice))
        if ranks == 1 and graph.free <= (_ELIMINATED if scalar else _FACTORED):
            return Eliminated(graph) if scalar else Factored(graph)
        return (_Twice if twice else Level)(graph, nullspace, self._gatherable).hold()

    @property
    def visible(self) -> float:
        """The least share of the squared error that rᵀBr is expected to show."""
        return _VISIBLE / self.limit_ratio

    def system(self) -> System[Correction]:
        """Its graph's, with one cycle for a preconditioner."""
        inner = partial(dot, self.graph.comm)
        return System(self.graph.product, lambda r: Correction.of(r, self.solve(r), inner), inner)

    def solve(self, r: np.ndarray, linear: bool = False, z: np.ndarray | None = None) -> np.ndarray:
        """One cycle, perhaps into ``z``."""
        graph, (coarse, nullspace, arms), sizes = self.graph, self._coarse, self.graph.sizes(r)
        z, y = np.empty(r.shape) if z is None else z, self._residual.array(r.shape, float)
        flat = r.ravel(), z.ravel(), y.ravel()
        sweep = graph.weighty.pattern, graph.edges.weights, self._smoother.inverse, *flat
        pieces, motions = (self.pieces.parent, arms), size(nullspace.motions)
        blockwise.sweep(*sweep, False, *sizes)
        self._add_late(z, y)
        y[self._pinned], loads = 0.0, np.zeros((coarse.halo.owned * coarse.unknowns, r.shape[1]))
        blockwise.transfer(*pieces, flat[2], loads.ravel(), True, *sizes, motions)
        below = self._below.solve(loads, linear).ravel()
        blockwise.transfer(*pieces, flat[1], below, False, *sizes, motions)
        z[self._pinned] = 0.0
        self._add_late(z, y)
        blockwise.sweep(*sweep, True, *sizes)
        return z

    def _add_late(self, x: np.ndarray, total: np.ndarray) -> None:
        """Add the part of −A x that neither sweep sees: other ranks' values, and the damping."""
        graph, (_, damped, damping) = self.graph, self._smoother
        if graph.halo.shared:
            ghosts, sizes = graph.halo.ghost_rows(graph.by_node(x)).ravel(), graph.sizes(x)
            blockwise.add_across(*graph.cut[:3], ghosts, total.ravel(), *sizes)
            blockwise.add_across(damped, damped, damping, x.ravel(), total.ravel(), *sizes)


class _Twice(Level):
    """A coarse level, on which two cycles are combined."""

    def solve(self, r: np.ndarray, linear: bool = False, z: np.ndarray | None = None) -> np.ndarray:
        cycle, graph = super().solve, self.graph
        first = cycle(r, linear)
        product = graph.product(first)
        if linear:
            return STRETCH * _STEP * (first + cycle(r - _STEP * product, linear))
        energy, slope = dots(graph.comm, first, product, r).clip([[0.0], [-np.inf]])
        r = r - ratio(slope, energy) * product
        second = cycle(r, linear)
        shared, whole, new_slope = dots(graph.comm, second, product, graph.product(second), r)
        new = whole - ratio(shared, energy) * shared
        step = STRETCH * ratio(new_slope, new * (new > 1e-12 * whole))
        return ratio(STRETCH * slope - step * shared, energy) * first + step * second


class _GatheredLevel(Inverse):
    """A small level, which every rank solves ``whole``. Of threads, the first alone does."""

    def __init__(self, graph: Graph, whole: Inverse | None) -> None:
        super().__init__(graph)
        found = graph.comm.allgather(whole and (whole.counts, whole.limit_ratio))
        self._whole, (self.counts, self.limit_ratio) = whole, found[0]
        self._lengths = graph.comm.allgather(graph.halo.owned * graph.unknowns)

    def solve(self, r: np.ndarray, linear: bool) -> np.ndarray:
        graph, whole = self.graph, np.empty((sum(self._lengths), r.shape[1]))
        graph.comm.Allgatherv(r, (whole, [length * r.shape[1] for length in self._lengths]))
        z = self._whole.solve(whole, linear) if self._whole else whole
        z = graph.comm.allgather(z)[0] if isinstance(graph.comm, Team) else z
        return z[graph.halo.start * graph.unknowns :][: len(r)]
