"""Nonsymmetric forms, against exact solutions and LU."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, ds, dx, grad, inner

import edgems
from benchmarks.equations import convection
from tests import reference
from tests.equations.truth import constant, distance, lu, matrix, size, space
from tests.helpers import CELLS, SCALAR, boundary_dofs, box, distort, marked, rough, side


def flow(cell="quadrilateral", n=48, speed=30.0):
    """Rough diffusion in a turning flow, with data on one side."""
    V, u, v = space(distort(box(n, cell)))
    kappa, x = edgems.sample(rough(V.mesh.topology.dim, 100), V.mesh), ufl.SpatialCoordinate(V.mesh)
    speed = constant(V, speed)
    b = speed * ufl.as_vector([1 + x[1], -x[0], 0.5][: len(x)])
    m = inner(kappa * grad(u), grad(v)) * dx
    bcs = [fem.dirichletbc(SCALAR(2), side(V, 0, 0), V)]
    return m + inner(dot(b, grad(u)), v) * dx, inner(50 * x[1], v) * dx, bcs, m, kappa, speed


@pytest.mark.parametrize("epsilon", marked(["0.001", "0.0001"], slow=["0.001"]))
def test_reference_values(epsilon):
    check_rows(convection(256, float(epsilon)), equation="convection", parameter=epsilon)


def check_rows(posed, own_norm=False, **where):
    """Those rows of reference/sweeps.csv, which are for one problem."""
    M, (u_h, noise), rows = matrix(posed.norm), lu(*posed[:3]), reference.rows("sweeps", **where)
    assert size(M, u_h) ** 2 == pytest.approx(float(rows[0]["norm_squared"]), rel=1e-6)
    for row in rows:
        coarse, level, sweeps = (int(row[name]) for name in ("coarse", "level", "sweeps"))
        options = {"coarse": coarse, "basis": edgems.Hierarchical(level)}
        options["norm"] = None if own_norm else posed.norm
        problem = edgems.MultiscaleProblem(*posed[:3], **options)
        found = distance(M, problem.solve(), u_h)
        assert found < 3 * float(row["one_shot"])
        assert 0.5 * found < problem.estimate < 3 * found
        u = problem.solve_many([posed.L], rtol=1e-8)[0]  # which starts afresh
        assert distance(M, u, u_h) < 1e-8 + size(M, noise) / size(M, u_h)
        assert 1 + problem.iterations <= sweeps + 2


@pytest.mark.parametrize("cell", CELLS)
def test_defaults_on_every_cell(cell):
    a, L, bcs, m, *_ = flow(cell, 48 if cell in CELLS[:2] else 12)
    problem = edgems.MultiscaleProblem(a, L, bcs)
    u, u_h = problem.solve(), lu(a, L, bcs)[0]
    assert problem.errors().energy == pytest.approx(
        distance(matrix(m), u, u_h), rel=1e-3, abs=1e-11
    )
    assert problem.errors().energy < 1e-3
    assert problem.reference().x.array == pytest.approx(u_h, rel=1e-9)
    assert problem.energy == pytest.approx(np.vdot(u.x.array, matrix(a) @ u.x.array), rel=1e-9)
    assert "in the default norm" in str(problem)


@pytest.mark.parametrize("epsilon", [1e-1, 1e-3, 1e-7])
def test_supg_is_exact_at_the_nodes_of_a_boundary_layer(epsilon):
    V, u, v = space(box((64, 24)))
    h, peclet = 1 / 64, 1 / (128 * epsilon)
    eps, tau = constant(V, epsilon), constant(V, h / 2 * (1 / np.tanh(peclet) - 1 / peclet))
    a = eps * inner(grad(u), grad(v)) * dx + inner(u.dx(0), v + tau * v.dx(0)) * dx
    bcs = [fem.dirichletbc(SCALAR(0), side(V, 0, end), V) for end in (0, 1)]
    problem = edgems.MultiscaleProblem(a, inner(1, v + tau * v.dx(0)) * dx, bcs, coarse=4)
    x = V.tabulate_dof_coordinates()[:, 0].round(12)
    exact = x - (np.exp((x - 1) / epsilon) - np.exp(-1 / epsilon)) / -np.expm1(-1 / epsilon)
    assert np.abs(problem.solve(rtol=1e-10).x.array - exact).max() < 1e-8


def test_a_darcy_flux_from_an_earlier_solve():
    V, u, v = space(box(48, "triangle"))
    kappa = edgems.sample(rough(2, 1e3), V.mesh)
    ends = [fem.dirichletbc(SCALAR(1 - end), side(V, 0, end), V) for end in (0, 1)]
    darcy = inner(kappa * grad(u), grad(v)) * dx, inner(constant(V, 0), v) * dx
    p = edgems.MultiscaleProblem(*darcy, ends).solve(rtol=1e-8)
    m = inner(grad(u), grad(v)) * dx
    a, L = m - inner(kappa * dot(grad(p), grad(u)), v) * dx, inner(1, v) * dx
    u = edgems.MultiscaleProblem(a, L, ends[:1], coarse=4).solve(rtol=1e-8)
    assert distance(matrix(m), u, lu(a, L, ends[:1])[0]) < 1e-8


def test_a_hall_tensor_with_no_condition_has_zero_mean():
    V, u, v = space(box(32))
    kappa = edgems.sample(rough(2), V.mesh) * constant(V, [[1, 3], [-3, 1]])
    a, L = (
        inner(kappa * grad(u), grad(v)) * dx,
        inner(ufl.SpatialCoordinate(V.mesh)[0] - 0.5, v) * dx,
    )
    u = edgems.MultiscaleProblem(a, L, coarse=4).solve(rtol=1e-10)
    pinned = lu(a, L, [fem.dirichletbc(SCALAR(0), np.zeros(1, "i4"), V)])[0]
    assert np.ptp((u.x.array - pinned).real) < 1e-8 * np.ptp(pinned.real)
    assert abs(fem.assemble_scalar(fem.form(u * dx))) < 1e-12 * np.ptp(pinned.real)


def test_a_constant_state_stays_without_a_warning():
    a, _, bcs, *_ = flow()
    v, u = a.arguments()
    problem = edgems.MultiscaleProblem(
        a + 100 * inner(u, v) * dx, inner(200, v) * dx, bcs, coarse=4
    )
    assert problem.solve().x.array == pytest.approx(2, abs=1e-10)


def test_convection_alone_is_measured_at_the_nodes():
    V, u, v = space(box(33))
    bcs = [fem.dirichletbc(SCALAR(0), side(V, axis, 0), V) for axis in (0, 1)]
    posed = inner(u.dx(0) + u.dx(1) / 3, v) * dx, inner(1, v) * dx, bcs
    problem = edgems.MultiscaleProblem(*posed, coarse=3, basis=edgems.Hierarchical(3))
    error = distance(np.eye(34**2), problem.solve(), lu(*posed)[0])
    assert problem.estimate > 0
    assert error < 2 * problem.estimate + 1e-10


@pytest.mark.scalars
def test_the_kind_of_form_follows_its_values():
    a, L, bcs, m, _, speed = flow(speed=0.0)
    problem, M = edgems.MultiscaleProblem(a, L, bcs, coarse=4), matrix(m)
    for speed.value, norm in ((0, "energy"), (40, "the default norm"), (0, "energy")):
        assert distance(M, problem.solve(rtol=1e-8), lu(a, L, bcs)[0]) < 2e-8
        assert f"in {norm}," in str(problem)


def test_one_cell_of_convection_is_found():
    V, u, v = space(box(96))
    b = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    b.x.array[5000] = 500.0
    m, bcs = inner(grad(u), grad(v)) * dx, [fem.dirichletbc(SCALAR(0), boundary_dofs(V), V)]
    posed = m + inner(b * u.dx(0), v) * dx, inner(1, v) * dx, bcs
    u = edgems.MultiscaleProblem(*posed).solve(rtol=1e-9)
    assert distance(matrix(m), u, lu(*posed)[0]) < 1e-9


@pytest.mark.scalars
def test_a_local_change_is_redone_alone():
    a, L, bcs, m, kappa, _ = flow()
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=6, basis=edgems.Hierarchical(1))
    problem.solve()
    kappa.x.array[100] *= 50
    u = problem.solve()
    assert "35 of 36 coarse cells" in str(problem)
    fresh = edgems.MultiscaleProblem(a, L, bcs, coarse=6, basis=edgems.Hierarchical(1)).solve()
    assert distance(matrix(m), u, fresh.x.array) < 1e-9


@pytest.mark.scalars
def test_outflows_balance_and_shares_add_up():
    V, u, v = space(box(48))
    m = inner(edgems.sample(rough(2, 100), V.mesh) * grad(u), grad(v)) * dx
    a, L = m - inner(30 * u, v.dx(0)) * dx, inner(3, v) * dx
    bcs = [fem.dirichletbc(SCALAR(1 - end), side(V, 0, end), V) for end in (0, 1)]
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=4)
    problem.solve(rtol=1e-9)
    residual = fem.assemble_vector(fem.form(L)).array - matrix(a) @ lu(a, L, bcs)[0]
    assert problem.outflows() == pytest.approx([residual[side(V, 0, e)].sum() for e in (0, 1)])
    assert sum(problem.outflows()) == pytest.approx(3)
    assert np.unique(problem.error_shares().x.array).sum() == pytest.approx(1)


def test_precondition_for_gmres():
    a, L, bcs, m, *_ = flow()
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-10}
    user = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="user_")
    edgems.MultiscaleProblem(a, L, bcs, coarse=4).precondition(user.solver)
    assert distance(matrix(m), user.solve(), lu(a, L, bcs)[0]) < 1e-8
    assert user.solver.getIterationNumber() <= 5


@pytest.mark.parametrize("options", [{"pc_type": "lu"}, {"pc_type": "ilu"}])
@pytest.mark.scalars
def test_a_steered_coarse_solver(options):
    a, L, bcs, m, *_ = flow()
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=4, petsc_options=options)
    assert distance(matrix(m), problem.solve(rtol=1e-8), lu(a, L, bcs)[0]) < 1e-8


def test_the_basis_matrix_spans_the_one_shot_correction():
    a, L, bcs, *_ = flow(n=24)
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=3, basis=edgems.Hierarchical(0))
    residual = fem.assemble_vector(fem.form(L)).array - matrix(a) @ problem.solve().x.array
    residual[bcs[0].dof_indices()[0]] = 0
    basis = problem.basis_matrix().convert("dense").getDenseArray()
    assert basis[:, 7] == pytest.approx(problem.basis_function(7).x.array)
    assert np.abs(basis.conj().T @ residual).max() < 1e-8 * (abs(basis.T) @ abs(residual)).max()


def test_the_default_level_rises_where_sweeps_stagnate():
    posed = convection(160, 1e-7)
    problem = edgems.MultiscaleProblem(*posed[:3], coarse=5)
    assert distance(matrix(posed.norm), problem.solve(), lu(*posed[:3])[0]) < 1e-3
    assert problem.basis.level > 2
    poor = edgems.MultiscaleProblem(*posed[:3], coarse=5, basis=edgems.Hierarchical(0))
    with pytest.warns(edgems.ConvergenceWarning, match="raise the level"):
        poor.solve(rtol=1e-3, max_iterations=10)


@pytest.mark.scalars
def test_refusals():
    a, L, bcs, m, kappa, _ = flow(n=16)
    V = a.arguments()[0].ufl_function_space()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    hall = inner(kappa * constant(V, [[1, 3], [-3, 1]]) * grad(u), grad(v)) * dx
    heat = m + inner(u, v) * dx + inner(u, v) * ds

    def refused(message, a, bcs=bcs, **options):
        with pytest.raises(edgems.InputError, match=message):
            edgems.MultiscaleProblem(a, L, bcs, **options).solve()

    refused("a is nonsymmetric.*paper's local problems", a, formulation="paper")
    refused("a is indefinite.*paper's local", m - 1e5 * inner(u, v) * dx, formulation="paper")
    refused("MsFEM.* too few functions", a, basis=edgems.MsFEM())
    refused("a is singular: with convection", a, [])
    refused("a is singular to working precision", ufl.adjoint(a), [])
    with pytest.raises(edgems.InputError, match="paper's local problems need"):
        edgems.MultiscaleProblem(a, L, bcs).neighbourhood(0)
    kappa.x.array[77] *= -1
    for form in (m, hall, heat):
        refused("κ is negative", form)
    kappa.x.array[77] = np.nan
    refused("NaN or infinite", a)
