"""The multilevel formulation for a scalar that is convected."""

import numpy as np
from petsc4py import PETSc

from edgems.multigrid.transport import TransportLevel, assembled
from edgems.multiscale.formulation import Formulation, Method, Rows, Shot, Task, Traits
from edgems.operator import Operator
from edgems.operator.graph import GraphAssembler, leak_of, whole_portion
from edgems.operator.matrix import off_diagonal, summed_product
from edgems.runtime import memory
from edgems.runtime.progress import Clock
from edgems.solve.multilevel import CURE

_PAIR, _DOF = 20, 1000  # bytes at the peak: for a cell's pair of nodes, and with GMRES's directions


class TransportFormulation(Formulation):
    """Its rows are all the dofs. It keeps nothing of the cells that a change leaves alone.

    See `multigrid.transport`.
    """

    slack = 0.1
    _level: TransportLevel  # made by `update`

    def __init__(self, operator: Operator, method: Method, clock: Clock) -> None:
        super().__init__(operator, method, clock)
        cells, k = operator.space.dofmap.shape
        self.bytes_needed = _PAIR * cells * k * (k - 1) / 2 + _DOF * operator.halo.size
        memory.require(self.comm, self.bytes_needed, "this problem", CURE)

    @classmethod
    def objection(cls, operator: Operator, method: Method) -> str | None:
        if not operator.space.simple:
            cause = f"the elements are {operator.space.description}"
        elif operator.scalar.kind == "c":
            cause = "this dolfinx is complex"
        else:
            return None
        return (
            f"{operator.kind.objection}, and {cause}: the multilevel formulation takes convection "
            "only of a real scalar of degree 1; use the skeleton formulation"
        )

    def update(self, changed: np.ndarray) -> Traits:
        self.__dict__.pop("_level", None)  # or the old hierarchy would be held beside the new
        operator, halo = self.operator, self.operator.halo
        sums, fixed = operator.nullspace.sums, operator.nullspace.fixed
        self.rows = Rows(self.comm, np.arange(len(fixed)), np.flatnonzero(fixed))
        with self.clock("assembly"):
            self._local = local = off_diagonal(operator.elements, halo.size, symmetric=False)
            matrix = assembled(local, sums, halo)
            sizes = halo.reduce(abs(local).sum(axis=1)) + np.abs(matrix.getDiagonal().array_r)
            matrix.zeroRowsColumns((self.rows.fixed + halo.start).astype(PETSc.IntType))
            assembler = GraphAssembler(operator, whole_portion(operator.space))
            graph = assembler.assemble(np.ones_like(changed), leak_of(operator))
        with self.clock("levels"):
            self._level, self._loads = TransportLevel(matrix, graph), matrix.createVecLeft()
        first, *deeper = self._level.counts[1:] or [0]
        kept = np.array([False]), np.array([False])
        self._traits = Traits(self.rows, first, kept=kept, weights=sizes[:, None], deeper=deeper)
        return self._traits

    def touch_up(self, changed: np.ndarray) -> Traits:
        with self.clock("assembly"):
            self._local = off_diagonal(
                self.operator.elements, self.operator.halo.size, symmetric=False
            )
        return self._traits._replace(kept=(np.array([False]), np.array([True])))

    def apply(self, x: np.ndarray) -> np.ndarray:
        return summed_product(self._local, self.operator, x)

    def precondition(self, r: np.ndarray) -> np.ndarray:
        z = np.empty(r.shape)
        for column, out in zip(r.T, z.T, strict=True):
            self._loads.array[:] = column
            out[:] = self._level.solve(self._loads).array_r
        return self.rows.free(z)

    def one_shot(self, task: Task) -> Shot:
        task.warm_start(u := np.repeat(task.values, task.loads.shape[1], axis=1))
        return Shot(u + self.precondition(task.residual(u)))
