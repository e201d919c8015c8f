"""Between fine vectors and coefficients in V_off. Everything is collective."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import coo_array, csr_array

from edgems.kernels import rows, sparse
from edgems.linalg import davidson
from edgems.linalg.subspace import COLUMNS, Pencil
from edgems.multiscale.two_level import TwoLevel
from edgems.runtime.parallel import allreduce


class ReducedModel:
    """Coefficients are real, functions × columns, and whole on every rank.

    Bubbles are orthonormal in energy and orthogonal to all else, so their block of ΦᵀAΦ is I.
    """

    def __init__(self, formulation: TwoLevel) -> None:
        self.formulation, self.space, self.comm = formulation, formulation.space, formulation.comm

    @property
    def dim(self) -> int:
        return len(self.space.owners)

    @property
    def _own(self) -> np.ndarray:
        return self.space.owners == self.comm.rank

    def _whole(self, own: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return own
        whole = np.zeros((self.dim, own.shape[1]))
        whole[self._own] = own
        return allreduce(self.comm, whole)

    def _bubbles(self) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        boxes, bubbles = self.space.layout.boxes.mine, self.space.bubbles
        return (
            (box.dofs[: len(bubbles[b])], bubbles[b]) for b, box in boxes.items() if b in bubbles
        )

    def restrict(self, loads: np.ndarray) -> np.ndarray:
        """Φᵀ loads."""
        view = self.space.layout.boxes.halo.gather(np.ascontiguousarray(loads))
        inside = [values.T @ rows.take(view, dofs) for dofs, values in self._bubbles()]
        condensed = self.formulation.condense(np.array(loads, order="F")).loads
        return self._whole(np.concatenate([self.space.restrict(condensed), *inside]))

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """Φ coefficients, on the owned dofs."""
        own, halo = coefficients[self._own], self.space.layout.boxes.halo
        end = np.count_nonzero(self._own[: self.space.at_vertices])
        view = np.zeros((halo.size, own.shape[1]))
        u = self.formulation.expand(self.space.prolong(own[:end]))
        for dofs, values in self._bubbles():
            rows.add(view, dofs, values @ own[end : (end := end + values.shape[1])])
        return np.add(u, result := halo.reduce(view), out=result)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """(ΦᵀAΦ)⁻¹ loads."""
        return self._whole(self._solve_own(loads[self._own]))

    def _solve_own(self, loads: np.ndarray) -> np.ndarray:
        end, formulation = np.count_nonzero(self._own[: self.space.at_vertices]), self.formulation
        return np.concatenate([formulation.Q.solve(loads[:end], formulation.unshifts), loads[end:]])

    def matrix(self, numbers: np.ndarray, blocks: Iterable[np.ndarray], size: int) -> csr_array:
        """The sum of all ranks' blocks, one for each row of ``numbers``."""
        used = [some[some >= 0].astype(np.int32) for some in numbers]
        parts = [
            (
                block[: len(some), : len(some)].ravel(),
                some.repeat(len(some)),
                np.tile(some, len(some)),
            )
            for some, block in zip(used, blocks, strict=True)
        ]
        none = np.empty(0), *np.empty((2, 0), np.int32)
        values, i, j = map(np.concatenate, zip(none, *parts, strict=True))
        own = coo_array((values, (i, j)), shape=(size, size)).tocsr()
        first, *others = self.comm.allgather(own) if self.comm.size > 1 else [own]
        return sum(others, first)

    def lowest(self, mass: csr_array, count: int, rtol: float) -> tuple[np.ndarray, np.ndarray]:
        """The lowest Ritz pairs in the space, given the projected mass, and a few beyond them."""
        numbers, blocks, _ = self.formulation.Q.matrix
        stiffness, own = self.matrix(numbers, blocks, self.dim), self._own
        sums = [matrix.sum(axis=1) for matrix in (stiffness, mass)]
        # A product works from the row sums, so a sum of 1 on an empty row makes the bubbles' block.
        sums[0][self.space.at_vertices :] = 1.0

        def products(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x = self._whole(x)
            return sparse.product(stiffness, sums[0], x)[own], sparse.product(mass, sums[1], x)[own]

        pencil = Pencil(self.comm, np.ones(own.sum(), bool), products)
        found = davidson.lowest(pencil, self._solve_own, min(count, self.dim), rtol)
        return found.values, self._whole(found.subspace.combine(found.vectors))

    def in_blocks(self, coefficients: np.ndarray) -> Iterable[np.ndarray]:
        """`prolong`, for a few columns at a time."""
        blocks = np.array_split(coefficients, -(-coefficients.shape[1] // COLUMNS), axis=1)
        return map(self.prolong, blocks)
