"""Solving again: never stale, and only what changed is redone."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import edgems
from edgems.kernels.frontal import Cholesky
from edgems.operator.loads import Load
from tests.changes import CHANGES, check_sequence
from tests.conditions import pose
from tests.helpers import FORMULATIONS, box, diffusion, direct, distance, side


@pytest.mark.parametrize(
    ("formulation", "basis"),
    [
        ("skeleton", edgems.Hierarchical(1)),
        ("skeleton", edgems.Steklov(5)),
        pytest.param("paper", edgems.Haar(1), marks=pytest.mark.slow),
    ],
    ids=str,
)
@settings(max_examples=10)
@given(st.lists(st.tuples(st.sampled_from(CHANGES), st.integers(0, 999)), min_size=2, max_size=6))
def test_any_sequence_of_changes_gives_a_new_problems_answer(formulation, basis, changes):
    check_sequence(changes, formulation=formulation, basis=basis)


@pytest.mark.parametrize("basis", [edgems.Steklov(4), edgems.MsFEM(0.5)], ids=str)
def test_every_change_in_the_paper_formulation(basis):
    check_sequence([(name, 1) for name in CHANGES], formulation="paper", basis=basis)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_only_what_changed_is_factorised(monkeypatch, formulation):
    setup = diffusion(box(32))
    problem = setup.problem(coarse=8, formulation=formulation)
    problem.solve()
    calls, factorise = [], Cholesky.factorise
    monkeypatch.setattr(Cholesky, "factorise", lambda *a, **k: calls.append(factorise(*a, **k)))
    setup.L.constants()[0].value = 3.0
    setup.bcs[0].g.value[...] = 1.0
    problem.solve()
    assert not calls
    assert "every factorisation and the basis" in str(problem)
    x = setup.kappa.function_space.tabulate_dof_coordinates()
    setup.kappa.x.array[np.abs(x[:, :2] - 0.3).sum(axis=1).argmin()] *= 2
    problem.solve()
    # A box, its crosses and the coarse matrix; or χ on 9 boxes, and two problems on each ω.
    assert len(calls) == (1 + 4 + 1 if formulation == "skeleton" else 9 + 4 * 2)
    assert "63 of 64 coarse cells and 77 of 81 neighbourhoods" in str(problem)


def test_the_load_is_assembled_only_when_it_has_changed(monkeypatch):
    setup = diffusion(box(16))
    problem = setup.problem(coarse=4)
    problem.solve()
    calls, assemble = [], Load._summed
    monkeypatch.setattr(Load, "_summed", lambda *args: calls.append(1) or assemble(*args))
    setup.kappa.x.array[0] *= 2
    once = problem.solve()
    assert not calls
    setup.L.constants()[0].value *= 3
    assert np.allclose(problem.solve().x.array, 3 * once.x.array, rtol=1e-9, atol=0)
    assert len(calls) == 1


def test_the_summary_counts_what_an_earlier_call_rebuilt():
    setup = diffusion(box(32))
    problem = setup.problem(coarse=8)
    problem.basis_function(0)
    problem.solve()
    assert re.search("reused +nothing", str(problem))


def test_a_constant_on_a_subdomain_rebuilds_only_its_cells():
    setup = pose("subdomains", box(32))
    problem = setup.problem(coarse=8)
    problem.solve()
    setup.a.constants()[0].value = 5.0
    problem.solve()
    assert "39 of 64 coarse cells" in str(problem)


def test_a_problem_may_start_and_stop_floating():
    setup = pose("floating", box(16))
    c = fem.Constant(setup.V.mesh, 0.0)
    setup = setup._replace(
        a=setup.a + c * ufl.TrialFunction(setup.V) * ufl.TestFunction(setup.V) * ufl.dx
    )
    problem = setup.problem(coarse=4)
    first = problem.solve()
    c.value = 30.0
    assert distance(setup.a, problem.solve(rtol=1e-9), direct(setup)) < 1e-8
    c.value = 0.0
    assert np.allclose(problem.solve().x.array, first.x.array, rtol=0, atol=1e-10)


def test_results_of_an_outdated_answer_are_refused():
    setup = diffusion(box(16))
    problem = setup.problem()
    problem.solve()
    setup.kappa.x.array[0] *= 2
    with pytest.raises(edgems.InputError, match="has changed"):
        problem.errors()


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("rtol", [None, 1e-9])
def test_many_loads_equal_single_solves(formulation, rtol):
    setup = pose("dirichlet", box(24))
    v, x = ufl.TestFunction(setup.V), ufl.SpatialCoordinate(setup.V.mesh)
    forms = [
        100 * ufl.sin(fem.Constant(setup.V.mesh, 1.0 * k) * x[0]) * v * ufl.dx for k in range(34)
    ]
    vectors = [fem.assemble_vector(fem.form(L)) for L in forms[:3]]
    before = vectors[0].array.copy(), vectors[1].array.copy()
    loads = [vectors[0], vectors[1].array, vectors[2].petsc_vec, *forms[3:]]
    many = setup.problem(coarse=4, formulation=formulation).solve_many(loads, rtol=rtol)
    assert len(many) == 34
    assert np.array_equal(before, [vectors[0].array, vectors[1].array])
    for k in (0, 1, 2, 31, 33):
        single = setup._replace(L=forms[k]).problem(coarse=4, formulation=formulation)
        assert distance(setup.a, many[k], single.solve(rtol=rtol)) < 1e-8


def test_time_steps_into_the_users_function():
    """Backward Euler damps a discrete eigenfunction by exactly 1 / (1 + λ Δt)."""
    setup, dt, h = diffusion(box(32), [[1.0]]), 0.01, 1 / 32
    u, v, state = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V), fem.Function(setup.V)
    state.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    stepper = setup._replace(a=u * v / dt * ufl.dx + setup.a, L=state * v / dt * ufl.dx).problem(
        u=state
    )
    for _ in range(5):
        assert stepper.solve(rtol=1e-10) is state
    eigenvalue = 12 / h**2 * (1 - np.cos(np.pi * h)) / (2 + np.cos(np.pi * h))
    assert state.x.array.max() == pytest.approx((1 + eigenvalue * dt) ** -5, rel=1e-8)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_changed_conditions_are_followed(formulation):
    setup = diffusion(box(20))

    def held(value, x):
        return fem.dirichletbc(value, side(setup.V, 0, x), setup.V)

    def check():
        truth = direct(setup._replace(bcs=problem.bcs))
        assert np.allclose(problem.solve(rtol=1e-10).x.array, truth.x.array, rtol=1e-7)
        assert len(problem.outflows()) == len(problem.bcs)

    bcs = [held(0.0, 0)]
    problem = setup._replace(bcs=bcs).problem(coarse=4, formulation=formulation)
    check()
    bcs.append(held(300.0, 1))
    assert problem.bcs is bcs
    check()
    bcs[1] = held(5.0, 1)
    check()
    problem.bcs = (held(7.0, 1),)
    check()
    problem.bcs = None
    with pytest.raises(edgems.InputError, match="unbalanced"):
        problem.solve()
    with pytest.raises(edgems.InputError, match="list of dolfinx DirichletBC"):
        problem.bcs = [1.0]


def test_a_l_and_u_are_as_in_linear_problem():
    setup = pose("robin", box(12))
    problem = setup.problem(coarse=3)
    u = problem.u
    assert np.array_equal(problem.solve(rtol=1e-11).x.array, u.x.array)
    A, b = fem.assemble_matrix(problem.a).to_scipy(), fem.assemble_vector(problem.L).array
    assert np.allclose(A @ u.x.array, b, rtol=1e-6)
    assert setup.problem(u=u).u is u


def test_the_answer_is_described_though_it_has_changed_kappa():
    setup = diffusion(box(32))
    w, frozen = fem.Function(setup.V), fem.Function(setup.V)
    u, v = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
    w.x.array[:] = frozen.x.array[:] = 0.3
    problems = []
    for state, into in ((w, w), (frozen, None)):
        a = (1 + 1e6 * state**2) * setup.kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        problems.append(setup._replace(a=a).problem(coarse=4, basis=edgems.Haar(0), u=into))
        problems[-1].solve()
    picard, plain = problems
    picard.reference()
    assert picard.errors() == pytest.approx(plain.errors())
    assert picard.outflows() == pytest.approx(plain.outflows())
    assert np.allclose(picard.error_shares().x.array, plain.error_shares().x.array)
