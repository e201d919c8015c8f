"""Vector-valued spaces, against exact solutions and LU."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import div, ds, dx, grad, inner

import edgems
from benchmarks import equations
from benchmarks.equations import elasticity
from tests.equations.test_convection import check_rows
from tests.equations.truth import constant, distance, elastic, holding, lu, matrix, size, space
from tests.helpers import CELLS, box, distort, rough


def left(x):
    return np.isclose(x[0], 0)


def outside(x):
    return np.isclose(np.abs(x[: 2 + bool(x[2].any())] - 0.5).max(axis=0), 0.5)


def beam(cell="quadrilateral", n=32, degree=1, nu=0.3, contrast=1e3):
    """A rough body on a bent mesh, clamped at x = 0, under its weight."""
    domain = distort(box(n, cell))
    V, u, v = space(domain, degree, dim := domain.geometry.dim)
    E = edgems.sample(rough(dim, contrast), domain)
    bcs = [holding(V, left, lambda x: 0 * x[:dim])]
    return elastic(E, constant(V, nu), u, v) * dx, inner(-1, v[1]) * dx, bcs, E, V


def rigid(V):
    """Dofs × motions."""
    x, dim = V.tabulate_dof_coordinates(), V.dofmap.bs
    turns = [np.cross(axis, x)[:, :dim] for axis in np.eye(3)[2 if dim == 2 else 0 :]]
    return np.column_stack([m.ravel() for m in [*(0 * turns[0] + e for e in np.eye(dim)), *turns]])


@pytest.mark.parametrize(("name", "cells"), [("channels_2d", 256), ("channels_3d", 20)])
def test_reference_values(name, cells):
    modulus = getattr(edgems.gallery, name)()
    posed = elasticity(edgems.sample(modulus, equations.box(cells, modulus.ndim)))
    check_rows(posed, own_norm=True, equation="elasticity", field=name)


@pytest.mark.parametrize("cell", CELLS)
def test_patch(cell):
    """A uniform stress, from displacements on one side and tractions on the rest."""
    domain = distort(box(24 if cell in CELLS[:2] else 8, cell))
    V, u, v = space(domain, 1, dim := domain.geometry.dim)
    slope = np.random.default_rng(0).normal(size=(dim, dim))
    stress = (slope + slope.T) / 2.6 + 0.3 / (1.3 * 0.4) * slope.trace() * np.eye(dim)
    L = inner(constant(V, stress) * ufl.FacetNormal(domain), v) * ds
    bcs = [holding(V, left, lambda x: slope @ x[:dim])]
    problem = edgems.MultiscaleProblem(elastic(1, 0.3, u, v) * dx, L, bcs, coarse=3)
    exact = V.tabulate_dof_coordinates()[:, :dim] @ slope.T
    assert problem.solve(rtol=1e-10).x.array == pytest.approx(exact.ravel(), abs=1e-8)


@pytest.mark.parametrize(("cell", "n"), [("triangle", 32), ("hexahedron", 9)])
def test_a_motion_with_no_strain_is_found_without_a_warning(cell, n):
    a, L, _, _, V = beam(cell, n)
    v, u = a.arguments()
    motion = fem.Function(V)
    motion.x.array[:] = rigid(V).sum(axis=1)
    moved = [holding(V, left, motion)]
    falling = a + 1e3 * inner(u, v) * dx, 1e3 * inner(motion, v) * dx
    for posed in ((a, constant(V, 0) * L, moved), falling):
        found = edgems.MultiscaleProblem(*posed, coarse=3).solve()
        assert found.x.array == pytest.approx(motion.x.array, abs=1e-9)


def test_rollers_and_a_thermal_strain():
    """Plane strain on two rollers and between two more: σxx = −E αΔT / (1 − ν)."""
    V, u, v = space(box(24, "triangle"), 2, 2)
    sides = (0, 0), (0, 1), (1, 0)
    bcs = [
        holding(V, lambda x, a=a, e=e: np.isclose(x[a], e), lambda x: 0 * x[:2], a)
        for a, e in sides
    ]
    E, nu, strain = 2e11, 0.3, 1e-3
    L = inner(E * strain / (1 - 2 * nu), div(v)) * dx
    problem = edgems.MultiscaleProblem(elastic(E, nu, u, v) * dx, L, bcs, coarse=4)
    exact = V.tabulate_dof_coordinates()[:, :2] * [0, strain * (1 + nu) / (1 - nu)]
    assert problem.solve(rtol=1e-10).x.array == pytest.approx(exact.ravel(), abs=1e-11)
    force = E * strain / (1 - nu)
    expected = np.array([[-force, 0], [force, 0], [0, 0]])
    assert np.array(problem.outflows()) == pytest.approx(expected, abs=1e-7 * force)


@pytest.mark.parametrize("basis", [edgems.Hierarchical(0), edgems.Haar(0), edgems.MsFEM()], ids=str)
def test_reactions_balance_the_load_after_one_shot(basis):
    a, L, bcs, _, V = beam()
    bcs.append(holding(V, lambda x: np.isclose(x[0], 1), lambda x: 0 * x[:2], 1))
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=4, basis=basis)
    problem.solve()
    assert problem.errors().energy > 1e-3
    assert sum(problem.outflows()) == pytest.approx([0, -1], abs=1e-8)


@pytest.mark.parametrize(
    "basis", [edgems.Hierarchical(0), edgems.Haar(0), edgems.Steklov(4), edgems.MsFEM()], ids=str
)
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_rigid_motions_lie_in_the_coarse_space(cell, basis):
    """Away from the support, that is."""
    a, L, bcs, _, V = beam(cell, 24 if cell == "triangle" else 9)
    problem = edgems.MultiscaleProblem(
        a, L, bcs, coarse=4 if cell == "triangle" else 3, basis=basis
    )
    far = (V.tabulate_dof_coordinates()[:, 0] > 0.75).repeat(V.dofmap.bs)
    Phi, R = problem.basis_matrix().convert("dense").getDenseArray()[far], rigid(V)[far]
    assert np.abs(Phi @ np.linalg.lstsq(Phi, R)[0] - R).max() < 1e-6


@pytest.mark.parametrize("rtol", [None, 1e-7])
def test_stiff_inclusions_stay_clean_of_rounding(rtol):
    """The rigid limit is reached as 1 / contrast, which LU can only follow to about 1e7."""
    V, u, v = space(box(64), 1, 2)
    E = edgems.sample(np.pad(np.ones((2, 2)), 1)[np.r_[:4, :4]][:, np.r_[:4, :4]], V.mesh)
    inside = E.x.array == 1
    a, L = elastic(E, 0.3, u, v) * dx, inner(-1, v[1]) * dx
    bcs, M = [holding(V, left, lambda x: 0 * x[:2])], matrix(elastic(1, 0.3, u, v) * dx)
    answers = []
    for contrast in (1e3, 2e3, 4e3, 1e11):
        E.x.array[:] = np.where(inside, contrast, 1.0)
        answers.append(lu(a, L, bcs)[0])
    limit = (answers[0] - 6 * answers[1] + 8 * answers[2]) / 3
    assert size(M, answers[3] - limit) > 1e-4 * size(M, limit)
    u = edgems.MultiscaleProblem(a, L, bcs, coarse=5).solve(rtol=rtol)
    assert distance(M, u, limit) < (1e-3 if rtol is None else 1e-6)


@pytest.mark.parametrize(("cell", "n"), [("triangle", 24), ("hexahedron", 8)])
def test_a_free_body(cell, n):
    a, L, _, _, V = beam(cell, n)
    u, v = a.arguments()[::-1]
    pressure = inner(-ufl.FacetNormal(V.mesh), v) * ds
    problem = edgems.MultiscaleProblem(a, pressure, coarse=3)
    found, A, R = problem.solve(rtol=1e-9).x.array, matrix(a), rigid(V)
    load = fem.assemble_vector(fem.form(pressure)).array
    assert np.abs(A @ found - load).max() < 1e-6 * np.abs(load).max()
    assert np.abs(R.T @ matrix(inner(u, v) * dx) @ found).max() < 1e-12 * np.abs(found).max()
    assert problem.reference().x.array == pytest.approx(found, abs=1e-7 * np.abs(found).max())
    x = ufl.SpatialCoordinate(V.mesh)
    for unbalanced in (L, inner(x[0] - 0.5, v[1]) * dx):
        with pytest.raises(edgems.InputError, match=f"unbalanced.*free in {R.shape[1]} rigid"):
            problem.solve_many([unbalanced])


@pytest.mark.scalars
def test_a_body_that_may_slide_along_its_support():
    V, u, v = space(box(24), 1, 2)
    a, bcs = elastic(1, 0, u, v) * dx, [holding(V, left, lambda x: 0 * x[:2] + 0.5, 0)]
    problem = edgems.MultiscaleProblem(a, inner(1, v[0]) * dx, bcs, coarse=4)
    x = V.tabulate_dof_coordinates()[:, 0]
    exact = np.column_stack([0.5 + x - x**2 / 2, 0 * x]).ravel()
    assert problem.solve(rtol=1e-10).x.array == pytest.approx(exact, abs=1e-8)
    with pytest.raises(edgems.InputError, match="free in 1 rigid"):
        problem.solve_many([inner(1, v[1]) * dx])


def test_in_3d_the_contrast_chooses_the_formulation():
    ran = []
    for contrast in (20, 1e4):
        a, L, bcs, *_ = beam("hexahedron", 8, contrast=contrast)
        problem = edgems.MultiscaleProblem(a, L, bcs)
        assert distance(matrix(a), problem.solve(), lu(a, L, bcs)[0]) < 2e-6
        ran.append(problem.formulation)
    assert ran == ["multilevel", "skeleton"]


def test_a_vector_laplacian_feels_rotations_and_weak_springs_hold():
    V, u, v = space(box(16), 1, 2)
    L = inner(ufl.perp(ufl.SpatialCoordinate(V.mesh) - constant(V, [0.5, 0.5])), v) * dx
    x = V.tabulate_dof_coordinates()[:, :2] - 0.5
    u_h = edgems.MultiscaleProblem(inner(grad(u), grad(v)) * dx, L, coarse=3).solve(rtol=1e-10)
    assert u_h.x.array == pytest.approx(((x / 8 - x**3 / 6)[:, ::-1] * [-1, 1]).ravel(), abs=1e-9)
    sprung = (elastic(1, 0.3, u, v) + 1e-8 * inner(u, v)) * dx
    u_h = edgems.MultiscaleProblem(sprung, L + inner(1, v[0]) * dx, coarse=3).solve()
    assert 1e-8 * u_h.x.array == pytest.approx((x[:, ::-1] * [-1, 1] + [1, 0]).ravel(), abs=1e-5)


def test_nearly_incompressible_at_degree_2():
    """A displacement with no divergence, which would lock at degree 1."""
    errors = []
    for n in (12, 24):
        V, u, v = space(box(n, "triangle"), 2, 2)
        x = ufl.SpatialCoordinate(V.mesh)
        exact = ufl.perp(grad((ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])) ** 2))
        L = inner(-div(grad(exact)) / (2 * 1.49), v) * dx(degree=6)
        bcs = [holding(V, outside, lambda x: 0 * x[:2])]
        problem = edgems.MultiscaleProblem(elastic(1, 0.49, u, v) * dx, L, bcs, coarse=4)
        error = problem.solve(rtol=1e-8) - exact
        assert problem.iterations <= 4
        errors.append(abs(fem.assemble_scalar(fem.form(inner(error, error) * dx(degree=8)))) ** 0.5)
    assert errors[1] < 2e-3
    assert errors[0] / errors[1] > 7


@pytest.mark.scalars
def test_reuse_blocks_and_the_preconditioner():
    a, L, bcs, E, V = beam(degree=2, n=18)
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=6, kind="mpi", entity_maps=[])
    problem.solve()
    E.x.array[100] *= 50
    once, twice = problem.solve_many([L, fem.assemble_vector(fem.form(2 * L))], rtol=1e-8)
    assert "35 of 36 coarse cells" in str(problem)
    A, u_h = matrix(a), lu(a, L, bcs)[0]
    assert max(distance(A, once, u_h), distance(A, twice, 2 * u_h)) < 2e-8
    assert problem.energy == pytest.approx(4 * size(A, u_h) ** 2)
    assert problem.fine_dofs == len(u_h)
    assert np.unique(problem.error_shares().x.array).sum() == pytest.approx(1)
    options = {"ksp_type": "cg", "ksp_rtol": 1e-10}
    user = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="user_")
    problem.precondition(user.solver)
    assert distance(A, user.solve(), u_h) < 1e-8
    assert user.solver.getIterationNumber() <= 12
    V.mesh.geometry.x[:, 0] *= 2
    assert distance(matrix(a), problem.solve(rtol=1e-8), lu(a, L, bcs)[0]) < 2e-8


def test_a_compressed_tangent_is_indefinite_cell_by_cell():
    V, _, v = space(box(24), 1, 2)
    u = fem.Function(V)
    u.interpolate(lambda x: -0.1 * x[:2])
    F = ufl.Identity(2) + grad(u)
    stress = F - ufl.inv(F).T + 2 * ufl.ln(ufl.det(F)) * ufl.inv(F).T
    a, L = ufl.derivative(inner(stress, grad(v)) * dx(degree=2), u), inner(1, v[1]) * dx
    bcs = [holding(V, outside, lambda x: 0 * x[:2])]
    found = edgems.MultiscaleProblem(a, L, bcs, coarse=3).solve(rtol=1e-9)
    assert distance(matrix(a), found, lu(a, L, bcs)[0]) < 1e-8


@pytest.mark.scalars
def test_refusals():
    a, L, bcs, E, _ = beam(n=8)
    with pytest.raises(edgems.InputError, match=r"scalar elements of degree 1.*vector-valued"):
        edgems.MultiscaleProblem(a, L, bcs, formulation="paper")
    with pytest.raises(edgems.InputError, match="scalar elements of degree 1"):
        edgems.MultiscaleProblem(a, L, bcs).neighbourhood(0)
    with pytest.raises(edgems.InputError, match="kind names the blocks"):
        edgems.MultiscaleProblem(a, L, bcs, kind=[["aij"]])
    for E.x.array[9], message in ((-1, "stiffness is negative in the cell"), (np.nan, "NaN")):
        for conditions in (bcs, []):
            with pytest.raises(edgems.InputError, match=message):
                edgems.MultiscaleProblem(a, L, conditions).solve()
