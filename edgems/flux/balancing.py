"""The flows that balance in every cell, and lie nearest to each cell's own. Collective.

They make Σ R (q − t)² least, over all halves, for the cells' own flows t and their resistances R.
That takes a solve on the graph of the cells, as for finite volumes. It is a rough one, and
`Balance` mends what it leaves.
"""

from functools import reduce

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.flux.boundary import Boundary
from edgems.flux.halves import Halves
from edgems.kernels import fluxes
from edgems.kernels.components import least_joined
from edgems.linalg.krylov import Convergence, Correction
from edgems.multigrid.balance import Balance, Flows
from edgems.multigrid.graph import Edges, Graph, Links
from edgems.multigrid.level import Level
from edgems.operator.graph import grid_places, whole_portion
from edgems.runtime.parallel import allreduce, firsts
from edgems.solve.iteration import iterate
from edgems.text import describe

_STRENGTH = 0.25  # of a weight, as in the two-point scheme
_ROUGHLY = 0.01  # rᵀBr at which the solve first stops, over the sum that is made least
_WASTE = 0.15  # the share of that sum that mending may add
_UNBALANCED = 1e-3  # of a closed part's sources: more than quadrature leaves
_STEPS = 300


class Balancer:
    """Finds flows that balance ``sources``. ``reacted`` sizes the terms that cancelled in them.

    Attributes:
        flows: Those that balance them.
    """

    def __init__(
        self, halves: Halves, own: np.ndarray, resistances: np.ndarray, boundary: Boundary,
        sources: np.ndarray, reacted: float, volumes: np.ndarray,
    ) -> None:  # fmt: skip
        outer, comm = halves.boundary, halves.space.comm
        own, near, sealed = own.ravel(), resistances.ravel(), np.isinf(boundary.resistances)
        flows, weights = np.empty((2, len(own)))
        views = map(halves.halo.gather, (own, near))
        spent = fluxes.average(*views, halves.opposite, flows, weights)
        # Beyond the boundary lies a condition's own flow, and its resistance.
        far, given = np.where(sealed, 0.0, boundary.resistances), boundary.outflows
        weights[outer] = ~sealed / (near[outer] + far)
        flows[outer] = np.where(
            sealed, given, (near[outer] * own[outer] + far * given) * weights[outer]
        )
        spent += near[outer] @ (own[outer] - flows[outer]) ** 2
        self.flows, self._spent = flows.reshape(halves.shape), comm.allreduce(spent)
        self._cells = cells = _CellGraph(halves, weights, volumes)
        cells.close(sources, reacted, flows, resistances)
        self._level = Level(cells.graph).hold()
        self._balance = Balance(cells.graph, self._level.hierarchy)
        self._add(self.flows, sources - np.einsum("cf->c", self.flows))
        # A correction that is far larger than the flows leaves its own rounding.
        self._passing = comm.allreduce(np.abs(flows[outer]).sum() + np.abs(sources).sum())
        if self._matters(rest := cells.evened(sources - np.einsum("cf->c", self.flows)), 1e-14):
            cells.add(flows, *self._balance.carry(rest))

    def _matters(self, sources: np.ndarray, share: float) -> bool:
        largest = self._level.graph.comm.allreduce(np.abs(sources).max(initial=0.0), op=MPI.MAX)
        return largest > share * self._passing

    def _add(self, flows: np.ndarray, sources: np.ndarray) -> None:
        load, state = self._cells.evened(sources), Convergence(np.ones(1), _STEPS)
        rule = _LittleWaste(self._balance, load, self._spent, state)
        iterate(self._level.system(), rule, np.zeros((len(load), 1)), state)
        self._cells.add(flows.ravel(), rule.flows, rule.drained)

    def with_more(self, sources: np.ndarray) -> np.ndarray:
        """The flows that also balance these sources, or `flows` if the sources are rounding."""
        if not self._matters(sources, 1e-13):
            return self.flows
        self._add(flows := self.flows.copy(), sources)
        return flows


class _LittleWaste:
    """A `StoppingRule`: the balanced flows of a potential cost nearly the least."""

    def __init__(
        self, balance: Balance, load: np.ndarray, spent: float, state: Convergence
    ) -> None:
        self._balance, self._load, self._spent, self._state = balance, load, spent, state
        self._target: np.ndarray | None = None

    def residual(self, u: np.ndarray) -> np.ndarray:
        self._p = u[:, 0]
        return (self._load - self._balance.graph.product(self._p))[:, None]

    def errors(self, last: Correction) -> np.ndarray | None:
        balance, graph, p = self._balance, self._balance.graph, self._p
        if self._target is None:
            self._target = _ROUGHLY * (self._spent + last.squares)
            if last.squares > self._target:
                return last.squares
        flows = balance.driven(p)
        flows, drained = balance.carry(
            self._load + balance.shortfall(flows) - graph.leak * p, flows
        )
        self.flows, self.drained = flows, drained + p
        cost = flows.inner @ (flows.inner / graph.edges.weights) + graph.leak @ self.drained**2
        cost = graph.comm.allreduce(cost + flows.cut @ (flows.cut / graph.cut.weights) / 2)
        least = graph.comm.allreduce((self._load + last.r[:, 0]) @ p)  # no flows cost less
        if not cost - least > (allowed := _WASTE * (self._spent + abs(least))):
            return None
        self._target = last.squares / self._state.visible * allowed / (cost - least) / 2
        return last.squares

    def aim(self, last: Correction) -> np.ndarray:
        assert self._target is not None
        return self._target


class _CellGraph:
    """The graph of the cells, with a weight for each half. The boundary's are its leaks."""

    def __init__(self, halves: Halves, weights: np.ndarray, volumes: np.ndarray) -> None:
        (count, each), opposite, space = halves.shape, halves.opposite, halves.space
        self._halves, self._weights, self._volumes = halves, weights, volumes
        earlier = opposite.reshape(count, each) < np.arange(0, count * each, each)[:, None]
        self._inner, self._cut = np.flatnonzero(earlier), np.flatnonzero(opposite >= count * each)
        starts = np.append(0, np.cumsum(np.einsum("cf->c", earlier.view(np.uint8)), dtype=np.int64))
        self._facing, inner = opposite.take(self._inner), weights.take(self._inner)
        edges = Edges(starts, self._facing // np.int32(each), inner, _STRENGTH * inner)
        ends = halves.halo.ghosts[opposite[self._cut] - count * each] // each
        cut = Links(self._cut // each, ends, weights[self._cut], _STRENGTH * weights[self._cut])
        leak = np.bincount(halves.boundary // each, weights[halves.boundary], count).astype(float)
        places = grid_places(space, whole_portion(space))
        if space.comm.allreduce(len(places)):
            places = reduce(np.minimum, map(space.halo.gather(places).take, space.dofmap.T))
        self.graph = graph = Graph(space.comm, edges, leak, np.zeros(count, bool), cut, places)
        self._links = graph.cut_index(cut.rows, ends)

    def close(
        self, sources: np.ndarray, reacted: float, flows: np.ndarray, resistances: np.ndarray
    ) -> None:
        """Give a leak to each part that has none. It is refused unless it balances as a whole."""
        graph, halves, comm = self.graph, self._halves, self.graph.comm
        inner = np.column_stack([self._inner // halves.shape[1], graph.edges.ends])
        cut = np.column_stack([graph.cut.rows, len(sources) + graph.cut.ends])
        self._count, part = graph.halo.components(
            least_joined(graph.halo.size, np.concatenate([inner, cut], dtype=np.int32))
        )
        self._part = part = part[: len(sources)]
        outer, totals = part[halves.boundary // halves.shape[1]], self._totals
        self._closed = closed = totals(self._weights[halves.boundary], outer) == 0
        if not closed.any():
            return
        leaving, passing = flows[halves.boundary], np.abs(flows).reshape(halves.shape).sum(axis=1)
        net = (totals(sources, part) - totals(leaving, outer)) * closed
        gross = totals(np.abs(sources), part) + totals(np.abs(leaving), outer)
        gross += _UNBALANCED * (totals(passing, part) + reacted)
        if (wrong := np.abs(net) > _UNBALANCED * gross).any():
            x = halves.space.x[halves.space.dofmap[np.flatnonzero(wrong[part])[:1], 0]]
            place = describe(min(np.concatenate(comm.allgather(x)).tolist()))
            raise InputError(
                f"no flux can balance the source near {place}, "
                "as that part of the mesh is held, or joined to the rest, only at nodes: hold it, "
                "or join it, along facets"
            )
        pins = (
            firsts(comm, part, self._count, graph.halo.start + np.arange(len(part))) & closed[part]
        )
        graph.leak[pins] = 1 / resistances[pins, 0]

    def _totals(self, values: np.ndarray, parts: np.ndarray) -> np.ndarray:
        return allreduce(self.graph.comm, np.bincount(parts, values, self._count).astype(float))

    def evened(self, sources: np.ndarray) -> np.ndarray:
        """Less what quadrature and rounding leave of their total in each closed part."""
        if not self._closed.any():
            return sources
        net, volumes = (self._totals(x, self._part) for x in (sources, self._volumes))
        return sources - (net * self._closed / volumes)[self._part] * self._volumes

    def add(self, flows: np.ndarray, more: Flows, drained: np.ndarray) -> None:
        """Add what `Balance.carry` gives to the halves' flows."""
        outer = self._halves.boundary
        flows[self._inner] += more.inner
        flows[self._facing] -= more.inner
        flows[self._cut] += (
            self._weights[self._cut] * (more.cut / self.graph.cut.weights)[self._links]
        )
        flows[outer] += self._weights[outer] * drained[outer // self._halves.shape[1]]
