"""Fields of very different size and units, against exact scalings and LU."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dot, dx, grad, inner

import edgems
from tests.equations.test_elasticity import beam, left, outside
from tests.equations.truth import constant, elastic, holding, lu, matrix, size, space
from tests.helpers import box, rough

TENSOR = ufl.as_matrix([[1, 0.9], [0.9, 1]])


def species(n=40):
    """A makes B at a ``rate``; B's equation is multiplied by a ``factor``; both ``drift``."""
    V, u, v = space(box(n), 1, 2)
    rate, factor, drift = constant(V, 1), constant(V, 1), constant(V, [0, 0])
    carried = [inner(grad(u[i]), grad(v[i])) + inner(dot(drift, grad(u[i])), v[i]) for i in (0, 1)]
    a = (carried[0] + factor * (carried[1] - rate * inner(u[0], v[1]))) * dx
    bcs = [holding(V, outside, lambda x: 0 * x[:2])]
    return a, inner(1, v[0]) * dx, bcs, rate, factor, drift


def off(found, right):
    """The largest error of any component, relative to that component."""
    found, right = (np.reshape(x, (-1, 2)) for x in (found, right))
    return (np.linalg.norm(found - right, axis=0) / np.linalg.norm(right, axis=0)).max()


@pytest.mark.parametrize("speed", [0, 100])
def test_a_scarce_species_in_any_units(speed):
    a, L, bcs, rate, factor, drift = species()
    drift.value = [speed, speed / 3]
    right = lu(a, L, bcs)[0].reshape(-1, 2)
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=4)
    for rate.value, factor.value in [(1, 1e-9), (1e-6, 1), (1e-14, 1e9), (1e9, -1e-12), (1, 1)]:
        for rtol in (None, 1e-9):
            found = problem.solve(rtol=rtol).x.array
            assert off(found, right * [1, rate.value]) < (rtol or 1e-3)
        assert off(problem.reference().x.array, right * [1, rate.value]) < 1e-10


@pytest.mark.scalars
def test_all_that_describes_an_answer_is_in_the_users_units():
    a, L, bcs, rate, factor, _ = species(24)
    rate.value, factor.value = 1e5, 1e-9
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=3, basis=edgems.Hierarchical(0))
    problem.solve()
    assert 1e-4 < problem.errors().energy < problem.estimate < 2 * problem.errors().energy
    assert np.unique(problem.error_shares().x.array).sum() == pytest.approx(1)
    u, A, u_h = problem.solve(rtol=1e-10), matrix(a), lu(a, L, bcs, ([1, 1e-4], [1, 1e5]))[0]
    made = 1e-4 * fem.assemble_scalar(fem.form(u[0] * dx))
    assert problem.outflows()[0] / [1, made] == pytest.approx([1, 1], rel=1e-8)
    assert problem.energy == pytest.approx(np.vdot(u_h, A @ u_h), rel=1e-8)
    Phi = problem.basis_matrix().convert("dense").getDenseArray()
    assert problem.basis_function(9).x.array == pytest.approx(Phi[:, 9], rel=1e-9, abs=1e-9)
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-12}
    user = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="system_")
    problem.precondition(user.solver)
    assert off(user.solve().x.array, u_h) < 1e-6
    assert user.solver.getIterationNumber() < 15


def test_a_field_that_nothing_drives_is_zero():
    a, L, bcs, *_ = species(24)
    v = a.arguments()[0]
    only_b, only_a = edgems.MultiscaleProblem(a, L, bcs, coarse=3).solve_many(
        [inner(1, v[1]) * dx, L]
    )
    assert not only_b.x.array[::2].any()
    assert only_b.x.array[1::2] == pytest.approx(only_a.x.array[::2], abs=1e-4)


def heated(length, clamped):
    """Steel in SI units, 100 K above its rest, with (uₓ, u_y, T) in one space."""
    V, U, W = space(box(24), 1, 3)
    u, v = (ufl.as_vector([w[0], w[1]]) for w in (U, W))
    a = elastic(2e11, 0.25, u, v) - inner(4e6 * U[2], div(v)) + 50 * inner(grad(U[2]), grad(W[2]))
    values = lambda x: np.outer([0, 0, 100], 1 + 0 * x[0])  # noqa: E731
    bottom = lambda x: np.isclose(x[1], 0)  # noqa: E731
    places = [outside] * 2 if clamped else [left, bottom]
    bcs = [holding(V, where, values, i) for i, where in enumerate([*places, bottom])]
    V.mesh.geometry.x[:] *= length
    return edgems.MultiscaleProblem(a * dx, inner(constant(V, 0), W[0]) * dx, bcs, coarse=3), V


@pytest.mark.parametrize("length", [1e-9, 1e-6, 1, 1e4])
def test_a_heated_part_of_any_size_expands_freely(length):
    problem, V = heated(length, clamped=False)
    found, strain = problem.solve().x.array.reshape(-1, 3), 4e8 * 1.25 * 0.5 / 2e11
    x = V.tabulate_dof_coordinates()[:, :2]
    assert found[:, :2] / length == pytest.approx(strain * x / length, abs=1e-6 * strain)
    assert found[:, 2] == pytest.approx(100, rel=1e-9)


def test_a_displacement_whose_forces_cancel_is_no_failure():
    problem, _ = heated(1e-3, clamped=True)
    assert np.abs(problem.solve().x.array.reshape(-1, 3)[:, :2]).max() < 1e-10 * 1e-6
    assert problem.converged
    assert max(problem.errors()) < 1e-3


def test_a_body_shaken_rigidly_is_no_failure():
    _, u, v = space(box(48), 1, 2)
    a = (elastic(1, 0.3, u, v) - 4e4 * inner(u, v)) * dx
    found = edgems.MultiscaleProblem(a, inner(1, v[0]) * dx).solve().x.array
    assert -4e4 * found == pytest.approx(np.resize([1, 0], len(found)), abs=1e-9)


@pytest.mark.parametrize(
    ("form", "fields"),
    [
        (lambda u, v: elastic(1, 0.3, u, v), 1),
        (lambda u, v: inner(grad(u), grad(v)) + inner(div(u), div(v)), 1),
        (lambda u, v: inner(grad(u), grad(v)), 2),
        (lambda u, v: inner(TENSOR * grad(u) * TENSOR, grad(v)), 2),
    ],
    ids=["elasticity", "Navier's form", "two species", "cross-diffusion in a tilted medium"],
)
def test_a_displacement_is_one_field(form, fields):
    V, u, v = space(box(8), 1, 2)
    bcs = [holding(V, left, lambda x: 0 * x[:2])]
    problem = edgems.MultiscaleProblem(form(u, v) * dx, inner(1, v[0]) * dx, bcs)
    problem.solve()
    assert problem._operator.scaling.fields.number == fields


def test_a_small_unbalanced_load_is_not_hidden_by_a_large_one():
    V, u, v = space(box(12), 1, 2)
    x = ufl.SpatialCoordinate(V.mesh)
    L = inner(ufl.as_vector([x[0] - 0.5, 1e-9]), v) * dx
    with pytest.raises(edgems.InputError, match="unbalanced"):
        edgems.MultiscaleProblem(inner(grad(u), grad(v)) * dx, L).solve()


def test_the_default_holds_the_stress_in_stiff_inclusions():
    a, L, bcs, E, V = beam(n=36, degree=2)
    E.x.array[:] = edgems.sample(np.where(rough(2, 10, 18) > 6, 1e6, 1), V.mesh).x.array
    u_h, cells = fem.Function(V), np.arange(36**2, dtype=np.int32)
    u_h.x.array[:] = lu(a, L, bcs)[0]
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=6)

    def stress(u):
        return fem.Expression(E * ufl.sym(grad(u)), np.array([[0.5, 0.5]])).eval(V.mesh, cells)

    right = stress(u_h)
    assert np.abs(stress(problem.solve()) - right).max() < 1e-3 * np.abs(right).max()
    assert size(matrix(a), problem.u.x.array - u_h.x.array) < 1e-6 * size(matrix(a), u_h.x.array)


def test_each_of_a_long_chain_of_ever_scarcer_species():
    V, u, v = space(box(24), 1, 5)
    link, bcs = constant(V, 1), [holding(V, left, lambda x: np.zeros((5, x.shape[1])))]
    a = (inner(grad(u), grad(v)) - link * sum(inner(u[i], v[i + 1]) for i in range(4))) * dx
    L = inner(1, v[0]) * dx
    right, link.value = lu(a, L, bcs)[0].reshape(-1, 5), 1e-12
    found = edgems.MultiscaleProblem(a, L, bcs, coarse=3).solve().x.array.reshape(-1, 5)
    assert found / 1e-12 ** np.arange(5) == pytest.approx(
        right, abs=1e-3 * right.real.max(axis=0).min()
    )


@pytest.mark.parametrize("back", [1e2, 1e6])
def test_slow_decay_holds_an_insulated_system_of_fast_reactions(back):
    V, u, v = space(box(16), 1, 3)
    rates = constant(V, [[1, -back, 0], [-1, back + 1, -1], [0, -1, 2]])
    a = (inner(grad(u), grad(v)) + inner(rates * u, v)) * dx
    found = edgems.MultiscaleProblem(a, inner(1, v[0]) * dx, coarse=2).solve().x.array
    assert found == pytest.approx(np.resize([2 * back + 1, 2, 1], len(found)), rel=1e-6)


@pytest.mark.parametrize("viscosity", [1e-3, 1, 1e21])
def test_an_enclosed_pressure_must_be_held(viscosity):
    V, U, W = space(box(24, "triangle"), 1, 3)
    (u, v), mu = (ufl.as_vector([w[0], w[1]]) for w in (U, W)), constant(V, viscosity)
    a = elastic(mu, 0, u, v) - inner(U[2], div(v)) - inner(div(u), W[2])
    a = (a - 1e-4 / mu * inner(grad(U[2]), grad(W[2]))) * dx
    L = inner(ufl.SpatialCoordinate(V.mesh)[0], v[1]) * dx
    bcs = [holding(V, outside, lambda x: 0 * x, i) for i in (0, 1)]
    with pytest.raises(edgems.InputError, match=r"singular.*enclosed pressure"):
        edgems.MultiscaleProblem(a, L, bcs, coarse=3).solve()
    bcs.append(holding(V, lambda x: np.isclose(x[0] + x[1], 0), lambda x: 0 * x, 2))
    units = np.array([1 / viscosity] * 2 + [1])
    right = lu(a, L, bcs, ([1, 1, 1 / viscosity], units))[0].reshape(-1, 3) / units
    found = edgems.MultiscaleProblem(a, L, bcs, coarse=3).solve().x.array.reshape(-1, 3) / units
    assert (np.abs(found - right).max(axis=0) < 1e-5 * np.abs(right).max(axis=0)).all()
