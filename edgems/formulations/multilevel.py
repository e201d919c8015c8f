"""The multilevel formulation: the constant on each small connected piece, level upon level."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from edgems.formulations.formulation import Condensed, Rows, Shot, Task, Traits
from edgems.linalg.krylov import Correction, ratio
from edgems.linalg.level import BLINDNESS, Level
from edgems.operator import Operator
from edgems.operator.graph import GraphAssembler
from edgems.runtime import memory
from edgems.runtime.parallel import allreduce
from edgems.runtime.progress import Clock

_EDGE, _DOF, _CELL = 32, 140, 14  # bytes at the peak, which comes as the first pieces are made
_CURE = "use a coarser mesh, or more machines"


def objection(operator: Operator) -> str | None:
    """Why it cannot serve this operator, if it cannot."""
    if operator.space.simple:
        return operator.kind.objection
    return f"the elements are {operator.space.description}"


class MultilevelFormulation:
    """Its rows are all the dofs, and it stores nothing dense. See `linalg.level`."""

    level: Level  # made by `update`

    def __init__(self, operator: Operator, clock: Clock) -> None:
        self.operator, self._clock = operator, clock
        cells, k = operator.space.dofmap.shape
        memory.require(operator.comm, 2 * cells * k * (k - 1), "this problem", _CURE)  # all pairs
        self._assembler = GraphAssembler(operator)
        self.bytes_needed = (
            _EDGE * self._assembler.edges + _DOF * operator.halo.size + _CELL * cells
        )
        memory.require(operator.comm, self.bytes_needed, "this problem", _CURE)

    def update(self, changed: np.ndarray) -> Traits:
        comm, fixed = self.operator.comm, self.operator.nullspace.fixed
        self.__dict__.pop("level", None)  # lest both hierarchies be held at once
        for phase in ("condensation", "basis", "coarse"):  # programs look these up in `seconds`
            self._clock.seconds.setdefault(phase, 0.0)
        with self._clock("assembly"):
            graph = self._assembler.assemble(changed)
        with self._clock("levels"):
            self.level = level = Level(graph)
            level.hold()
        self._rows = Rows(comm, np.arange(len(fixed)), np.flatnonzero(fixed))
        kept = allreduce(comm, [not changed.all()], MPI.LOR)
        return Traits(
            rows=self._rows,
            regions=None,
            kept=(kept, kept),
            coarse_dofs=level.sizes[1],
            spectral_gap=None,
            prefers_unsymmetric=False,
            blindness=BLINDNESS * level.strain**0.5,
            takes_any_load=True,
            deeper=level.sizes[2:],
        )

    def condense(self, loads: np.ndarray) -> Condensed:
        return Condensed(np.ascontiguousarray(loads), np.zeros(loads.shape[1]), np.copy)

    def apply(self, x: np.ndarray) -> np.ndarray:
        return _by_column(self.level.graph.product, x)

    def precondition(self, r: np.ndarray) -> np.ndarray:
        return _by_column(partial(self.level.solve, linear=True), r)

    def one_shot(self, task: Task) -> Shot:
        """One cycle, which gives the iteration a size to aim by."""
        u = np.repeat(task.values, task.loads.shape[1], axis=1)
        task.warm_start(u)
        z = _by_column(self.level.solve, r := task.residual(u))
        u += ratio(self._rows.dot(r, z), self._rows.dot(z, self.apply(z))) * z
        return Shot(u)

    def correct(self, r: np.ndarray, symmetric: bool) -> Correction:
        """A cycle, whose estimate is η² = rᵀBr."""
        z = _by_column(self.level.solve, r)
        return Correction(r, np.abs(self._rows.dot(r, z)), np.empty((0, r.shape[1])), lambda: z)

    def unseen(self, r: np.ndarray) -> np.ndarray:
        return np.zeros(r.shape[1])

    def flows(self, r: np.ndarray) -> None:
        return None


def _by_column(operation: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    found = [operation(np.ascontiguousarray(column)) for column in x.T]
    return found[0][:, None] if len(found) == 1 else np.column_stack(found)
