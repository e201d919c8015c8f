"""The coarse space of the sharp partition, in which each skeleton dof belongs to one vertex."""

from collections.abc import Callable

import numpy as np

from edgems.decomposition import Decomposition
from edgems.formulations.coarse.petsc_solver import Entries
from edgems.formulations.coarse.space import DEPENDENT, CoarseSolver, CoarseSpace
from edgems.kernels import disjoint, rows
from edgems.kernels.orthonormal import independent_columns, orthonormaliser
from edgems.linalg.factor import Schur
from edgems.local.cross import Cross


class SharpSpace(CoarseSpace[Cross]):
    """Φ is block diagonal, by the ``vertex`` of each row, so ΦᴴSΦ is summed box by box.

    A form that is not definite has no energy, so the ``sizes`` of its rows normalise Φ instead.
    """

    def __init__(
        self,
        layout: Decomposition,
        width: int,
        solver_for: Callable[[int], CoarseSolver],
        vertex: np.ndarray,
        schur: dict[int, Schur],
        sizes: np.ndarray | None,
        dtype: np.dtype,
    ) -> None:
        super().__init__(layout, width, solver_for)
        self._vertex, self._schur, self._sizes = vertex, schur, sizes
        self._functions = np.zeros((layout.halo.size, width), dtype)
        self._corners = layout.hats.corners(np.array(list(schur), dtype=np.int64))
        self._matrices = self._place = np.empty(0)

    def forget(self, vertices: np.ndarray) -> None:
        """Zero Φ on the fixed rows, which may have moved. `add` overwrites the rest."""
        layout = self._decomposition
        place = np.full(layout.numbering.vertices, -1, dtype=np.int32)
        place[layout.vertices] = np.arange(len(layout.vertices))
        self._place = np.where(layout.fixed, np.int32(-1), place[self._vertex])
        self._functions[layout.fixed] = 0.0

    def _widen(self, width: int) -> None:
        if (more := width - self._functions.shape[1]) > 0:
            self._functions = np.pad(self._functions, ((0, 0), (0, more)))

    def _add(self, local: Cross, functions: np.ndarray) -> int:
        own = np.flatnonzero(local.chi)
        functions = independent_columns(rows.take(functions, own), DEPENDENT)
        if self._sizes is None:
            functions = functions @ orthonormaliser(local.gram(own, functions))
        else:
            functions /= np.sqrt(self._sizes[local.inner_dofs[own]] @ np.abs(functions) ** 2)
        dofs, count = local.inner_dofs.take(own), functions.shape[1]
        self._widen(count)
        self._functions[dofs, :count], self._functions[dofs, count:] = functions, 0.0
        return count

    def _entries(self, changed: np.ndarray) -> Entries:
        self._widen(self.width)
        halo, functions = self._decomposition.halo, self._functions
        if halo.shared:
            functions = halo.gather(halo.reduce(functions.copy()))
        stale = (changed[self._corners] & (self._corners >= 0)).any(axis=1)
        shape = len(stale), *[self._corners.shape[1] * self.width] * 2
        if self._matrices.shape != shape:
            self._matrices, stale[:] = np.empty(shape, functions.dtype), True
        for i, (box, S) in enumerate(self._schur.items()):
            if stale[i]:
                dofs = self._decomposition.box_dofs[box]
                groups = disjoint.groups_of(dofs, self._vertex, self._corners[i])
                S.project(rows.take(functions, dofs), groups, self._matrices[i])
        return [(self._corners, self._corners, self._matrices)]

    def _restrict(self, view: np.ndarray, loads: np.ndarray) -> None:
        disjoint.restrict(self._functions, self._place, view.conj(), loads)
        np.conjugate(loads, out=loads)

    def _prolong(self, coefficients: np.ndarray, view: np.ndarray) -> None:
        disjoint.prolong(self._functions, self._place, coefficients, view)
