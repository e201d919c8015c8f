"""The formulation as a PETSc preconditioner."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from edgems.exceptions import InputError
from edgems.runtime.calls import public_method
from edgems.solve.engine import Engine
from edgems.text import times


class Preconditioner:
    """The context of a PC of type "python". PETSc sets it up again when its matrix changes."""

    def __init__(self, engine: Engine, threads: int | None) -> None:
        self._engine, self._threads, self._scale = engine, threads, np.empty(0)

    def check(self, pc: PETSc.PC) -> None:
        """Refuse a matrix on another space, if the PC has one yet. Collective."""
        operator = self._engine.operator
        matrix = pc.getOperators()[1]
        if not matrix or matrix.getType() is None:
            return
        fits = matrix.getSizes() == ((operator.halo.owned, operator.space.size),) * 2
        if not operator.comm.allreduce(fits, op=MPI.LAND):
            raise InputError(
                f"the KSP's matrix is {times(matrix.getSize())}, and a has {operator.space.size:,} "
                "dofs: give it the matrix of a, shared among the ranks as a's space is"
            )

    @public_method
    def setUp(self, pc: PETSc.PC) -> None:
        self.check(pc)
        self._engine.current()
        diagonal = pc.getOperators()[1].getDiagonal()
        # Whatever the user's matrix has on its Dirichlet rows, they are solved exactly.
        self._scale = np.ones_like(diagonal.array_r)
        np.divide(1.0, diagonal.array_r, out=self._scale, where=self._engine.operator.dirichlet)
        diagonal.destroy()

    @public_method
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        engine, operator, r = self._engine, self._engine.operator, x.array_r
        stale = operator.comm.allreduce(engine.solver is None, op=MPI.LOR)
        solver = engine.current() if stale else engine.solver
        assert solver
        # A real, positive form takes a complex vector as two columns.
        columns = operator.scaling.of_loads(r[:, None].copy()).view(operator.dtype)
        loads, _, expand = solver.formulation.condense(np.asfortranarray(columns))
        u = expand(solver.formulation.precondition(solver.traits.rows.free(loads)))
        u = operator.scaling.to_user(np.ascontiguousarray(u)).view(r.dtype)[:, 0]
        y.array_w[:] = np.where(operator.dirichlet, self._scale * r, u)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if not self._engine.operator.kind.definite:
            raise InputError("for this form the preconditioner has no transpose: use GMRES")
        self.apply(pc, x, y)
