"""The Steklov eigenproblem, by SLEPc."""

from mpi4py import MPI  # noqa: F401  (PETSc needs libmpi loaded)

import numpy as np
import scipy.linalg
from petsc4py import PETSc
from scipy.sparse import csr_array
from slepc4py import SLEPc

from edgems.exceptions import InputError


def lowest_modes(
    stiffness: csr_array, mass: csr_array, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to ``count`` lowest pairs of A v = λ M v, where M lives on the boundary alone."""
    boundary = mass.diagonal() > 0
    rank = int(boundary.sum())
    count = min(count, rank)
    if count == 0:
        return np.empty(0), np.empty((len(boundary), 0))
    ratios = stiffness.diagonal()[boundary] / mass.diagonal()[boundary]
    # λ = 0 makes A singular, so the shift is negative, and of the size of the lowest modes.
    unit = max(np.median(ratios) / rank, 1e-10 * ratios.max())
    scale = mass.diagonal().max()
    A, M = stiffness / (unit * scale), mass / scale
    space = 2 * count + 20
    # A Krylov space cannot outgrow the rank of M.
    values, modes = _dense(A, M, count) if space >= rank else _krylov(A, M, count, space)
    return unit * values, modes / np.sqrt(np.einsum("ij,ij->j", modes, mass @ modes))


def _krylov(A: csr_array, M: csr_array, count: int, space: int) -> tuple[np.ndarray, np.ndarray]:
    matrices = [_to_petsc(A), _to_petsc(M)]
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    solver.setOperators(*matrices)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count, space)
    solver.setTarget(-1.0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setTolerances(1e-12, 300)
    transform = solver.getST()
    transform.setType(SLEPc.ST.Type.SINVERT)
    transform.getKSP().setType("preonly")
    transform.getKSP().getPC().setType("cholesky")
    transform.getKSP().getPC().setFactorOrdering("nd")
    solver.solve()
    if solver.getConverged() < count:
        raise InputError(
            f"SLEPc found {solver.getConverged()} of {count} Steklov modes: ask for fewer modes, "
            "or for the weighted problem"
        )
    vector = matrices[0].createVecRight()
    values, modes = np.empty(count), np.empty((A.shape[0], count))
    for k in range(count):
        values[k] = solver.getEigenpair(k, vector).real
        modes[:, k] = vector.array_r
    for item in (solver, vector, *matrices):
        item.destroy()
    return values, modes


def _dense(A: csr_array, M: csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The same pencil condensed onto the boundary, where most of its spectrum is wanted."""
    from scipy.sparse.linalg import splu

    boundary = np.flatnonzero(M.diagonal() > 0)
    root = scipy.linalg.cholesky(M[boundary][:, boundary].toarray(), lower=True)
    loads = np.zeros((A.shape[0], len(boundary)))
    loads[boundary] = root
    responses = splu((A + M).tocsc()).solve(loads)
    inverse, weights = np.linalg.eigh(root.T @ responses[boundary])
    return 1 / inverse[::-1][:count] - 1, responses @ weights[:, ::-1][:, :count]


def _to_petsc(matrix: csr_array) -> PETSc.Mat:
    pattern = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType)
    result = PETSc.Mat().createAIJ(matrix.shape, csr=(*pattern, matrix.data), comm=PETSc.COMM_SELF)
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result
