"""The multilevel formulation: the constant or rigid motions of small pieces, level upon level."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from edgems.linalg.krylov import Correction
from edgems.multigrid.level import Level
from edgems.multigrid.nullspace import CONSTANTS, NearNullspace
from edgems.multiscale.formulation import Formulation, Method, Rows, Traits
from edgems.operator import Operator
from edgems.operator.graph import GraphAssembler, leak_of, thread_portion, whole_portion
from edgems.runtime import memory, team, workers
from edgems.runtime.parallel import allreduce
from edgems.runtime.progress import Clock

_EDGE, _DOF, _CELL = 32, 140, 14  # bytes at the peak, which comes as the first pieces are made
_THREADED, _THREAD = 1.2, 2e7  # threads multiply those by their lists of cells, and each has a heap
_LEAST_PORTION = 60_000  # dofs × the block size: less would not pay for a thread
_LANES = 8  # loads that go through the graph together, each in one lane of a vector register
CURE = "use a coarser mesh, or more machines"


class MultilevelFormulation(Formulation):
    """Its rows are all the dofs, and it stores nothing dense. See `multigrid.level`.

    Threads divide the graph among them as ranks do, so each has `levels` of its own. Their number
    is that at the time of construction.
    """

    loads_at_once, slack = _LANES, 0.1

    def __init__(self, operator: Operator, method: Method, clock: Clock) -> None:
        super().__init__(operator, method, clock)
        b, (cells, k) = operator.block_size, operator.space.dofmap.shape
        memory.require(self.comm, 2 * cells * (k // b) ** 2, "this problem", CURE)  # all pairs
        threads = min(workers.count(), b * operator.halo.owned // _LEAST_PORTION)
        self._team = team.members(threads) if threads > 1 and self.comm.size == 1 else []
        whole, self.levels = whole_portion(operator.space), list[Level]()
        self._portions = self._each(
            lambda i: thread_portion(whole, self._team[i]) if self._team else whole
        )
        self._assemblers = self._each(lambda i: GraphAssembler(operator, self._portions[i]))
        edges, edge = sum(some.edges for some in self._assemblers), _EDGE + 9 * (b * b - 1)
        self.bytes_needed = edge * edges + _DOF * operator.halo.size + _CELL * cells
        if self._team:
            self.bytes_needed = _THREADED * self.bytes_needed + _THREAD * threads
        memory.require(self.comm, self.bytes_needed, "this problem", CURE)

    def _each[T](self, work: Callable[[int], T]) -> list[T]:
        """``work`` in each thread, given that thread's number."""
        return team.run(self._team, lambda member: work(member.rank)) if self._team else [work(0)]

    @classmethod
    def objection(cls, operator: Operator, method: Method) -> str | None:
        space, cause = operator.space, operator.kind.objection
        if space.degree > 1 or space.block_size not in (1, space.dim):
            cause = f"the elements are {space.description}"
        elif operator.scaling.fields.number > 1:
            cause = "a has several fields"
        return cause and (
            f"{cause}: the multilevel formulation needs a real form of degree 1, for diffusion, "
            "convection or elasticity; use the skeleton formulation"
        )

    def update(self, changed: np.ndarray) -> Traits:
        self.levels = []  # or the old hierarchy would be held beside the new
        return self._build(changed, [])

    def touch_up(self, changed: np.ndarray) -> Traits:
        return self._build(changed, self.levels)

    def _build(self, changed: np.ndarray, before: list[Level]) -> Traits:
        """The finest level, on top of the coarse ones of ``before`` if there are any."""
        operator, space = self.operator, self.operator.space
        fixed, b = operator.nullspace.fixed, operator.block_size
        with self.clock("assembly"):
            leak = leak_of(operator)
            graphs = self._each(lambda i: self._assemblers[i].assemble(changed, leak))

        def level_of(i: int) -> Level:
            if before:
                return before[i].follow(graphs[i])
            x = np.ascontiguousarray(space.x[: len(fixed) : b][self._portions[i].nodes])
            return Level(graphs[i], NearNullspace(x, space.period) if b > 1 else CONSTANTS).hold()

        with self.clock("levels"):
            self.levels = self._each(level_of)
        self.rows = Rows(self.comm, np.arange(len(fixed)), np.flatnonzero(fixed))
        kept = allreduce(self.comm, [not changed.all()], MPI.LOR), np.array([bool(before)])
        motions, level, stiffness = b * (b + 1) // 2, self.levels[0], None
        first, *deeper = (motions * count for count in level.counts[1:])
        if b > 1:
            diagonals = self._each(lambda i: np.einsum("nii->ni", graphs[i].diagonal()).ravel())
            stiffness = np.concatenate(diagonals)
        return Traits(
            self.rows, first, level.visible, kept=kept, stiffness=stiffness, deeper=deeper
        )

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self._in_lanes(lambda level, x, out: level.graph.product(x, out), x)

    def precondition(self, r: np.ndarray) -> np.ndarray:
        return self.rows.free(self._in_lanes(lambda level, r, z: level.solve(r, True, z), r))

    def correct(self, r: np.ndarray, symmetric: bool) -> Correction:
        z = self._in_lanes(lambda level, r, z: level.solve(r, False, z), r)
        return Correction.of(r, self.rows.free(z), self.rows.dot)

    def _in_lanes(
        self, operation: Callable[[Level, np.ndarray, np.ndarray], object], x: np.ndarray
    ) -> np.ndarray:
        """Each number of lanes is compiled apart, so there are only 1, 2 and `_LANES`."""
        if (count := x.shape[1]) not in (1, 2, _LANES):
            blocks = np.hsplit(np.pad(x, ((0, 0), (0, -count % _LANES))), -(-count // _LANES))
            return np.hstack([self._in_lanes(operation, some) for some in blocks])[:, :count].copy()
        given, result = np.ascontiguousarray(x), np.empty(x.shape)

        def on_portion(i: int) -> None:
            by_node = (y.reshape(-1, self.operator.block_size, count) for y in (given, result))
            operation(
                self.levels[i], *(y[self._portions[i].nodes].reshape(-1, count) for y in by_node)
            )

        self._each(on_portion)
        return result
