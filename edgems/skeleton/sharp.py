"""The coarse system of the sharp partition, in which each skeleton dof belongs to one vertex."""

from collections.abc import Sequence

import numpy as np

from edgems.bases.protocol import Basis
from edgems.coarse.cover import Cover
from edgems.linalg import packed, rows
from edgems.linalg.native import at, kernel
from edgems.linalg.vectors import axpy, dot
from edgems.skeleton.coarse_factor import CoarseFactor
from edgems.skeleton.cross import Cross
from edgems.twolevel.coarse_solver import CoarseSolver


class SharpGalerkin:
    """As `twolevel.galerkin.Galerkin`. Φ is block diagonal, so ΦᵀSΦ is summed box by box."""

    def __init__(
        self,
        cover: Cover,
        crosses: Sequence[Cross],
        schur: dict[int, np.ndarray],
        width: int,
        solver: CoarseSolver | CoarseFactor,
    ) -> None:
        self._cover, self._crosses, self._schur, self.solver = cover, crosses, schur, solver
        self._vertex = cover.boxes.overlay.owning_vertices(cover.t)
        self._row = np.full(cover.halo.size, -1, dtype=np.int32)  # of the vertex, if it is ours
        for row, cross in enumerate(crosses):
            cross.chi[:] = own = self._vertex[cross.inner_dofs] == cross.vertex
            self._row[cross.inner_dofs[own]] = row
        self._functions = np.zeros((cover.halo.size, width))
        self._corners = cover.boxes.overlay.corners(np.array(list(schur), dtype=np.int64))
        self._matrices = np.empty((len(schur), *[self._corners.shape[1] * width] * 2))

    def forget(self, changed: np.ndarray) -> None:
        """Begin an update of the vertices in this mask."""

    def build(self, cross: Cross, basis: Basis) -> None:
        """Build a neighbourhood's functions, and enter them. Not collective."""
        cross.build_sharp(basis)
        _enter(cross.functions, cross.inner_dofs, cross.chi, self._functions)
        cross.functions = np.empty((0, cross.functions.shape[1]))  # only their number is needed

    def finish(self, changed: np.ndarray) -> None:
        """Project the boxes whose functions have changed, and factorise."""
        cover, functions = self._cover, self._functions
        if cover.comm.size > 1:
            functions = cover.halo.gather(cover.halo.reduce(functions.copy()))
        for (box, S), corners, matrix in zip(
            self._schur.items(), self._corners, self._matrices, strict=True
        ):
            if changed[corners[corners >= 0]].any():
                _project(S, cover.box_dofs[box], functions, self._vertex, corners, matrix)
        counts = np.array([cross.functions.shape[1] for cross in self._crosses], dtype=int)
        self.solver.set_boxes(self._corners, self._matrices, counts)

    def correct(self, residuals: np.ndarray, sweeps: int) -> np.ndarray:
        """Q residuals."""
        view = np.ascontiguousarray(self._cover.halo.gather(residuals))
        loads = np.zeros((len(self._crosses), self._functions.shape[1], view.shape[1]))
        _restrict(self._functions, self._row, view, loads)
        return self.prolong(self.solver.solve(loads, sweeps))

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """Φ coefficients, for this rank's vertices × width × columns."""
        view = np.zeros((self._cover.halo.size, coefficients.shape[2]))
        _prolong(self._functions, self._row, np.ascontiguousarray(coefficients), view)
        return self._cover.halo.reduce(view)


@kernel
def _enter(functions: np.ndarray, dofs: np.ndarray, chi: np.ndarray, out: np.ndarray) -> None:
    row = 0
    for i in range(len(dofs)):
        if chi[i]:
            for j in range(out.shape[1]):
                out[dofs[i], j] = functions[row, j] if j < functions.shape[1] else 0.0
            row += 1


@kernel
def _project(
    S: np.ndarray,
    dofs: np.ndarray,
    functions: np.ndarray,
    vertex: np.ndarray,
    corners: np.ndarray,
    out: np.ndarray,
) -> None:
    groups = np.zeros(len(dofs), np.int32)
    for i in range(len(dofs)):
        for c in range(len(corners)):
            groups[i] += c * (corners[c] == vertex[dofs[i]])
    packed.project(S, rows.take(functions, dofs), groups, out)


@kernel
def _restrict(functions: np.ndarray, row: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    m, columns = out.shape[1:]
    for dof in range(len(row)):
        target = at(out, row[dof] * m * columns)
        if row[dof] >= 0 and columns == 1:
            axpy(target, x[dof, 0], at(functions, dof * m), m)
        elif row[dof] >= 0:
            for j in range(m):
                axpy(at(target, j * columns), functions[dof, j], at(x, dof * columns), columns)


@kernel
def _prolong(functions: np.ndarray, row: np.ndarray, weights: np.ndarray, x: np.ndarray) -> None:
    m, columns = weights.shape[1:]
    for dof in range(len(row)):
        source = at(weights, row[dof] * m * columns)
        if row[dof] >= 0 and columns == 1:
            x[dof, 0] = dot(source, at(functions, dof * m), m)
        elif row[dof] >= 0:
            for j in range(m):
                axpy(at(x, dof * columns), functions[dof, j], at(source, j * columns), columns)
