"""The coarse space Φ, and the Galerkin correction in it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np

from edgems.decomposition import Decomposition
from edgems.formulations.coarse.frontal_solver import FrontalSolver
from edgems.formulations.coarse.petsc_solver import (
    CoarseMatrix,
    Entries,
    PetscSolver,
    numbers_needed,
    steering,
)
from edgems.formulations.formulation import Settings
from edgems.linalg.factor import Factor, Factorisation
from edgems.local.neighbourhood import Neighbourhood
from edgems.runtime import memory
from edgems.runtime.parallel import allreduce

_MOST_RANKS = 4  # that each factorise the whole coarse matrix,
_MOST_SHARED = 2e7  # and the most numbers in that factor
# Dependence is judged on nodal values, not in energy: at contrast 1e8 the combinations that
# matter have 1e-8 of the energy of the functions that they are made from.
DEPENDENT = 1e-10


class CoarseSolver(Factor[CoarseMatrix], Protocol):
    """It solves for this rank's vertices × width × columns, with `shift` added to the diagonal."""

    shift: float


def choose_solver(
    layout: Decomposition, method: Factorisation, settings: Settings, sharp: bool, width: int
) -> CoarseSolver:
    """Our own for a sharp partition on a few ranks, unless the user steers PETSc's."""
    ranks, size = layout.comm.size, numbers_needed(layout, width)
    if (
        sharp
        and not steering(settings)
        and (ranks == 1 or (ranks <= _MOST_RANKS and size <= _MOST_SHARED))
    ):
        return FrontalSolver(layout, method, width)
    return PetscSolver(layout, method, settings, width)


class CoarseSpace[Local: Neighbourhood](ABC):
    """Q = Φ (ΦᵀAΦ)⁻¹ Φᵀ on the rows of a decomposition. Collective, but for `add`.

    Every vertex has a block of `width` rows on its owner's rank; the rows past its number of
    functions are the identity's. So the pattern outlives a change of κ.

    Attributes:
        counts: The number of functions at every vertex. They are numbered in that order.
    """

    def __init__(
        self, decomposition: Decomposition, width: int, solver_for: Callable[[int], CoarseSolver]
    ) -> None:
        self._decomposition, self._solver_for = decomposition, solver_for
        self.width, self.solver = width, solver_for(width)
        self.counts = self._own_counts = np.zeros(decomposition.numbering.vertices, dtype=np.int64)

    @abstractmethod
    def forget(self, vertices: np.ndarray) -> None:
        """Prepare for the vertices in this mask to be added again."""

    def add(self, local: Local, functions: np.ndarray) -> None:
        """Make an a-orthonormal basis of χ × ``functions`` this vertex's part of Φ."""
        self._own_counts[local.vertex] = self._add(local, functions)
        local.release()

    def factorise(self, changed: np.ndarray) -> None:
        """Form ΦᵀAΦ and factorise it, once the vertices in this mask have been added."""
        comm = self._decomposition.comm
        self.counts = allreduce(comm, self._own_counts)
        if (most := int(self.counts.max())) > self.width:  # a user's basis does not say before
            need = 8 * numbers_needed(self._decomposition, most) / comm.size
            memory.require(comm, need, "the coarse system", "use fewer functions or coarse cells")
            self.width, self.solver = most, self._solver_for(most)
        own = self.counts[self._decomposition.vertices]
        self.solver.factorise(CoarseMatrix(self._entries(changed), own))

    def correct(self, residuals: np.ndarray, unshifts: int = 0) -> np.ndarray:
        """Q residuals. Each of so many further solves takes out most of the shift's bias."""
        halo, vertices = self._decomposition.halo, self._decomposition.vertices
        loads = np.zeros((len(vertices), self.width, residuals.shape[1]), residuals.dtype)
        self._restrict(np.ascontiguousarray(halo.gather(residuals)), loads)
        coefficients = self.solver.solve(loads)
        for _ in range(unshifts if self.solver.shift else 0):
            coefficients = self.solver.solve(loads + self.solver.shift * coefficients)
        return self.prolong(coefficients)

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """Φ coefficients, for this rank's vertices × width × columns."""
        halo = self._decomposition.halo
        view = np.zeros((halo.size, coefficients.shape[2]), coefficients.dtype)
        self._prolong(np.ascontiguousarray(coefficients), view)
        return halo.reduce(view)

    @abstractmethod
    def _add(self, local: Local, functions: np.ndarray) -> int:
        """Returns the number of functions kept."""

    @abstractmethod
    def _entries(self, changed: np.ndarray) -> Entries:
        """This rank's part of ΦᵀAΦ."""

    @abstractmethod
    def _restrict(self, view: np.ndarray, loads: np.ndarray) -> None: ...

    @abstractmethod
    def _prolong(self, coefficients: np.ndarray, view: np.ndarray) -> None: ...
