"""The coarse space of the sharp partition, in which each skeleton dof belongs to one vertex."""

from typing import Any

import numpy as np

from edgems.kernels import disjoint, packed, rows
from edgems.kernels.orthonormal import independent_columns, orthonormaliser
from edgems.local.condensed import CondensedNeighbourhood
from edgems.solve.coarse_solver import Entries
from edgems.solve.coarse_space import DEPENDENT, CoarseSpace


class SharpSpace(CoarseSpace[CondensedNeighbourhood]):
    """Φ is block diagonal, by the ``vertex`` of each row, so ΦᵀSΦ is summed box by box."""

    def __init__(self, vertex: np.ndarray, schur: dict[int, Any], *more: Any) -> None:
        super().__init__(*more)
        decomposition = self._decomposition
        self._vertex, self._schur = vertex, schur
        self._functions = np.zeros((decomposition.halo.size, self.width))
        self.follow_fixed()
        self._corners = decomposition.hats.corners(np.array(list(schur), dtype=np.int64))
        self._matrices = np.empty(0)

    def follow_fixed(self) -> None:
        """Keep the functions off the decomposition's fixed rows."""
        layout = self._decomposition
        place = np.full(layout.numbering.vertices, -1, dtype=np.int32)
        place[layout.vertices] = np.arange(len(layout.vertices))
        self._place = np.where(layout.fixed, np.int32(-1), place[self._vertex])
        self._functions[layout.fixed] = 0.0

    def _widen(self, width: int) -> None:
        if (more := width - self._functions.shape[1]) > 0:
            self._functions = np.pad(self._functions, ((0, 0), (0, more)))

    def _add(self, local: CondensedNeighbourhood, functions: np.ndarray) -> int:
        own = np.flatnonzero(local.chi)
        functions = independent_columns(rows.take(functions, own), DEPENDENT)
        functions = self._normalised(local, own, functions)
        dofs, count = local.inner_dofs.take(own), functions.shape[1]
        self._widen(count)
        self._functions[dofs, :count], self._functions[dofs, count:] = functions, 0.0
        return count

    def _normalised(self, local: Any, own: np.ndarray, functions: np.ndarray) -> np.ndarray:
        return functions @ orthonormaliser(local.gram(own, functions))

    def _project(self, S: Any, functions: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None:
        packed.project(S.values, functions, groups, out)

    def _entries(self, changed: np.ndarray) -> Entries:
        self._widen(self.width)
        halo, functions = self._decomposition.halo, self._functions
        if halo.comm.size > 1:
            functions = halo.gather(halo.reduce(functions.copy()))
        stale = (changed[self._corners] & (self._corners >= 0)).any(axis=1)
        shape = len(stale), *[self._corners.shape[1] * self.width] * 2
        if self._matrices.shape != shape:
            self._matrices, stale[:] = np.empty(shape, functions.dtype), True
        for i, (box, S) in enumerate(self._schur.items()):
            if stale[i]:
                dofs = self._decomposition.box_dofs[box]
                groups = disjoint.groups_of(dofs, self._vertex, self._corners[i])
                self._project(S, rows.take(functions, dofs), groups, self._matrices[i])
        return [(self._corners, self._corners, self._matrices)]

    def _restrict(self, view: np.ndarray, loads: np.ndarray) -> None:
        disjoint.restrict(self._functions, self._place, view, loads)

    def _prolong(self, coefficients: np.ndarray, view: np.ndarray) -> None:
        disjoint.prolong(self._functions, self._place, coefficients, view)
