"""SciPy's LU on dolfinx's matrix, and norms from dolfinx's matrices."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

from tests.helpers import COMPLEX, SCALAR

complex_only = pytest.mark.skipif(not COMPLEX, reason="needs the complex build: make test-complex")


def matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy().copy()


def constant(V, value):
    return fem.Constant(V.mesh, np.asarray(value, SCALAR))


def space(domain):
    V = fem.functionspace(domain, ("Lagrange", 1))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def lu(a, L, bcs):
    """The fine solution, and how far a few last digits of the entries move it."""
    A, b = matrix(a), fem.assemble_vector(fem.form(L)).array
    u, free = np.zeros_like(b), np.ones(len(b), dtype=bool)
    for bc in bcs:
        bc.set(u)
        free[bc.dof_indices()[0]] = False
    solve, noise = splu(A[free][:, free].tocsc()).solve, np.zeros_like(b)
    for _ in range(2):
        u[free] += solve((b - A @ u)[free])
    signs = 1 + 2 * np.random.default_rng(0).choice([-1, 1], len(u))
    noise[free] = solve((16 * np.finfo(float).eps * signs * (abs(A) @ np.abs(u)))[free])
    return u, noise


def size(M, x):
    return abs(np.vdot(x, M @ x)) ** 0.5


def distance(M, u, truth):
    return size(M, u.x.array - truth) / size(M, truth)
