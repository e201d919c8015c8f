"""The Steklov eigenproblem, by SLEPc."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from petsc4py import PETSc
from scipy.sparse import coo_array, csr_array
from slepc4py import SLEPc

from edgems.linalg.davidson import Solve


def lowest_modes(
    stiffness: csr_array, mass: csr_array, count: int, factorise: Callable[[csr_array], Solve]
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
    space, solve = 2 * count + 20, factorise(_sum(A, M))
    # A Krylov space cannot outgrow the rank of M.
    found = _krylov(A, M, solve, count, space) if space < rank else None
    values, modes = found or _dense(M, solve, count)
    return unit * values, modes / np.sqrt(np.einsum("ij,ij->j", modes, mass @ modes))


class _ExactPreconditioner:
    """A PETSc preconditioner that is the exact (A + M)⁻¹; PETSc's own is ten times slower."""

    def __init__(self, solve: Solve) -> None:
        self._solve = solve

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._solve(x.array_r.real[:, None].copy())[:, 0]


def _krylov(
    A: csr_array, M: csr_array, solve: Solve, count: int, space: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """None if it breaks down, as it may on very flat cells or beside a penalty."""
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
    transform.setMatMode(SLEPc.ST.MatMode.SHELL)
    transform.getKSP().getPC().setType("python")
    transform.getKSP().getPC().setPythonContext(_ExactPreconditioner(solve))
    vector = matrices[0].createVecRight()
    values, modes = np.empty(count), np.empty((A.shape[0], count))
    if np.iscomplexobj(vector.array_r):  # from a real start, all stays real
        vector.array[:] = np.random.default_rng(0).uniform(size=len(modes))
        solver.setInitialSpace(vector)
    try:
        solver.solve()
        if solver.getConverged() < count:
            return None
        for k in range(count):
            values[k] = solver.getEigenpair(k, vector).real
            modes[:, k] = vector.array_r.real
    except (PETSc.Error, SystemError):  # slepc4py raises the second from the first
        solver.incRef()  # SLEPc may be unable to destroy what it left half done, so that stays
        return None
    finally:
        for item in (solver, vector, *matrices):
            item.destroy()
    return values, modes


def _dense(M: csr_array, solve: Solve, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The same pencil condensed onto the boundary, where most of its spectrum is wanted."""
    boundary = np.flatnonzero(M.diagonal() > 0)
    root = scipy.linalg.cholesky(M[boundary][:, boundary].toarray(), lower=True)
    loads = np.zeros((M.shape[0], len(boundary)))
    loads[boundary] = root
    responses = solve(loads)
    inverse, weights = np.linalg.eigh(root.T @ responses[boundary])
    inverse = np.maximum(inverse, 1e-16 * inverse[-1])
    return 1 / inverse[::-1][:count] - 1, responses @ weights[:, ::-1][:, :count]


def _sum(A: csr_array, B: csr_array) -> csr_array:
    """A + B. SciPy's sum drops zeros, and patches would then differ in pattern by rounding."""
    a, b = A.tocoo(), B.tocoo()
    entries = np.append(a.row, b.row), np.append(a.col, b.col)
    return coo_array((np.append(a.data, b.data), entries), shape=A.shape).tocsr()


def _to_petsc(matrix: csr_array) -> PETSc.Mat:
    pattern = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType)
    values = matrix.data.astype(PETSc.ScalarType, copy=False)
    result = PETSc.Mat().createAIJ(matrix.shape, csr=(*pattern, values), comm=PETSc.COMM_SELF)
    result.setOption(PETSc.Mat.Option.HERMITIAN, True)
    return result
