"""Step 4 of both algorithms: the Galerkin solve in V_off."""

from collections.abc import Callable, Iterable

import numpy as np

from edgems.linalg.factor import Factorisation
from edgems.multiscale.coarse.frontal_solver import FrontalSolver
from edgems.multiscale.coarse.petsc_solver import CoarseMatrix, PetscSolver, numbers_needed
from edgems.multiscale.formulation import CoarseOptions
from edgems.multiscale.space import OfflineSpace
from edgems.runtime import memory

_MOST_RANKS = 4  # that each factorise the whole coarse matrix,
_MOST_SHARED = 2e7  # and the most numbers in that factor


class Galerkin:
    """Q = Φ (ΦᴴAΦ)⁻¹ Φᴴ on the rows of a decomposition, which no bubble reaches. Collective.

    Our own solver serves ``independent`` functions on a few ranks, unless the user steers PETSc's.
    ``width`` is the number of functions that a vertex is expected to have.
    """

    def __init__(
        self, space: OfflineSpace, kernels: Factorisation, steering: CoarseOptions, width: int,
        independent: bool,
    ) -> None:  # fmt: skip
        self.space, self._width, ranks = space, width, space.layout.comm.size
        few = ranks <= _MOST_RANKS and numbers_needed(space.layout, width) <= _MOST_SHARED
        self.solver: FrontalSolver | PetscSolver
        if independent and not steering.given() and (ranks == 1 or few):
            self.solver = FrontalSolver(space.layout, kernels)
        else:
            self.solver = PetscSolver(space.layout, kernels, steering)
        self._blocks = np.empty((len(space.layout.boxes.mine), 0, 0), space.dtype)

    def factorise(
        self,
        project: Callable[[np.ndarray], Iterable[np.ndarray]],
        changed: np.ndarray | bool = False,
    ) -> None:
        """``project`` gives ΦᴴAΦ in a mask of boxes: those with new functions, or ``changed``."""
        space, layout = self.space, self.space.layout
        stale, numbers = space.settle() | changed, space.numbers(bubbles=False)
        owners = space.owners[: space.at_vertices]
        if (mean := len(owners) / (layout.vertex_owner >= 0).sum()) > self._width:
            need = 8 * numbers_needed(layout, mean) / layout.comm.size
            memory.require(layout.comm, need, "the coarse system", "use fewer functions or cells")
        if (more := numbers.shape[1] - self._blocks.shape[1]) > 0:
            self._blocks = np.pad(self._blocks, ((0, 0), (0, more), (0, more)))
        for i, block in zip(
            np.flatnonzero(stale[list(layout.boxes.mine)]), project(stale), strict=True
        ):
            self._blocks[i, : len(block), : len(block)] = block
        numbers = np.pad(numbers, ((0, 0), (0, max(0, -more))), constant_values=-1)
        self.matrix = CoarseMatrix(numbers, self._blocks, owners)
        if len(owners):
            self.solver.factorise(self.matrix)

    def correct(self, residuals: np.ndarray, unshifts: int = 0) -> np.ndarray:
        """Q residuals. ``unshifts`` more solves remove the bias of the diagonal shift."""
        return self.space.prolong(self.solve(self.space.restrict(residuals), unshifts))

    def solve(self, loads: np.ndarray, unshifts: int) -> np.ndarray:
        """The coefficients, for loads on this rank's functions."""
        if not len(self.matrix.owners):
            return loads
        coefficients = self.solver.solve(loads)
        for _ in range(unshifts if self.solver.shift else 0):
            coefficients = self.solver.solve(loads + self.solver.shift * coefficients)
        return coefficients
