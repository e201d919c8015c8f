"""The estimate, the iteration and the preconditioner."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import edgems
from edgems import gallery
from edgems.problem import two_level_of
from tests.helpers import (
    FORMULATIONS,
    box,
    diffusion,
    direct,
    distance,
    distort,
    energy,
    rough,
    side,
)

FIELDS = gallery.channels_2d, gallery.lognormal, gallery.periodic


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("contrast", [1e-6, 1e-3, 1, 1e4, 1e6, 1e8])
def test_estimate_and_iterations_across_contrasts(field, contrast):
    setup = diffusion(box(256), field(256, contrast=contrast))
    # Level 2 would be nearer to the fine solution than a direct solve is.
    problem, u_h = setup.problem(coarse=16, basis=edgems.Hierarchical(1)), direct(setup)
    u = problem.solve()
    assert 1 <= problem.estimate / distance(setup.a, u, u_h) <= 2
    assert problem.energy == pytest.approx(energy(setup.a, u), rel=1e-5)
    if contrast <= 1e6:
        problem = setup.problem(coarse=16, basis=problem.basis)  # with no answer to start from
        u = problem.solve(rtol=1e-8)
        assert 0 < problem.iterations <= 4
        # The direct solve's own rounding error is about 1e-13 of the contrast.
        assert distance(setup.a, u, u_h) < max(1e-8, 2e-13 * contrast)


@pytest.mark.slow
def test_iterations_do_not_grow_with_the_mesh():
    steps = []
    for n in (256, 512, 1024):
        problem = diffusion(box(n), gallery.channels_2d(256, contrast=1e6)).problem(coarse=n // 32)
        problem.solve(rtol=1e-8)
        steps.append(problem.iterations)
    assert max(steps) <= min(10, steps[0])


def test_estimate_in_3d():
    setup = diffusion(box(20, "hexahedron"), gallery.channels_3d(20))
    problem = setup.problem(coarse=4)
    assert 1 <= distance(setup.a, problem.solve(), direct(setup)) ** -1 * problem.estimate <= 2.5
    assert problem.basis == edgems.Hierarchical(0)
    assert problem.iterations > 0 and problem.estimate < 1e-3


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("basis", [edgems.Hierarchical(1), edgems.Steklov(6)], ids=str)
def test_units_change_no_relative_error(formulation, basis):
    results = []
    for unit, size in ((1, 1), (1e-15, 1), (1, 1e4), (1e15, 1e-6)):
        problem = diffusion(box(48, size=size), unit * rough(2)).problem(
            coarse=4, basis=basis, formulation=formulation
        )
        problem.solve()
        results.append([*problem.errors(), problem.estimate])
        problem.solve(rtol=1e-8)
        assert problem.errors().energy < 1e-8
    assert np.allclose(results, results[0], rtol=1e-5, atol=0)


def test_a_large_pressure_level_costs_no_accuracy():
    setup, errors = diffusion(box(48)), []
    for level in (0.0, 3e9):
        bcs = [fem.dirichletbc(level + x, side(setup.V, 0, x), setup.V) for x in (0, 1)]
        problem = setup._replace(bcs=bcs).problem(coarse=4, basis=edgems.Hierarchical(1))
        problem.solve()
        errors.append([problem.estimate, problem.energy])
    assert errors[0] == pytest.approx(errors[1])


def test_stopping_short_is_said():
    setup = diffusion(box(48))
    problem = setup.problem(coarse=4, basis=edgems.Hierarchical(0))
    with pytest.warns(edgems.ConvergenceWarning, match="limit of 2 steps.*error of"):
        u = problem.solve(rtol=1e-10, max_iterations=2)
    assert (problem.converged, problem.iterations) == (False, 2)
    assert 1 <= problem.estimate / distance(setup.a, u, direct(setup)) <= 3
    with pytest.warns(edgems.ConvergenceWarning, match="rounding"):
        problem.solve(rtol=1e-30)
    assert 1e-30 < problem.estimate < 1e-11
    assert "short of rtol" in str(problem)


def test_error_shares_point_at_the_trouble():
    values = np.ones((64, 64))
    values[40:56, 8:24] = rough(2, 1e6)
    problem = diffusion(box(64), values).problem(coarse=8, basis=edgems.Hierarchical(0))
    problem.solve()
    assert problem.estimate > 1e-4  # else the shares would be rounding's
    shares = problem.error_shares()
    x, y, _ = shares.function_space.tabulate_dof_coordinates()[shares.x.array.argmax()]
    assert np.hypot(x - 0.25, y - 0.75) < 0.4
    assert 0 < shares.x.array.max() <= 1


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_preconditioner_on_the_users_ksp(formulation):
    setup = diffusion(box(64), rough(2, 1e6))
    setup = setup._replace(
        bcs=[fem.dirichletbc(2.0 + x, side(setup.V, 0, x), setup.V) for x in (0, 1)]
    )
    options = {"ksp_type": "cg", "ksp_rtol": 1e-11, "ksp_norm_type": "natural"}
    user = LinearProblem(
        *setup[:2], bcs=setup.bcs, petsc_options=options, petsc_options_prefix="u_"
    )
    setup.problem(coarse=4, formulation=formulation).precondition(user.solver)
    for _ in range(2):
        assert distance(setup.a, user.solve(), direct(setup)) < 1e-7
        assert user.solver.getIterationNumber() <= (10 if formulation == "skeleton" else 30)
        setup.kappa.x.array[:] = setup.kappa.x.array[::-1].copy()
    x, y, Mx, My = (user.A.createVecRight() for _ in range(4))
    for vector, image, seed in ((x, Mx, 0), (y, My, 1)):
        vector.array[:] = np.random.default_rng(seed).normal(size=x.size)
        user.solver.pc.apply(vector, image)
    assert y.dot(Mx) == pytest.approx(x.dot(My), rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"pc_type": "cholesky", "pc_factor_mat_solver_type": "petsc"},
        {"pc_type": "jacobi"},
        {"pc_type": "gamg"},
        {"pc_type": "jacobi", "ksp_type": "gmres", "ksp_gmres_restart": 300},
        {"pc_type": "jacobi", "ksp_type": "minres"},
        {"pc_type": "lu", "ksp_type": "gmres"},
    ],
    ids=str,
)
def test_petsc_options_steer_the_coarse_solve(options):
    setup = diffusion(box(48))
    make = partial(setup.problem, coarse=4, basis=edgems.Hierarchical(1))
    steered = make(petsc_options=options)
    assert distance(setup.a, steered.solve(), make().solve()) < 1e-6
    assert two_level_of(steered).Q.solver.ksp.pc.getType() == options["pc_type"]
    assert distance(setup.a, steered.solve_many([setup.L] * 2)[1], make().solve()) < 1e-6


@pytest.mark.parametrize(
    "basis", [edgems.Hierarchical(2), edgems.Hierarchical(3), edgems.Steklov(16)], ids=str
)
def test_rounding_does_not_spoil_a_contrast_of_1e10(basis):
    """The functions that are flat on the channels are small differences of large ones."""
    setup = diffusion(box(192), edgems.gallery.channels_2d(contrast=1e10))
    problem = setup.problem(coarse=12, basis=basis)
    assert distance(setup.a, problem.solve(), direct(setup)) < 3e-3
    problem.solve(rtol=1e-5)
    assert problem.iterations <= 6


def flow(setup):
    setup.L.constants()[0].value = 0.0
    bcs = [fem.dirichletbc(1.0 - x, side(setup.V, 0, x), setup.V) for x in (0, 1)]
    return setup._replace(bcs=bcs)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_each_skeleton_dof_belongs_to_one_vertex(cell):
    setup = diffusion(box(24 if cell == "triangle" else 9, cell))
    problem = setup.problem(coarse=3, basis=edgems.Hierarchical(0))
    P = problem.basis_matrix().convert("dense").getDenseArray()
    x = setup.V.tabulate_dof_coordinates()[:, : setup.V.mesh.topology.dim]
    skeleton = np.isclose(np.abs(x - 0.5), 1 / 6).any(axis=1)
    assert np.count_nonzero(P[skeleton], axis=1).max() == 2 ** x.shape[1]
    assert np.linalg.matrix_rank(P) == problem.coarse_dofs


@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}], ids=str)
def test_the_default_basis_leaves_the_rim_to_the_next_vertices_in(cell, options):
    setup = flow(diffusion(distort(box(16, cell))))
    problem = setup.problem(coarse=(4, 3, 2), petsc_options=options)
    assert distance(setup.a, problem.solve(rtol=1e-7), direct(setup)) < 2 * problem.estimate
    assert problem.coarse_dofs <= 8 * (3 * 2 * 3)
    assert np.unique(problem.error_shares().x.array).sum() == pytest.approx(1)
    P = problem.basis_matrix().convert("dense").getDenseArray()
    assert np.allclose(P[:, -1], problem.basis_function(P.shape[1] - 1).x.array)


def test_a_named_basis_is_one_shot_and_the_default_sweeps():
    setup = diffusion(box(18, "hexahedron"), gallery.channels_3d(18))
    named, default = setup.problem(coarse=4, basis=edgems.Hierarchical(0)), setup.problem(coarse=4)
    u_h = direct(setup)
    assert distance(setup.a, named.solve(), u_h) > 1e-2
    assert distance(setup.a, default.solve(), u_h) < 1e-3
    assert named.iterations == 0 < default.iterations
    assert distance(setup.a, default.solve_many([setup.L] * 3)[1], u_h) < 1e-3


@pytest.mark.parametrize("unit", [1e-90, 1e90])
def test_factors_in_single_precision_take_any_unit(unit):
    setup = diffusion(box(12, "hexahedron"), unit * rough(3, 1e8))
    problem = setup.problem(coarse=3)
    assert distance(setup.a, problem.solve(rtol=1e-6), direct(setup)) < 1e-6


@pytest.mark.parametrize(
    ("n", "cell", "size", "tensor"),
    [
        (96, "quadrilateral", [1, 1e-3], [1, 1]),
        (96, "quadrilateral", [1, 1], [1, 1e6]),
        (96, "triangle", [1, 1], [1, 1e6]),
        (16, "hexahedron", [1, 1, 1e-2], [1, 1, 1]),
    ],
)
def test_the_default_grid_does_not_cut_the_strong_axis(n, cell, size, tensor):
    setup = flow(diffusion(box(n, cell, np.array(size)), rough(len(size), 10.0)))
    u, v = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
    K = fem.Constant(setup.V.mesh, np.zeros((len(size),) * 2))
    setup = setup._replace(a=setup.kappa * ufl.inner(K * ufl.grad(u), ufl.grad(v)) * ufl.dx)
    problem = setup.problem(formulation="skeleton")
    K.value[:] = np.diag(tensor)  # after the problem was made
    assert distance(setup.a, problem.solve(), direct(setup)) < 1e-3
    assert problem.coarse.shape[-1] == 1
    problem.solve(rtol=1e-6)
    assert problem.iterations <= 4


@pytest.mark.parametrize("contrast", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("basis", [None, edgems.Hierarchical(0)], ids=str)
def test_many_floating_fibres_hide_no_error(contrast, basis):
    """More of them cross a neighbourhood than it has functions: local residuals miss them."""
    fibres = np.random.default_rng(0).uniform(size=(64, 1)) < np.full((1, 56), 0.3)
    setup = diffusion(box(128), np.where(np.pad(fibres, ((0, 0), (4, 4))), contrast, 1.0))
    u_h = direct(setup)
    for rtol in (1e-2, 1e-3, 1e-4):
        problem = setup.problem(basis=basis)
        assert distance(setup.a, problem.solve(rtol=rtol), u_h) < 2 * problem.estimate
        assert problem.iterations < 30


def test_an_iteration_starts_from_what_is_at_hand():
    setup = diffusion(box(48))
    make = partial(setup.problem, coarse=6, basis=edgems.Hierarchical(0))
    cold = make()
    cold.solve(rtol=1e-9)
    steps, u_h = cold.iterations, direct(setup)
    cold.solve(rtol=1e-9)
    assert cold.iterations == 0 < steps
    for start, most in (
        (u_h.x.array, 0),
        (1e9 * np.sin(u_h.x.array * 1e9), steps + 1),
        (np.nan, steps),
    ):
        given = fem.Function(setup.V)
        given.x.array[:] = start
        warm = make(u=given)
        assert distance(setup.a, warm.solve(rtol=1e-9), u_h) < 1e-8
        assert warm.iterations <= most


def test_a_picard_loop_settles():
    setup = flow(diffusion(box(64, "triangle"), rough(2, 100.0)))
    u, v, w = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V), fem.Function(setup.V)
    a = (1 + w**2) * setup.kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    setup = setup._replace(a=a)
    problem = setup.problem(u=w, coarse=4)
    for _ in range(20):
        before = w.x.array.copy()
        problem.solve()
    assert np.abs(w.x.array - before).max() < 1e-11
    assert distance(a, w, direct(setup)) < 1e-9


def test_outflows_take_one_coarse_solve_for_any_number_of_sides(monkeypatch):
    setup = diffusion(box(12, "hexahedron"))
    sides = [side(setup.V, axis, x) for axis in range(3) for x in (0, 1)]
    problem = setup._replace(bcs=[fem.dirichletbc(0.0, s, setup.V) for s in sides]).problem(
        coarse=3
    )
    problem.solve()
    space, columns = two_level_of(problem).Q, []
    correct = space.correct
    monkeypatch.setattr(
        space, "correct", lambda r, **k: columns.append(r.shape[1]) or correct(r, **k)
    )
    assert sum(problem.outflows()) == pytest.approx(1, rel=1e-6)
    assert columns == [1]
