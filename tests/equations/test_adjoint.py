"""`solve_adjoint`, against SciPy's LU of the conjugate transpose."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import spsolve

import edgems
from tests.equations.test_convection import flow
from tests.equations.test_waves import cavity
from tests.equations.truth import matrix
from tests.helpers import COMPLEX, SCALAR, box, by_position, diffusion, integrate, side


def held(cell, n):
    a, L, _, _, V = diffusion(box(n, cell))
    return a, L, [fem.dirichletbc(SCALAR(1000), side(V, 0, 0), V)]


CASES = {
    "diffusion": lambda: held("triangle", 24),
    "multilevel": lambda: held("hexahedron", 8),
    "convection": lambda: flow(n=24)[:3],
    "waves": lambda: cavity(24)[:3],
}


def goal_of(a):
    v = a.arguments()[0]
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    return ufl.inner(x[0] + (1j if COMPLEX else 1) * x[1] ** 2, v) * ufl.dx


@pytest.mark.scalars
@pytest.mark.parametrize("name", CASES)
def test_it_solves_the_adjoint_and_leaves_the_answer(name):
    a, L, bcs = CASES[name]()
    problem, b = (
        edgems.MultiscaleProblem(a, L, bcs),
        fem.assemble_vector(fem.form(goal_of(a))).array,
    )
    before = problem.solve().x.array.copy(), problem.energy, problem.estimate
    free, exact = np.ones(len(b), bool), np.zeros_like(b)
    for bc in bcs:
        free[bc.dof_indices()[0]] = False
    exact[free] = spsolve(matrix(a)[free][:, free].conj().T.tocsc(), b[free])
    for dJ in goal_of(a), b:
        assert problem.solve_adjoint(dJ).x.array == pytest.approx(
            exact, abs=1e-5 * abs(exact).max()
        )
    assert np.array_equal(problem.u.x.array, before[0])
    assert (problem.energy, problem.estimate) == before[1:]


def test_the_gradient_follows_a_change_and_matches_differences():
    a, L, bcs, _, _, speed = flow(n=24)
    problem, dJ = edgems.MultiscaleProblem(a, L, bcs), goal_of(a)
    problem.solve_adjoint(dJ)
    found = []
    for speed.value in (9.99, 10.01, 10.0):
        found += [integrate(ufl.action(dJ, u := problem.solve(rtol=1e-10)))]
    z = problem.solve_adjoint(dJ)
    at_ten = integrate(ufl.action(ufl.action(a, u), z))
    speed.value = 11.0  # a is linear in the speed
    slope = at_ten - integrate(ufl.action(ufl.action(a, u), z))
    assert slope == pytest.approx((found[1] - found[0]) / 0.02, 1e-4)


def adjoints():
    posed = [CASES[name]() for name in ("diffusion", "convection")]
    found = [edgems.MultiscaleProblem(*p).solve_adjoint(goal_of(p[0])) for p in posed]
    return [np.abs(by_position(z)).tolist() for z in found]


def test_three_ranks(run_on):
    for parallel, serial in zip(run_on(3, adjoints), adjoints(), strict=True):
        assert parallel == pytest.approx(serial, abs=1e-5 * max(serial))
