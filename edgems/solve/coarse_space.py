"""The coarse space Φ, and the Galerkin correction in it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from edgems.decomposition import Decomposition
from edgems.local.neighbourhood import Neighbourhood
from edgems.runtime import memory
from edgems.runtime.parallel import allreduce
from edgems.solve.coarse_factor import CoarseFactor
from edgems.solve.coarse_solver import CoarseSolver, Entries

# Dependence is judged on nodal values, not in energy: at contrast 1e8 the combinations that
# matter have 1e-8 of the energy of the functions that they are made from.
DEPENDENT = 1e-10


class CoarseSpace[Local: Neighbourhood](ABC):
    """Q = Φ (ΦᵀAΦ)⁻¹ Φᵀ on the rows of a decomposition. Collective, but for `add`.

    Every vertex has a block of `width` rows on its owner's rank; the rows past its number of
    functions are the identity's. So the pattern outlives a change of κ.

    Attributes:
        counts: The number of functions at every vertex. They are numbered in that order.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        width: int,
        solver_for: Callable[[int], CoarseSolver | CoarseFactor],
    ) -> None:
        self._decomposition, self._solver_for = decomposition, solver_for
        self.width, self.solver = width, solver_for(width)
        self.counts = self._own_counts = np.zeros(decomposition.numbering.vertices, dtype=np.int64)

    def add(self, local: Local, functions: np.ndarray) -> None:
        """Make an a-orthonormal basis of χ × ``functions`` this vertex's part of Φ."""
        self._own_counts[local.vertex] = self._add(local, functions)
        local.release()

    def factorise(self, changed: np.ndarray) -> None:
        """Form ΦᵀAΦ and factorise it, once the vertices in this mask have been added."""
        comm = self._decomposition.comm
        self.counts = allreduce(comm, self._own_counts)
        if (most := int(self.counts.max())) > self.width:  # a user's basis does not say before
            need = 8 * CoarseSolver.numbers_needed(self._decomposition, most) / comm.size
            memory.require(comm, need, "the coarse system", "use fewer functions or coarse cells")
            self.width, self.solver = most, self._solver_for(most)
        self.solver.factorise(self._entries(changed), self.counts[self._decomposition.vertices])

    def correct(self, residuals: np.ndarray, sweeps: int = 1) -> np.ndarray:
        """Q residuals. Each sweep after the first takes out more of the solver's shift."""
        halo, vertices = self._decomposition.halo, self._decomposition.vertices
        loads = np.zeros((len(vertices), self.width, residuals.shape[1]), residuals.dtype)
        self._restrict(np.ascontiguousarray(halo.gather(residuals)), loads)
        coefficients = self.solver.solve(loads)
        for _ in range(sweeps - 1):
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
