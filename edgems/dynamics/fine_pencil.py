"""The forms a and m on the fine mesh: their products, and solves with a + σ m. Collective."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.linalg.subspace import Pencil
from edgems.operator import Operator
from edgems.operator.matrix import Positive
from edgems.runtime.progress import Clock
from edgems.solve import answer
from edgems.solve.block import MOST_STEPS, Goal
from edgems.solve.choice import Options
from edgems.solve.engine import Engine

type EngineFor = Callable[[Operator, list[fem.DirichletBC]], Engine]


class FinePencil:
    """Vectors are real, in the user's units, and zero on the Dirichlet dofs.

    Attributes:
        operator: That of a alone.
        engine: It solves with a + `shift` m.
    """

    engine: Engine  # made by `use`

    def __init__(
        self, a: ufl.Form, m: ufl.Form, bcs: Sequence[fem.DirichletBC], periodic: str | None
    ) -> None:
        self.operator = operator = Operator(a, bcs, None, None, periodic=periodic)
        self.A, self.M = A, M = Positive(operator, a, "a"), Positive(operator, m, "m")
        A.assemble()
        M.assemble()
        held = np.flatnonzero(operator.dirichlet)

        def products(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            both = A.times(x := np.ascontiguousarray(x)), M.times(x)
            both[0][held] = both[1][held] = 0.0
            return both

        self.pencil = Pencil(operator.comm, ~operator.dirichlet, products)
        self.shift, self._m, self._periodic = np.nan, m, periodic
        self._factor = fem.Constant(operator.V.mesh, operator.scalar.type(1))
        self._shifted: Engine | None = None

    def use(self, shift: float, engine_for: EngineFor | None = None) -> None:
        """Solve with a + shift m from now on."""
        if shift == self.shift:
            return
        if self.operator.comm.allreduce(not self.is_unchanged()):
            raise InputError(
                "a, m or the mesh has changed on the way: start again with the new one"
            )
        operator, bcs = self.operator, self.operator.bcs
        engine_for = engine_for or (lambda operator, bcs: Engine(operator, bcs, Options(), Clock()))
        self.shift, self._factor.value = np.nan, shift
        if shift and self._shifted is None:
            form = operator.a + self._factor * self._m
            self._shifted = engine_for(
                Operator(form, bcs, None, None, periodic=self._periodic), bcs
            )
        self.engine = self._shifted if shift and self._shifted else engine_for(operator, bcs)
        self.engine.current()
        self.shift = shift

    def is_unchanged(self) -> bool:
        same = all(form.elements.packed.equals(form.elements.pack()) for form in (self.A, self.M))
        return not self.operator.space.moved() and same

    def solve(
        self,
        loads: np.ndarray,
        rtol: float,
        pointwise: bool = False,
        values: np.ndarray | None = None,
    ) -> tuple[np.ndarray, float]:
        """As `answer.solve_columns`."""
        goal = Goal(rtol, MOST_STEPS, pointwise, capped=False, polished=rtol > 0.1)
        return answer.solve_columns(self.engine, loads, goal, values)
