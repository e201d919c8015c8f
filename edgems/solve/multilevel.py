"""The multilevel formulation: the constant on each small connected piece, level upon level."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from edgems.linalg.krylov import Correction
from edgems.multigrid.level import Level
from edgems.multiscale.formulation import Formulation, Method, Rows, Traits
from edgems.operator import Operator
from edgems.operator.graph import GraphAssembler
from edgems.runtime import memory
from edgems.runtime.parallel import allreduce
from edgems.runtime.progress import Clock

_EDGE, _DOF, _CELL = 32, 140, 14  # bytes at the peak, which comes as the first pieces are made
_LANES = 8  # loads that go through the graph together, each in one lane of a vector register
_CURE = "use a coarser mesh, or more machines"


class MultilevelFormulation(Formulation):
    """Its rows are all the dofs, and it stores nothing dense. See `multigrid.level`."""

    loads_at_once = _LANES
    level: Level  # made by `update`

    def __init__(self, operator: Operator, method: Method, clock: Clock) -> None:
        super().__init__(operator, method, clock)
        cells, k = operator.space.dofmap.shape
        memory.require(self.comm, 2 * cells * k * (k - 1), "this problem", _CURE)  # all pairs
        self._assembler = assembler = GraphAssembler(operator)
        self.bytes_needed = _EDGE * assembler.edges + _DOF * operator.halo.size + _CELL * cells
        memory.require(self.comm, self.bytes_needed, "this problem", _CURE)

    @classmethod
    def objection(cls, operator: Operator, method: Method) -> str | None:
        space = operator.space
        cause = operator.kind.objection if space.simple else f"the elements are {space.description}"
        return cause and (
            f"{cause}: the multilevel formulation needs a real, symmetric, positive form on scalar "
            "elements of degree 1; use the skeleton formulation"
        )

    def update(self, changed: np.ndarray) -> Traits:
        self.__dict__.pop("level", None)  # or the old hierarchy would be held beside the new
        with self.clock("assembly"):
            graph = self._assembler.assemble(changed)
        with self.clock("levels"):
            self.level = level = Level(graph).hold()
        self.rows = Rows(self.comm, np.arange(len(graph.fixed)), np.flatnonzero(graph.fixed))
        kept = (allreduce(self.comm, [not changed.all()], MPI.LOR),)
        return Traits(self.rows, level.counts[1], level.visible, kept=kept, deeper=level.counts[2:])

    def apply(self, x: np.ndarray) -> np.ndarray:
        return _in_lanes(self.level.graph.product, x)

    def precondition(self, r: np.ndarray) -> np.ndarray:
        return _in_lanes(partial(self.level.solve, linear=True), r)

    def correct(self, r: np.ndarray, symmetric: bool) -> Correction:
        return Correction.of(r, _in_lanes(self.level.solve, r), self.rows.dot)


def _in_lanes(operation: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Each number of lanes is compiled apart, so there are only 1, 2 and `_LANES`."""
    if (count := x.shape[1]) in (1, 2, _LANES):
        return operation(np.ascontiguousarray(x))
    blocks = np.hsplit(np.pad(x, ((0, 0), (0, -count % _LANES))), -(-count // _LANES))
    return np.hstack([operation(np.ascontiguousarray(some)) for some in blocks])[:, :count].copy()
