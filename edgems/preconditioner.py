"""The two-level method as a PETSc preconditioner."""

from mpi4py import MPI  # noqa: F401  (PETSc needs libmpi loaded)

import numpy as np
from petsc4py import PETSc

from edgems.engine import Engine
from edgems.runtime.threads import one_thread


class Preconditioner:
    """The context of a PC of type "python". PETSc sets it up again when its matrix changes."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def setUp(self, pc: PETSc.PC) -> None:
        self._method = self._engine.current()
        diagonal = pc.getOperators()[1].getDiagonal()
        # Whatever the user's matrix has on its Dirichlet rows, they are solved exactly.
        self._scale = np.ones(diagonal.local_size)
        np.divide(1.0, diagonal.array_r, out=self._scale, where=self._method.fine.dirichlet)
        diagonal.destroy()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with one_thread():
            y.array_w[:] = self._scale * self._method.precondition(x.array_r)

    applyTranspose = apply
