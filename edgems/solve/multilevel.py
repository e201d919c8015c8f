"""The multilevel formulation: the constant or rigid motions of small pieces, level upon level."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from edgems.linalg.krylov import Correction
from edgems.multigrid.level import Level
from edgems.multigrid.nullspace import CONSTANTS, NearNullspace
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
        b, (cells, k) = operator.block_size, operator.space.dofmap.shape
        memory.require(self.comm, 2 * cells * (k // b) ** 2, "this problem", _CURE)  # all pairs
        self._assembler = assembler = GraphAssembler(operator)
        edge = _EDGE + 9 * (b * b - 1)
        self.bytes_needed = edge * assembler.edges + _DOF * operator.halo.size + _CELL * cells
        memory.require(self.comm, self.bytes_needed, "this problem", _CURE)

    @classmethod
    def objection(cls, operator: Operator, method: Method) -> str | None:
        space, cause = operator.space, operator.kind.objection
        if space.degree > 1 or space.block_size not in (1, space.dim):
            cause = f"the elements are {space.description}"
        elif operator.scaling.fields.number > 1:
            cause = "a has several fields"
        return cause and (
            f"{cause}: the multilevel formulation needs a real, symmetric, positive form of degree "
            "1, for a scalar or a displacement; use the skeleton formulation"
        )

    def update(self, changed: np.ndarray) -> Traits:
        self.__dict__.pop("level", None)  # or the old hierarchy would be held beside the new
        space, fixed, b = (
            self.operator.space,
            self.operator.nullspace.fixed,
            self.operator.block_size,
        )
        with self.clock("assembly"):
            graph = self._assembler.assemble(changed)
        with self.clock("levels"):
            x = np.ascontiguousarray(space.x[: len(fixed) : b])
            self.level = level = Level(
                graph, NearNullspace(x, space.period) if b > 1 else CONSTANTS
            ).hold()
        self.rows = Rows(self.comm, np.arange(len(fixed)), np.flatnonzero(fixed))
        kept = (allreduce(self.comm, [not changed.all()], MPI.LOR),)
        motions = b * (b + 1) // 2
        first, *deeper = (motions * count for count in level.counts[1:])
        stiffness = np.einsum("nii->ni", graph.diagonal()).ravel() if b > 1 else None
        return Traits(
            self.rows, first, level.visible, kept=kept, stiffness=stiffness, deeper=deeper
        )

    def apply(self, x: np.ndarray) -> np.ndarray:
        return _in_lanes(self.level.graph.product, x)

    def precondition(self, r: np.ndarray) -> np.ndarray:
        return self.rows.free(_in_lanes(partial(self.level.solve, linear=True), r))

    def correct(self, r: np.ndarray, symmetric: bool) -> Correction:
        return Correction.of(r, self.rows.free(_in_lanes(self.level.solve, r)), self.rows.dot)


def _in_lanes(operation: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Each number of lanes is compiled apart, so there are only 1, 2 and `_LANES`."""
    if (count := x.shape[1]) in (1, 2, _LANES):
        return operation(np.ascontiguousarray(x))
    blocks = np.hsplit(np.pad(x, ((0, 0), (0, -count % _LANES))), -(-count // _LANES))
    return np.hstack([operation(np.ascontiguousarray(some)) for some in blocks])[:, :count].copy()
