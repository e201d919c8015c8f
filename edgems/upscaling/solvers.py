"""Two ways to solve a(u, v) = 0 under one set of Dirichlet conditions after another."""

import warnings
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from edgems.exceptions import ConvergenceWarning, InputError
from edgems.operator import Operator
from edgems.problem import MultiscaleProblem, engine_of
from edgems.runtime import memory, petsc
from edgems.runtime.threads import one_thread

_PREFIX = "edgems_blocks_"


class Flow(NamedTuple):
    u: np.ndarray  # with its ghosts
    error: float  # its estimated energy
    iterations: int


class Multiscale:
    """Keeps the condensation, and every neighbourhood whose conditions stay. Collective."""

    def __init__(self, a: ufl.Form) -> None:
        self._data = fem.Function(a.arguments()[0].ufl_function_space())
        self._problem = MultiscaleProblem(a, np.zeros_like(self._data.x.array))
        self.operator = engine_of(self._problem).operator

    def prepare(self, spare: np.ndarray) -> None:
        """``spare`` masks all the dofs that will be held."""
        engine = engine_of(self._problem)
        engine.settings = engine.settings._replace(spare=spare[: self.operator.halo.owned])

    def solve(self, held: np.ndarray, values: np.ndarray, rtol: float) -> Flow:
        problem, self._data.x.array[:] = self._problem, values
        problem.bcs = [fem.dirichletbc(self._data, np.flatnonzero(held).astype(np.int32))]
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            u = problem.solve(rtol=rtol).x.array.real
        if self.operator.scaling.fields.signs[0] < 0:
            raise InputError("κ is negative everywhere: it must be positive in every direction")
        error = (problem.estimate or 0.0) ** 2 * abs(problem.energy or 0.0)
        return Flow(u, error, problem.iterations or 0)


class Direct:
    """The same for a mesh of small parts, most of whose dofs are held.

    Condensation would keep a dense matrix on those. A plain factor has no fill to speak of.
    """

    def __init__(self, a: ufl.Form) -> None:
        self.operator = Operator(a, [], None, None)
        self._held = np.empty(0, dtype=bool)

    def prepare(self, spare: np.ndarray) -> None:
        operator = self.operator
        need = (1000 if operator.space.dim == 2 else 3000) * operator.halo.size
        memory.require(operator.comm, need, "solving the blocks", "take a part with --crop")
        operator.check_cells()
        self._matrix = fem_petsc.assemble_matrix(operator.elements.form)
        self._matrix.assemble()
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)

    def _factorise(self, free: np.ndarray) -> None:
        start = self.operator.halo.start
        rows = PETSc.IS().createGeneral((free + start).astype(PETSc.IntType), self._matrix.comm)
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setOperators(self._matrix.createSubMatrix(rows, rows))
        options = self.operator.factorisation.petsc_options(2)  # whose ordering is the quick one
        with petsc.options(_PREFIX, options):
            self._ksp.setFromOptions()
            self._ksp.setUp()

    def solve(self, held: np.ndarray, values: np.ndarray, rtol: float) -> Flow:
        """Each step after the first measures the last one's rounding, and takes it out."""
        operator, halo, comm = self.operator, self.operator.halo, self.operator.comm
        free, u = np.flatnonzero(~held[: halo.owned]), values[: halo.owned, None].copy()
        errors: list[float] = []
        if not comm.allreduce(len(free)):
            return Flow(values, 0.0, 0)
        with one_thread():
            if comm.allreduce(not np.array_equal(held, self._held), op=MPI.LOR):
                self._factorise(free)
                self._held = held
            step, residual = self._ksp.getOperators()[0].createVecs()
            while len(errors) < 2 or (1e-22 * errors[0] < errors[-1] < 0.1 * errors[-2]):
                residual.array[:] = -halo.reduce(operator.elements.product(halo.gather(u)))[free, 0]
                self._ksp.solve(residual, step)
                petsc.check_converged(self._ksp, "the blocks' solve", "lower the contrast")
                u[free, 0] += step.array_r.real
                errors.append(abs(step.dot(residual)))
        return Flow(halo.gather(u[:, 0]), errors[-1], 0)
