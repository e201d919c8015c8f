"""Solving a(u, v) = 0 under one set of Dirichlet conditions after another."""

from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.formulations.formulation import Settings
from edgems.operator import Operator
from edgems.operator.loads import Load
from edgems.runtime.progress import Clock
from edgems.solve import answer
from edgems.solve.block import Goal
from edgems.solve.defaults import choose_basis
from edgems.solve.engine import Engine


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
