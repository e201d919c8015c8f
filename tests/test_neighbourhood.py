"""χ, κ̃, vⁱ, extensions and Steklov modes, against their own equations in plain dolfinx."""

from itertools import product

import numpy as np
import pytest
import ufl
from dolfinx import fem

import edgems
from tests.helpers import boundary_dofs, box, diffusion, distort, integrate, rough, side

MESHES = [(16, "quadrilateral"), (16, "triangle"), (8, "hexahedron")]


def pose(n, cell, vertex=2, **options):
    """With H = 1/4. κ comes from a formula, so the submesh has it without any map of ours."""
    setup = diffusion(box(n, cell))
    dim = setup.V.mesh.topology.dim
    setup.kappa.interpolate(field)
    problem = setup.problem(coarse=4, **options)
    omega = problem.neighbourhood((vertex,) + (2,) * (dim - 1))
    kappa = fem.Function(fem.functionspace(omega.mesh, ("DG", 0)))
    kappa.interpolate(field)
    V = omega.chi.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = matrix(kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    return problem, omega, kappa, A, V.tabulate_dof_coordinates()[:, :dim]


def field(x):
    return 10 ** (2 * np.sin(31 * x[0] + 17 * x[1] ** 2 + 23 * x[2]))


def matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy()


def vector(form):
    return fem.assemble_vector(fem.form(form)).array


@pytest.mark.parametrize(("n", "cell"), MESHES)
def test_chi_is_the_hat_on_the_skeleton_and_harmonic_between(n, cell):
    _, omega, _, A, x = pose(n, cell)
    assert (x.min(), x.max()) == pytest.approx((0.25, 0.75))
    skeleton, chi = np.isclose(4 * x, np.rint(4 * x)).any(axis=1), omega.chi.x.array
    hat = (1 - 4 * np.abs(x - 0.5)).prod(axis=1)
    assert chi[skeleton] == pytest.approx(hat[skeleton], abs=1e-12)
    assert np.abs(A @ chi)[~skeleton].max() < 1e-12 * A.max() < 1e-6 * np.abs(A @ hat).max()


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_kappa_tilde_sums_the_energies_of_all_chi(cell):
    problem, omega, kappa, *_ = pose(16, cell)
    V, q = omega.chi.function_space, ufl.TestFunction(kappa.function_space)
    position = {tuple(x): i for i, x in enumerate(V.tabulate_dof_coordinates().round(9))}
    total, unity = 0.0, 0.0
    for index in product((1, 2, 3), repeat=2):
        theirs, chi = problem.neighbourhood(index).chi, fem.Function(V)
        points = theirs.function_space.tabulate_dof_coordinates().round(9)
        for x, value in zip(points, theirs.x.array, strict=True):
            if tuple(x) in position:
                chi.x.array[position[tuple(x)]] = value
        total += vector(kappa * ufl.inner(ufl.grad(chi), ufl.grad(chi)) * q * ufl.dx)
        unity += chi.x.array
    assert omega.kappa_tilde.x.array == pytest.approx(total / vector(q * ufl.dx) / 4**2, rel=1e-9)
    assert unity == pytest.approx(1, abs=1e-8)  # less the Dirichlet rim, where no χ is used


def test_kappa_tilde_for_unit_kappa():
    """There χ is the bilinear hat, and H² Σ|∇χᵢ|² has the mean 8/3."""
    omega = diffusion(box(16), [[1.0]]).problem(coarse=4).neighbourhood(12)
    assert omega.kappa_tilde.x.array.mean() == pytest.approx(8 / 3)


@pytest.mark.parametrize(("n", "cell"), MESHES)
@pytest.mark.parametrize("vertex", [2, 0], ids=["inner", "Dirichlet"])
def test_the_neumann_function(n, cell, vertex):
    _, omega, _, A, x = pose(n, cell, vertex, formulation="paper", basis=edgems.MsFEM())
    v, free = ufl.TestFunction(omega.chi.function_space), x[:, 0] > 1e-9
    open_side = ufl.conditional(ufl.SpatialCoordinate(omega.mesh)[0] > 1e-9, 1, 0)
    source, flux = vector(omega.kappa_tilde * v * ufl.dx), vector(open_side * v * ufl.ds) * free
    load = source / source.sum() - flux / flux.sum()
    assert (A @ omega.neumann.x.array)[free] == pytest.approx(load[free], abs=1e-10)
    assert not omega.neumann.x.array[~free].any()


@pytest.mark.parametrize(("n", "cell"), MESHES)
def test_extensions_and_steklov_pairs(n, cell):
    _, omega, kappa, A, x = pose(n, cell)
    V = omega.chi.function_space
    edge, w = boundary_dofs(V), omega.extend(lambda x: np.sin(9 * x[0]) + x[1])
    assert w.x.array[edge] == pytest.approx(np.sin(9 * x[edge, 0]) + x[edge, 1])
    assert np.abs(np.delete(A @ w.x.array, edge)).max() < 1e-12 * A.max()
    assert omega.extend(w).x.array == pytest.approx(w.x.array)
    for weighted, weight in ((False, 1), (True, kappa)):
        M = matrix(weight * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.ds)
        values, modes = omega.steklov(5, weighted=weighted)
        W = np.column_stack([mode.x.array for mode in modes])
        assert np.abs(A @ W - M @ W * values).max() < 1e-7 * np.abs(A @ W).max()
        assert pytest.approx(np.eye(5), abs=1e-8) == W.T @ M @ W
        assert abs(values[0]) < 1e-7 * values[1] and (np.diff(values) > 0).all()


def test_a_neumann_boundary_carries_no_trace():
    setup = diffusion(box(12), [[3.0]])
    setup = setup._replace(bcs=[fem.dirichletbc(0.0, side(setup.V, 0, 1), setup.V)])
    omega = setup.problem(coarse=3).neighbourhood(0)  # ∂ω is x = 1/3 and y = 1/3
    w = omega.extend(lambda x: np.where(np.maximum(x[0], x[1]) > 0.33, 2.0, -50.0))
    assert w.x.array == pytest.approx(2)
    assert integrate(omega.steklov(1)[1][0] ** 2 * ufl.dx) == pytest.approx((1 / 9) / (2 / 3))


def test_it_follows_kappa():
    setup = diffusion(distort(box(8, "tetrahedron")), rough(3, 100.0))
    problem = setup.problem(coarse=3)  # whose rim has no functions
    problem.solve()
    first = problem.neighbourhood(0)
    assert problem.errors().energy < 1e-3  # the answer is still current
    setup.kappa.x.array[:] *= 2
    second = problem.neighbourhood(np.zeros(3, dtype=int))
    assert second.kappa_tilde.x.array == pytest.approx(2 * first.kappa_tilde.x.array)
    assert second.steklov(2)[0] == pytest.approx(2 * first.steklov(2)[0])


def test_a_function_of_the_whole_mesh_gives_its_trace():
    problem = diffusion(box(12)).problem(coarse=4)
    problem.u.interpolate(lambda x: x[0] * x[1] ** 2)
    omega = problem.neighbourhood(12)
    expected = omega.extend(lambda x: x[0] * x[1] ** 2).x.array
    assert omega.extend(problem.u).x.array == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.neighbourhood(9), "from 0 to 8, not 9"),
        (lambda p: p.neighbourhood((1, 3)), "index must be a whole number from 0 to 2, not 3"),
        (lambda p: p.neighbourhood((1, 1, 1)), "an index an axis"),
        (lambda p: p.neighbourhood((0.5, 0.5)), "whole number"),
        (lambda p: p.neighbourhood(4).extend(ufl.sin(p.u)), "Function on the neighbourhood's mesh"),
        (lambda p: p.neighbourhood(4).extend(lambda x: x[0] * np.nan), "traces hold NaN"),
        (lambda p: p.neighbourhood(4).steklov(-1), "number of modes"),
        (lambda p: [p.neighbourhood(4) for _ in range(500)], "room for only 150"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(edgems.InputError, match=message):
        call(diffusion(box(4)).problem(coarse=2))
