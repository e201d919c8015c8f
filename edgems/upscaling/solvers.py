"""Two ways to solve a(u, v) = 0 under one set of Dirichlet conditions after another."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from edgems.exceptions import InputError
from edgems.formulations.formulation import Settings
from edgems.linalg.factor import CHOLESKY
from edgems.operator import Operator
from edgems.operator.kind import find_kind
from edgems.operator.loads import Load
from edgems.runtime import memory, petsc
from edgems.runtime.progress import Clock
from edgems.runtime.threads import one_thread
from edgems.solve import answer
from edgems.solve.block import Goal
from edgems.solve.defaults import choose_basis
from edgems.solve.engine import Engine

_PREFIX = "edgems_blocks_"


class Flow(NamedTuple):
    u: np.ndarray  # with its ghosts
    error: float  # its estimated energy
    iterations: int


class Multiscale:
    """The default solver of `MultiscaleProblem`. Collective."""

    def __init__(self, operator: Operator) -> None:
        basis, owned = choose_basis(None, operator.space.dim, True), operator.halo.owned
        self._engine = Engine(operator, [], None, Settings(None, basis, iterates=True), Clock())
        self._data, self._load = fem.Function(operator.V), Load(operator, np.zeros(owned), False)
        self._guesses: list[np.ndarray] = []

    def solve(self, held: np.ndarray, values: np.ndarray, rtol: float) -> Flow:
        engine, self._data.x.array[:] = self._engine, values
        engine.bcs = [fem.dirichletbc(self._data, np.flatnonzero(held).astype(np.int32))]
        guesses = [self._data.x.array[: engine.operator.halo.owned], *self._guesses]
        [u], found = answer.solve(engine, [self._load], Goal(rtol, 200), guesses)
        if found.scaling.fields.signs[0] < 0:
            raise InputError("κ is negative everywhere: it must be positive in every direction")
        self._guesses = [found.guess()]
        return Flow(u.x.array.real, found.estimate**2 * abs(found.energy), found.iterations)


class Direct:
    """The same for a mesh of small parts, most of whose dofs are held.

    Condensation would keep a dense matrix on those. A plain factor has no fill to speak of.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator, self._held, self._ksp = operator, np.empty(0, dtype=bool), PETSc.KSP()
        need = (1000 if operator.space.dim == 2 else 3000) * operator.halo.size
        memory.require(operator.comm, need, "solving the blocks", "take a part with --crop")
        every = np.ones(operator.elements.count, dtype=bool)
        find_kind(operator.space, operator.elements, True, every, operator.kind)  # refuses a bad κ
        self._matrix = fem_petsc.assemble_matrix(operator.elements.form)
        self._matrix.assemble()
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)

    def _factorise(self, free: np.ndarray) -> None:
        start = self.operator.halo.start
        rows = PETSc.IS().createGeneral((free + start).astype(PETSc.IntType), self._matrix.comm)
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setOperators(self._matrix.createSubMatrix(rows, rows))
        options = CHOLESKY.petsc_options(2)  # whose ordering is the quick one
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
