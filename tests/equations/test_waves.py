"""Indefinite and complex forms, against exact solutions and LU."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, ds, dx, grad, inner

import edgems
from benchmarks.equations import helmholtz
from tests.equations.test_convection import check_rows
from tests.equations.truth import complex_only, constant, distance, lu, matrix, size, space
from tests.helpers import COMPLEX, SCALAR, boundary_dofs, box, side

pytestmark = pytest.mark.scalars


def cavity(n=48, cell="quadrilateral", absorbs=COMPLEX):
    """An uneven source in a uniform box, with impedance walls or else hard ones."""
    V, u, v = space(box(n, cell))
    k, x = constant(V, 20), ufl.SpatialCoordinate(V.mesh)
    stiffness, mass = inner(grad(u), grad(v)) * dx, k * k * inner(u, v) * dx
    a, bcs = stiffness - mass, [fem.dirichletbc(SCALAR(0), boundary_dofs(V), V)]
    if absorbs:
        a, bcs = a - 1j * k * inner(u, v) * ds, []
    L = inner(ufl.exp(-200 * ((x[0] - 0.31) ** 2 + (x[1] - 0.58) ** 2)), v) * dx
    return a, L, bcs, stiffness + mass, k


def resonance(n, cells, i, j):
    """k of the Dirichlet mode (i, j) of Q1, on ``cells`` of the n² grid."""
    cos = np.cos(np.pi * np.array([i, j]) / cells)
    return np.sqrt((6 * n**2 * (1 - cos) / (2 + cos)).sum())


@complex_only
@pytest.mark.parametrize("omega", ["50", "100"])
def test_reference_values(omega):
    posed = helmholtz(256, float(omega), edgems.gallery.channels_2d())
    check_rows(posed, equation="helmholtz", parameter=omega)


@pytest.mark.parametrize(("cell", "n"), [("triangle", 48), ("hexahedron", 10)])
def test_a_plane_wave_converges_at_second_order(cell, n):
    errors = []
    for cells in (n, 2 * n):
        V, u, v = space(box(cells, cell))
        x, normal = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
        k, along = (12.0, [0.6, 0.8]) if len(x) == 2 else (6.5, [2 / 7, 3 / 7, 6 / 7])
        phase, i = k * dot(ufl.as_vector(along), x), 1j if COMPLEX else -1
        wave = ufl.exp(1j * phase) if COMPLEX else ufl.cos(phase)
        a = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx - i * k * inner(u, v) * ds
        u = edgems.MultiscaleProblem(a, inner(dot(grad(wave), normal) - i * k * wave, v) * ds)
        error = u.solve(rtol=1e-6) - wave
        errors.append(abs(fem.assemble_scalar(fem.form(inner(error, error) * dx))) ** 0.5)
    assert errors[1] < 0.04
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.2)


@complex_only
def test_a_pml_lets_a_wave_out():
    V, u, v = space(box((200, 40)))
    k, x = 40.0, ufl.SpatialCoordinate(V.mesh)[0]
    depth = ufl.max_value(ufl.real(x) - 0.75, 0) / 0.25
    s = 1 + 4j * depth**2
    a = (inner(u.dx(0) / s, v.dx(0)) + inner(s * u.dx(1), v.dx(1)) - k**2 * inner(s * u, v)) * dx
    bcs = [fem.dirichletbc(SCALAR(1 - end), side(V, 0, end), V) for end in (0, 1)]
    u = edgems.MultiscaleProblem(a, inner(constant(V, 0), v) * dx, bcs).solve(rtol=1e-6)
    x = V.tabulate_dof_coordinates()[:, 0]
    discrete = 200 * np.arccos((6 - 2 * (k / 200) ** 2) / (6 + (k / 200) ** 2))
    assert np.abs(u.x.array - np.exp(1j * discrete * x))[x < 0.75].max() < 1e-3


def test_200_frequencies_some_on_local_resonances():
    """Of boxes, of neighbourhoods, and of the halves and quarters that a box is dissected into."""
    n, sides = 50, np.array([0, 12, 24, 36, 50])
    a, L, bcs, m, k = cavity(n)
    shapes = (12, 12), (24, 24), (6, 12), (6, 6), (12, 14), (24, 26)
    modes = (1, 1), (1, 2), (2, 1), (2, 2), (1, 3)
    local = [resonance(n, np.array(shape), *mode) for shape in shapes for mode in modes]
    near = [wavenumber * (1 + off) for wavenumber in local[:10] for off in (1e-11, 1e-8, 1e-5)]
    grid = edgems.CoarseGrid([sides / n] * 2)
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=grid, norm=m)
    for k.value in [*local, *near, *np.linspace(1, 60, 140)]:
        (u_h, noise), M = lu(a, L, bcs), matrix(m)
        error = distance(M, problem.solve_many([L], rtol=1e-6)[0], u_h)
        rounding = size(M, noise) / size(M, u_h) + 1e-13
        assert error < 1e-6, k.value
        assert (error - rounding) / 2 < problem.estimate < 3 * (error + rounding), k.value


@pytest.mark.parametrize("basis", [None, edgems.Hierarchical(1)], ids=str)
@pytest.mark.parametrize("mode", [(1, 1), (3, 2), (4, 4), (7, 9)], ids=str)
def test_a_resonance_of_the_whole_domain_is_refused(mode, basis):
    """Mode (4, 4) vanishes on the skeleton. The load is orthogonal to it and to (3, 2)."""
    a, _, bcs, m, k = cavity(absorbs=False)
    L, k.value = inner(1, a.arguments()[0]) * dx, resonance(48, 48, *mode)
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=4, basis=basis)
    for _ in range(2):
        with pytest.raises(edgems.InputError, match="singular to working precision"):
            problem.solve()
    k.value *= 1 + 1e-5
    assert distance(matrix(m), problem.solve(rtol=1e-6), lu(a, L, bcs)[0]) < 1e-6


def test_the_defaults_follow_the_wavenumber():
    a, L, bcs, m, k = cavity(160)
    problem, pieces = edgems.MultiscaleProblem(a, L, bcs), []
    for k.value in (10, 70, 150, 10):
        assert distance(matrix(m), problem.solve(), lu(a, L, bcs)[0]) < 1e-3
        assert problem.iterations < 12
        pieces.append(problem.coarse.shape[0] * 2**problem.basis.level)
    assert pieces[3] == pieces[0] < pieces[1] < pieces[2]


def test_either_sign_and_a_metal():
    V, u, v = space(box(48))
    permittivity = edgems.sample(np.pad([[-3.0]], 2, constant_values=1), V.mesh)
    a = inner(grad(u) / permittivity, grad(v)) * dx - 300 * inner(u, v) * dx
    plain = inner(grad(u), grad(v)) * dx - 300 * inner(u, v) * dx
    L, M = inner(ufl.SpatialCoordinate(V.mesh)[0], v) * dx, matrix(inner(u, v) * dx)
    for form in (a, -a, -plain):
        u = edgems.MultiscaleProblem(form, L, coarse=3).solve(rtol=1e-8)
        assert distance(M, u, lu(form, L, [])[0]) < 1e-7


def test_many_sources():
    a, _, bcs, m, _ = cavity()
    v, M = a.arguments()[0], matrix(m)
    V = v.ufl_function_space()
    sources = np.eye(49**2)[np.random.default_rng(0).choice(49**2, 40)].astype(SCALAR)
    sources[3] = 0
    problem = edgems.MultiscaleProblem(a, inner(1, v) * dx, bcs, coarse=4, norm=m)
    A, free = matrix(a).toarray(), np.setdiff1d(np.arange(49**2), boundary_dofs(V) if bcs else [])
    truths = np.zeros_like(sources)
    truths[:, free] = np.linalg.solve(A[np.ix_(free, free)], sources[:, free].T).T
    for u, truth in zip(problem.solve_many(sources, rtol=1e-7), truths, strict=True):
        assert size(M, u.x.array - truth) <= 1e-7 * size(M, truth)


def test_precondition_for_gmres():
    a, L, bcs, m, _ = cavity()
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-10}
    user = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="user_")
    edgems.MultiscaleProblem(a, L, bcs, coarse=4).precondition(user.solver)
    assert distance(matrix(m), user.solve(), lu(a, L, bcs)[0]) < 1e-8
    assert user.solver.getIterationNumber() <= 5


@complex_only
def test_a_basis_of_plane_waves():
    class PlaneWaves(edgems.Basis):
        def functions(self, local):
            angles = np.arange(16) * np.pi / 8
            return local.extend(np.exp(10j * local.boundary @ [np.cos(angles), np.sin(angles)]))

    a, L, bcs, m, _ = cavity()
    u = edgems.MultiscaleProblem(a, L, bcs, coarse=4, basis=PlaneWaves()).solve()
    assert distance(matrix(m), u, lu(a, L, bcs)[0]) < 1e-2


@complex_only
def test_a_form_that_conjugates_its_coefficient():
    V, u, v = space(box(32))
    c = edgems.sample(np.exp(1j * np.random.default_rng(0).uniform(0, 1, (8, 8))), V.mesh)
    a, L = inner(grad(u), c * grad(v)) * dx + inner(c * u, v) * dx, inner(c, v) * dx
    u = edgems.MultiscaleProblem(a, L + inner(1, v) * ds, coarse=4).solve(rtol=1e-10)
    assert u.x.array == pytest.approx(lu(a, L + inner(1, v) * ds, [])[0], rel=1e-8)
