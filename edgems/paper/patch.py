"""A neighbourhood's Dirichlet, Neumann and Steklov problems on all of its fine dofs."""

import numpy as np
from scipy.sparse import block_diag, csr_array
from scipy.sparse.csgraph import connected_components

from edgems.coarse.cover import Cover
from edgems.coarse.neighbourhood import Neighbourhood
from edgems.coarse.sites import Site
from edgems.linalg.dissection import Plans
from edgems.linalg.sparse import SparseCholesky
from edgems.paper.submeshes import Piece, join


class Patch(Neighbourhood):
    """ω, with the matrix of the user's form on its submesh."""

    load_functions = 1
    weights_mass = False

    def __init__(self, cover: Cover, site: Site, plans: Plans) -> None:
        super().__init__(cover, site)
        self._plans = plans
        self.parity = int((site.position % 2) @ 2 ** np.arange(len(site.position)))

    def receive(self, pieces: list[Piece], chi: np.ndarray) -> None:
        """Take the matrix and ∫κ̃v from the submesh, and χ from `partition_of_unity`."""
        place = self._cover.scratch
        place[self.dofs] = np.arange(len(self.dofs))
        places = [place[self._cover.halo.to_local(piece.dofs)] for piece in pieces]
        place[self.dofs] = -1
        self._matrix, self._weight = join(pieces, places, len(self.dofs))
        self.chi = chi[self.inner_dofs, self.parity]

    def _cholesky(self, matrix: csr_array, free: np.ndarray) -> SparseCholesky:
        return SparseCholesky(matrix, free, self._cover.x.take(self.dofs, 0), self._plans)

    def factorise(self) -> None:
        self._factor = self._cholesky(self._matrix, np.arange(len(self.dofs)) < self.inner)
        self._coupling = self._matrix[self.inner :].T

    def release(self) -> None:
        del self._matrix, self._weight

    def solve(self, loads: np.ndarray) -> np.ndarray:
        return self._factor.solve(loads)

    def couple(self, traces: np.ndarray) -> np.ndarray:
        return (self._coupling @ traces)[: self.inner]

    def times(self, functions: np.ndarray) -> np.ndarray:
        return self._matrix[: self.inner].T @ functions

    @property
    def _free(self) -> np.ndarray:
        return np.concatenate([np.ones(self.inner, dtype=bool), self.free_boundary])

    def loads(self) -> np.ndarray:
        """vⁱ: −∇·(κ∇vⁱ) = κ̃ / ∫κ̃ in ω, and −κ ∂vⁱ/∂n = 1 / |∂ω| on ∂ω.

        At a Dirichlet vertex it is zero on the Dirichlet part, and the rest carries the flux.
        Each connected piece of ω is balanced on its own.
        """
        free, matrix = self._free, self._matrix
        flux = np.pad(self.mass(weighted=False).sum(axis=1), (self.inner, 0)) * free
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
        v = np.zeros((len(free), 1))
        v[free] = self._cholesky(sprung, free).solve((unit(self._weight) - unit(flux))[free, None])
        return v[: self.inner]

    def steklov(self, count: int, weighted: bool) -> tuple[np.ndarray, np.ndarray]:
        from edgems.paper.steklov import lowest_modes  # SLEPc loads only if it is needed

        free = np.flatnonzero(self._free)
        mass = block_diag([csr_array((self.inner,) * 2), self.mass(weighted)], format="csr")
        x, every = self._cover.x[self.dofs[free]], np.ones(len(free), dtype=bool)
        values, modes = lowest_modes(
            self._matrix[free][:, free],
            mass[free][:, free],
            count,
            lambda matrix: SparseCholesky(matrix, every, x, self._plans).solve,
        )
        traces = np.zeros((len(self.boundary), len(values)))
        traces[self.free_boundary] = modes[self.inner :]
        return values, traces
