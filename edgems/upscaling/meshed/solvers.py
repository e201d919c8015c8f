"""Solving a(u, v) = 0 under one loading after another, with one set-up where they allow it."""

from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.operator import Operator
from edgems.operator.loads import Load
from edgems.runtime.parallel import allreduce
from edgems.runtime.progress import Clock
from edgems.solve import answer
from edgems.solve.block import MOST_STEPS, Goal
from edgems.solve.choice import Options
from edgems.solve.engine import Engine


class LoadedField(NamedTuple):
    u: fem.Function
    energies: np.ndarray  # by owned cell
    error: float  # its estimated energy
    iterations: int


class CellSolver:
    """The default solver of `MultiscaleProblem`. Collective.

    For periodic or mirrored sides it solves for what is to be ``added`` to the given field.
    """

    def __init__(self, operator: Operator, added: bool) -> None:
        self._engine, self._added = Engine(operator, [], Options(), Clock()), added
        self._even = fem.Function(operator.V)
        load = -ufl.action(operator.a, self._even) if added else np.zeros(operator.halo.size)
        self._load = Load(operator, load, False)
        self._guesses: list[np.ndarray] = []

    def _conditions(self, dofs: np.ndarray) -> list[fem.DirichletBC]:
        V, size = self._engine.operator.V, self._engine.operator.block_size
        if not self._added:
            return [fem.dirichletbc(self._even, dofs[::size] // size)]
        zero, spaces = self._even.dtype.type(0), map(V.sub, range(size)) if size > 1 else [V]
        return [fem.dirichletbc(zero, dofs[dofs % size == a], W) for a, W in enumerate(spaces)]

    def solve(
        self, held: np.ndarray, even: np.ndarray, idle: np.ndarray, rtol: float
    ) -> LoadedField:
        """For masks of the dofs, and a field of ``even`` slope. It is zero at the ``idle`` ones."""
        engine, operator = self._engine, self._engine.operator
        in_V, base = operator.space.in_V, even if self._added else 0.0
        self._even.x.array[in_V] = even
        engine.bcs = self._conditions(np.sort(np.arange(len(held), dtype=np.int32)[in_V][held]))
        guesses = [] if self._added else [even[: operator.halo.owned], *self._guesses]

        def energies(w: np.ndarray) -> np.ndarray:
            values = (operator.halo.gather(w[:, 0].real.copy()) + base) * ~idle
            return np.maximum(operator.elements.energies(values[:, None]), 0.0)

        def total(w: np.ndarray) -> np.ndarray:
            return allreduce(operator.comm, energies(w).sum(axis=0))

        goal = Goal(rtol, MOST_STEPS, energy_of=total if self._added else None)
        [u], found = answer.solve(engine, [self._load], goal, guesses)
        if found.scaling.fields.signs[0] < 0:
            raise InputError("κ is negative everywhere: it must be positive in every direction")
        self._guesses, by_cell = [found.guess()], energies(found.guess()[:, None])[:, 0]
        u.x.array[in_V] = (u.x.array.real[in_V] + base) * ~idle
        scale = min(abs(found.energy), operator.comm.allreduce(by_cell.sum()))
        return LoadedField(u, by_cell, found.estimate**2 * scale, found.iterations)
