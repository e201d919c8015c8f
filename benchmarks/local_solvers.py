"""Why the local factorisations are hand-written: one neighbourhood, by each library at hand."""

from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (PETSc needs libmpi loaded)

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import splu

from benchmarks.measure import best_of, isolated, table
from edgems.kernels.sparse import SparseCholesky, sparse_plans


def one_patch(n: int, dim: int) -> dict[str, float]:
    """Milliseconds to factorise a Q1 Laplacian on n^dim dofs again, and solve for 16 loads.

    Each keeps its analysis. SciPy's SuperLU cannot, so it is given the ordering that it found.
    """
    stiffness = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    mass = sp.diags_array([1 / 6, 4 / 6, 1 / 6], offsets=[-1, 0, 1], shape=(n, n))
    A, M = stiffness, mass
    for _ in range(dim - 1):
        A, M = sp.kron(A, mass, "csr") + sp.kron(M, stiffness, "csr"), sp.kron(M, mass, "csr")
    A = sp.csr_array((abs(M).tocsr() * 1e-30) + A)  # keeps the stencil's zeros, as assembly does
    x, loads = np.indices((n,) * dim).reshape(dim, -1).T.astype(float), np.ones((n**dim, 16))
    plans, free, band = sparse_plans(), np.ones(n**dim, dtype=bool), A.todia()
    bands = np.zeros((band.offsets.max() + 1, n**dim), order="F")
    bands[-band.offsets[band.offsets <= 0]] = band.data[band.offsets <= 0]
    matrix = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    B = PETSc.Mat().createDense(loads.shape, array=loads)
    X = B.duplicate()

    def petsc(package: str) -> Callable[[], None]:
        pc = PETSc.PC().create()
        pc.setOperators(matrix)
        pc.setType("cholesky")
        pc.setFactorSolverType(package)
        if package == "petsc":
            pc.setFactorOrdering("nd")

        def again() -> None:
            matrix.assemble()  # new values in the same pattern, to PETSc
            pc.setUp()
            pc.matApply(B, X)

        return again

    order = np.argsort(splu(A.tocsc(), "MMD_AT_PLUS_A", 0.0).perm_c)
    ordered = A[order][:, order].tocsc()
    solvers = {
        "edgems": lambda: SparseCholesky(A, free, x, plans).solve(loads),
        "MUMPS": petsc("mumps"),
        "PETSc": petsc("petsc"),
        "SuperLU": lambda: splu(ordered, "NATURAL", 0.0).solve(loads),
        "LAPACK banded": lambda: scipy.linalg.solveh_banded(bands, loads, lower=True),
    }
    return {name: 1e3 * best_of(20, solve)[0] for name, solve in solvers.items()}


def local(folder: Path) -> None:
    """Our multifrontal kernel against the libraries."""
    sizes = (31, 2), (63, 2), (7, 3), (15, 3)
    rows = [{"unknowns": f"{n}{'²³'[d - 2]}"} | isolated(one_patch, n=n, dim=d) for n, d in sizes]
    table("One local factorisation and 16 solves, ms", rows)
