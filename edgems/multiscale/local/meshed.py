"""A neighbourhood's Dirichlet, Neumann and Steklov problems on all of its fine dofs."""

import numpy as np
from scipy.sparse import csr_array

from edgems.kernels.dissection import Plans
from edgems.kernels.orthonormal import orthonormaliser
from edgems.kernels.sparse import SparseCholesky
from edgems.linalg.factor import sparse_cholesky
from edgems.multiscale.decomposition import Decomposition, Omega
from edgems.multiscale.local.neighbourhood import Neighbourhood
from edgems.operator import Operator


class MeshedNeighbourhood(Neighbourhood):
    """ω, with the ``matrices`` (a, then any masses) and ``loads`` of `forms.LocalForms`."""

    adds_v_i = True
    weights_mass = False

    def __init__(
        self,
        operator: Operator,
        decomposition: Decomposition,
        omega: Omega,
        chi: np.ndarray,
        matrices: list[csr_array],
        loads: np.ndarray,
        plans: Plans,
    ) -> None:
        super().__init__(operator, decomposition, omega, chi)
        (self._matrix, *self._masses), self._loads, self._plans = matrices, loads, plans
        self._factor = self._factorise(self._matrix, np.arange(len(self.dofs)) < self.inner)
        self._coupling = self._matrix[self.inner :].T

    def _factorise(self, matrix: csr_array, free: np.ndarray) -> SparseCholesky:
        x = self._decomposition.x.take(self.dofs, 0)
        return sparse_cholesky(matrix, free, x, self._plans)

    def release(self) -> None:
        super().release()
        del self._matrix, self._masses, self._loads

    def solve(self, loads: np.ndarray) -> np.ndarray:
        return self._factor.solve(loads)

    def couple(self, traces: np.ndarray) -> np.ndarray:
        return (self._coupling @ traces)[: self.inner]

    def normalised(self, support: np.ndarray, functions: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(self.dofs), functions.shape[1]))
        padded[support] = functions
        return functions @ orthonormaliser(padded.T @ (self._matrix @ padded))

    def _stiffness(self) -> csr_array:
        return self._matrix

    def _mass(self, weighted: bool) -> csr_array | None:
        return self._masses[2 + weighted] if len(self._masses) > 2 else None

    def neumann(self) -> np.ndarray:
        """vⁱ on all dofs: −∇·(κ∇vⁱ) = κ̃ / ∫κ̃ in ω, and −κ ∂vⁱ/∂n = 1 / |∂ω| on ∂ω.

        At a Dirichlet vertex it is zero on the Dirichlet part, and the rest carries the flux.
        Each connected piece of ω is balanced on its own.
        """
        from scipy.sparse.csgraph import connected_components  # slow to load

        free, matrix, (source, flux) = self.free, self._matrix, self._loads
        count, piece = connected_components(matrix, connection="strong")

        def unit(load: np.ndarray) -> np.ndarray:
            total = np.bincount(piece, load, count)[piece]
            return np.divide(load, total, out=np.zeros_like(load), where=total > 0)

        # Any constant will do, so a piece that nothing holds gets a spring at a stiff dof. Under a
        # balanced load the spring stays slack, and the matrix keeps its pattern and so its plan.
        diagonal, sprung = matrix.diagonal(), matrix.copy()
        hold = np.bincount(piece, np.where(free, matrix.sum(axis=1), diagonal), count)
        for loose in np.flatnonzero(hold < 1e-13 * np.bincount(piece, diagonal, count)):
            stiffness = np.where(piece == loose, diagonal, 0.0)
            dof = np.argmax(stiffness >= 0.51 * stiffness.max())
            row = slice(*matrix.indptr[dof : dof + 2])
            sprung.data[row][matrix.indices[row] == dof] *= 2
        v = (unit(source) - unit(flux * free))[:, None] * free[:, None]
        v[free] = self._factorise(sprung, free).solve(v[free])
        return v

    def _steklov(self, count: int, weighted: bool) -> tuple[np.ndarray, np.ndarray]:
        from edgems.multiscale.local.steklov import lowest_modes  # SLEPc loads only if it is needed

        free = np.flatnonzero(self.free)
        x, every = self._decomposition.x[self.dofs[free]], np.ones(len(free), dtype=bool)
        values, modes = lowest_modes(
            self._matrix[free][:, free],
            self._masses[weighted][free][:, free],
            count,
            lambda matrix: sparse_cholesky(matrix, every, x, self._plans).solve,
        )
        traces = np.zeros((len(self.boundary), len(values)))
        traces[self.free_boundary] = modes[self.inner :]
        return values, traces
