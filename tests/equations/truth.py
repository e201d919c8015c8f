"""SciPy's LU on dolfinx's matrix, and norms from dolfinx's matrices."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu

from tests.helpers import COMPLEX, SCALAR


def complex_only(test):
    reason = "needs the complex build: make test SCALARS=complex"
    return pytest.mark.scalars(pytest.mark.skipif(not COMPLEX, reason=reason)(test))


def matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy().tocsr(copy=True)


def constant(V, value):
    return fem.Constant(V.mesh, np.asarray(value, SCALAR))


def space(domain, degree=1, components=None):
    V = fem.functionspace(domain, ("Lagrange", degree, (components,) if components else ()))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def elastic(E, nu, u, v):
    mu, lam = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
    strains = (ufl.sym(ufl.grad(w)) for w in (u, v))
    return 2 * mu * ufl.inner(*strains) + lam * ufl.inner(ufl.div(u), ufl.div(v))


def holding(V, where, values, component=None):
    """A condition at the nodes ``where``, on all components or on one."""
    data, size = fem.Function(V), V.dofmap.bs
    data.interpolate(values)
    nodes = np.flatnonzero(where(V.tabulate_dof_coordinates().T)).astype("i4")
    if component is None:
        return fem.dirichletbc(data, nodes)
    W, one = V.sub(component), data.sub(component).collapse()
    dofs = fem.locate_dofs_geometrical((W, one.function_space), where)
    assert np.array_equal(np.sort(dofs[0]), size * nodes + component)
    return fem.dirichletbc(one, dofs, W)


def lu(a, L, bcs, units=(1, 1)):
    """The fine solution, and how far a few last digits of the entries move it.

    ``units`` are those of the equations and of the unknowns, by component. LU is spared them.
    """
    A, b = matrix(a), fem.assemble_vector(fem.form(L)).array
    rows, columns = (np.resize(np.array(unit, float), len(b)) for unit in units)
    A, b = (diags_array(1 / rows) @ A @ diags_array(columns)).tocsr(), b / rows
    u, free = np.zeros_like(b), np.ones(len(b), dtype=bool)
    for bc in bcs:
        bc.set(u)
        free[bc.dof_indices()[0]] = False
    solve, noise = splu(A[free][:, free].tocsc()).solve, np.zeros_like(b)
    u /= columns
    for _ in range(3):
        u[free] += solve((b - A @ u)[free])
    # Basix's tables bias all cells alike, by as much as the processor decides. That part keeps
    # the signs of u, so it drives a nearby resonance, which the scattered part hardly does.
    scattered = 2 * np.random.default_rng(0).choice([-1, 1], len(u)) * (abs(A) @ np.abs(u))
    noise[free] = solve(16 * np.finfo(float).eps * (abs(A) @ u + scattered)[free])
    return u * columns, noise * columns


def size(M, x):
    return abs(np.vdot(x, M @ x)) ** 0.5


def distance(M, u, truth):
    return size(M, u.x.array - truth) / size(M, truth)
