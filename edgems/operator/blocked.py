"""Element matrices on a vector-valued space, and their products, clean of rigid-body motions.

A stiff cell that moves as a whole would leave forces of rounding's size, which are large beside
those of its soft neighbours. So each cell's rigid motion is taken off u first.
"""

from collections.abc import Iterator

import numpy as np

from edgems.kernels import rows
from edgems.kernels.scalars import narrowed
from edgems.multigrid.nullspace import rotations
from edgems.operator.elements import Elements

_UNFELT = 1e-13  # a rotation's forces, over the sizes of their terms


class BlockedElements(Elements):
    """Its `product` is the whole of A u."""

    def _turns(
        self, cells: np.ndarray, matrices: np.ndarray, first: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's rotations about its first node, and whether its matrix ignores them.

        They move the components from ``first`` on, or else all, if there is one for each axis.
        """
        x = self.x.take(self.dofmap[cells, :: self.block_size], axis=0)
        if first is None and self.block_size != x.shape[2]:
            return np.empty((*matrices.shape[:2], 0)), np.zeros(len(cells), dtype=bool)
        offsets = x - x[:, :1]
        others = first or 0, self.block_size - x.shape[2] - (first or 0)
        turns = np.pad(rotations(offsets), [(0, 0), (0, 0), others, (0, 0)])
        turns = turns.reshape(*matrices.shape[:2], -1)
        # Far from the origin, the coordinates' own rounding leaves more.
        reach = np.abs(offsets).max(axis=(1, 2)) + 0.01 * np.abs(x[:, 0]).max(axis=1)
        sizes = np.abs(np.einsum("caa->c", matrices)) * reach
        return turns, np.abs(matrices @ turns).max(axis=(1, 2)) <= _UNFELT * sizes

    def _strained(self, cells: np.ndarray, matrices: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Cells × dofs × columns of u, less the motions that the matrices of ∇u do not feel."""
        nodes = u.reshape(len(u), -1, self.block_size, u.shape[2])
        u, (turns, unfelt) = (nodes - nodes[:, :1]).reshape(u.shape), self._turns(cells, matrices)
        if unfelt.any():
            across = turns.transpose(0, 2, 1)
            u -= turns @ (np.linalg.solve(across @ turns, across @ u) * unfelt[:, None, None])
        return u

    def _parts(self, cells: np.ndarray, diffusion: bool = False) -> list[np.ndarray]:
        """The cells' matrices of the terms in ∇u, and then of any in u."""
        if diffusion or self.sums is None:
            return [narrowed(self.matrices(cells, diffusion))]
        parts = self._without("trial"), self._without("slopes")
        return [narrowed(self._scaled(self._tabulate(cells, packed))) for packed in parts]

    def ignores_rotations(self, first: int | None = None) -> bool:
        """Whether the terms in ∇u do, on all of this rank's cells."""
        return all(self.each(lambda some: self._turns(some, self._parts(some)[0], first)[1].all()))

    def springs(self, u: np.ndarray, transposed: bool = False) -> np.ndarray:
        """|A| |u| for local dofs × columns, with only the terms of A in u itself."""
        total = np.zeros(u.shape)
        for some, (_, *others) in self.each(lambda some: (some, self._parts(some))):
            for sizes in map(np.abs, others):
                forces = (sizes.mT if transposed else sizes) @ np.abs(u[self.dofmap[some]])
                rows.add(total, self.dofmap[some].ravel(), forces.reshape(-1, u.shape[1]))
        return total

    def energy_chunks(
        self, values: np.ndarray, diffusion: bool = False, cells: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        def energies(some: np.ndarray) -> np.ndarray:
            slopes, *others = self._parts(some, diffusion)
            u = values[some] if values.ndim == 3 else values.take(self.dofmap[some], axis=0)
            terms = zip([slopes, *others], [self._strained(some, slopes, u), u], strict=False)
            total = np.sum([np.einsum("caj,caj->cj", w.conj(), A @ w) for A, w in terms], axis=0)
            return np.abs(total) if slopes.dtype.kind == "c" else total.real

        return self.each(energies, cells)

    def product(self, u: np.ndarray, slopes_too: bool = True) -> np.ndarray:
        result = np.zeros(u.shape, self.form.dtype)

        def forces_in(some: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
            (slopes, *others), dofs = self._parts(some), self.dofmap.take(some, axis=0)
            values = u.take(dofs, axis=0).astype(result.dtype, copy=False)
            forces = [A @ values for A in others]
            forces += [slopes @ self._strained(some, slopes, values)] if slopes_too else []
            return dofs.ravel(), forces

        for dofs, forces in self.each(forces_in):
            for force in forces:
                rows.add(result, dofs, force.reshape(len(dofs), -1))
        return result

    def row_sums_by_component(self, size: int) -> np.ndarray:
        ones = np.tile(np.eye(self.block_size), (size // self.block_size, 1))
        return self.product(ones, slopes_too=False)
