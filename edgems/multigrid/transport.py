"""Aggregation multigrid for a nonsymmetric matrix, on the pieces of its diffusion's graph.

Gauss–Seidel diverges where convection outweighs diffusion within a cell, so an incomplete factor
smooths before and after each correction from the pieces. The factors and matrices are PETSc's.
Every call is collective.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, diags_array

from edgems.exceptions import Singular
from edgems.multigrid.coarsest import STRETCH
from edgems.multigrid.graph import Graph
from edgems.multigrid.pieces import find_pieces
from edgems.runtime.halo import Halo

_FACTORED, _MOST_FACTORED = 2000, 20_000  # free nodes of the last level; the same if it stalls
_MOST_GROWTH = 1e2  # of an error under one incomplete solve, past which the factor is unstable
_CURE = "use the skeleton formulation"


class Unstable(Singular):
    """An incomplete factor swells errors."""


def assembled(off_diagonal: csr_array, sums: np.ndarray | None, halo: Halo) -> PETSc.Mat:
    """From each rank's part on its view of the nodes, and the row ``sums`` at its own."""
    diagonal = -off_diagonal.sum(axis=1)
    diagonal[: halo.owned] += 0.0 if sums is None else sums
    # PETSc wants every diagonal entry to be stored, and SciPy would drop one that is zero.
    local = off_diagonal + diags_array(np.where(diagonal, diagonal, 1e-300), format="csr")
    local.sort_indices()
    local.indices = local.indices + sum(halo.comm.allgather(halo.size)[: halo.comm.rank])
    matrix = _matrix(halo.comm, halo.size, local.indptr, local.indices, local.data)
    if not halo.shared:
        return matrix
    return matrix.ptap(_picking(halo.comm, halo.to_global(np.arange(halo.size)), halo.owned))


def _matrix(
    comm: MPI.Comm, columns: int, starts: np.ndarray, ends: np.ndarray, values: np.ndarray
) -> PETSc.Mat:
    csr = *(x.astype(PETSc.IntType, copy=False) for x in (starts, ends)), values
    return PETSc.Mat().createAIJ(((len(starts) - 1, None), (columns, None)), csr=csr, comm=comm)


def _picking(comm: MPI.Comm, picked: np.ndarray, columns: int) -> PETSc.Mat:
    """Each row has a 1 in the column that it has ``picked``, unless that is negative."""
    starts, ends = np.append(0, np.cumsum(picked >= 0)), picked[picked >= 0]
    return _matrix(comm, columns, starts, ends, np.ones(len(ends)))


class TransportLevel:
    """One level, and through it all that are coarser.

    Args:
        matrix: Its rows are the last of the graph's nodes: a coarse graph's first is no piece.

    Attributes:
        counts: The free nodes of this level and of those below.
    """

    def __init__(self, matrix: PETSc.Mat, graph: Graph) -> None:
        self._matrix, self._below, self.counts = matrix, None, [graph.free]
        self._z, self._left, self._step = (matrix.createVecLeft() for _ in range(3))
        pieces = find_pieces(graph, may_stall=True) if graph.free > _FACTORED else None
        if pieces is None or pieces.stalled:
            if graph.free > _MOST_FACTORED:
                raise Singular(
                    f"a's diffusion is too uneven for the multilevel formulation: {_CURE}"
                )
            self._factorise("redundant")
            return
        self._factorise("bjacobi")
        comm, count = graph.comm, pieces.graph.halo.owned - 1
        parent = pieces.parent[graph.halo.owned - self._z.local_size :]
        first = sum(comm.allgather(count)[: comm.rank])
        self._spread = _picking(comm, np.where(parent > 0, parent - 1 + first, -1), count)
        self._loads = self._spread.createVecRight()
        self._below = TransportLevel(matrix.ptap(self._spread), pieces.graph)
        self.counts += self._below.counts

    def _factorise(self, kind: str) -> None:
        """PETSc's "bjacobi" is ILU(0) on each rank, and its "redundant" is LU of the whole."""
        self._factor = PETSc.PC().create(self._matrix.comm)
        self._factor.setOperators(self._matrix)
        self._factor.setType(kind)
        self._z.array[:] = np.random.default_rng(0).uniform(-1, 1, self._z.local_size)
        self._matrix.mult(self._z, self._left)
        self._factor.apply(self._left, self._step)
        if not self._step.norm() <= _MOST_GROWTH * self._z.norm():
            if kind == "redundant":
                raise Singular(f"the multilevel formulation's last level is singular: {_CURE}")
            raise Unstable(f"a convects too strongly for the multilevel formulation: {_CURE}")

    def solve(self, r: PETSc.Vec) -> PETSc.Vec:
        """One cycle. The next call overwrites its result."""
        self._factor.apply(r, z := self._z)
        if self._below:
            self._spread.multTranspose(self._residual(r), self._loads)
            (coarse := self._below.solve(self._loads)).scale(STRETCH)
            self._spread.multAdd(coarse, z, z)
            self._factor.apply(self._residual(r), self._step)
            z.axpy(1.0, self._step)
        return z

    def _residual(self, r: PETSc.Vec) -> PETSc.Vec:
        self._matrix.mult(self._z, self._left)
        self._left.aypx(-1.0, r)
        return self._left
