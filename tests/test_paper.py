"""The paper's methods, against exact results."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from scipy.optimize import brentq

import edgems
from tests.helpers import FORMULATIONS, box, diffusion, direct, distance, distort, integrate, side

BASES = edgems.Hierarchical(1), edgems.Haar(1), edgems.Steklov(5), edgems.MsFEM()


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("weighted", [False, True])
def test_steklov_eigenvalues_of_the_unit_square(formulation, weighted):
    """Separating variables on (−1, 1)² gives these (Girouard and Polterovich, 2017)."""

    def roots(f, *brackets):
        return np.array([brentq(f, *ends) for ends in brackets])

    a = roots(lambda t: np.tan(t) * np.tanh(t) - 1, (0.1, 1.5), (3.2, 4.5))  # sin·cosh
    b = roots(lambda t: np.tan(t) + np.tanh(t), (1.6, 3.1))  # cos·cosh
    c = roots(lambda t: np.tan(t) + 1 / np.tanh(t), (1.6, 3.1))  # cos·sinh
    doubles = [*(a * np.tanh(a))[:1], *(b * np.tanh(b)), *(c / np.tanh(c))]
    exact = 2 * np.sort([0, 1, *doubles, *doubles]) * (1 if weighted else 7)

    found = []

    class Recorder(edgems.Steklov):
        def functions(self, local):
            if local.vertex == 4:  # the middle one, whose neighbourhood is the square
                found.extend(local.steklov(8, weighted)[0])
            return super().functions(local)

    diffusion(box(48), [[7.0]]).problem(
        coarse=2, basis=Recorder(3), formulation=formulation
    ).solve()
    assert found == pytest.approx(exact, rel=2e-3, abs=1e-8)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_spectral_gap_is_the_first_eigenvalue_left_out(formulation):
    setup = diffusion(box(32))
    gaps = []
    for modes in (2, 4, 8):
        problem = setup.problem(coarse=4, basis=edgems.Steklov(modes), formulation=formulation)
        problem.solve()
        gaps.append(problem.spectral_gap)
    assert 0 < gaps[0] < gaps[1] < gaps[2]
    assert "Λ" in str(problem)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("basis", BASES, ids=str)
def test_galerkin_orthogonality(formulation, basis):
    setup = diffusion(box((48, 41)))
    problem = setup.problem(coarse=(4, 3), basis=basis, formulation=formulation)
    u, u_h, P = problem.solve(), direct(setup), problem.basis_matrix()
    A = assemble_matrix(fem.form(setup.a))
    A.assemble()
    assert P.getSize() == (problem.fine_dofs, problem.coarse_dofs)
    tested = [P.createVecRight() for _ in range(2)]
    P.multTranspose(A * (u.x.petsc_vec - u_h.x.petsc_vec), tested[0])
    P.multTranspose(A * u_h.x.petsc_vec, tested[1])
    assert tested[0].norm() < 1e-7 * tested[1].norm()
    assert distance(setup.a, u, u_h) > 1e-4
    for index in (0, problem.coarse_dofs // 2, problem.coarse_dofs - 1):
        phi = problem.basis_function(index)
        function = phi.x.petsc_vec
        assert (function - P.getColumnVector(index)).norm() < 1e-12
        assert function.dot(A * function) == pytest.approx(1)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    "bases",
    [
        [edgems.Hierarchical(level) for level in range(4)],
        [edgems.Haar(level) for level in range(4)],
        [edgems.Steklov(modes, False) for modes in (2, 4, 8, 16)],
        [edgems.Steklov(modes, True) for modes in (2, 4, 8, 16)],
    ],
    ids=lambda bases: str(bases[0]),
)
def test_errors_fall_and_are_reported_truly(formulation, bases):
    setup = diffusion(box(48))
    u_h, errors = direct(setup), []
    for basis in reversed(bases):  # ending on the poorest, whose error is far above rounding
        problem = setup.problem(coarse=4, basis=basis, formulation=formulation)
        u = problem.solve()
        errors.append(distance(setup.a, u, u_h))
    assert all(np.diff(errors) > 0)
    squares = [integrate(setup.kappa * w**2 * ufl.dx) for w in (u - u_h, u_h)]
    assert problem.errors() == pytest.approx((errors[-1], (squares[0] / squares[1]) ** 0.5), 1e-4)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("basis", [edgems.Hierarchical(2), edgems.Haar(2)], ids=str)
def test_unit_kappa_solves_though_hats_make_its_basis_dependent(formulation, basis):
    setup = diffusion(box(32), [[1.0]])
    problem = setup.problem(coarse=4, basis=basis, formulation=formulation)
    error = distance(setup.a, problem.solve(), direct(setup))
    P = problem.basis_matrix().convert("dense").getDenseArray()
    assert error < (1e-3 if formulation == "skeleton" else 0.02)
    if isinstance(basis, edgems.Hierarchical) and formulation == "paper":
        assert np.linalg.matrix_rank(P, 1e-9) < problem.coarse_dofs


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    "basis", [edgems.Hierarchical(6), edgems.Haar(6), edgems.Steklov(60)], ids=str
)
def test_a_basis_that_outnumbers_its_dofs_gives_the_fine_solution(formulation, basis):
    setup = diffusion(box(12))
    problem = setup.problem(coarse=6, basis=basis, formulation=formulation)
    assert distance(setup.a, problem.solve(), direct(setup)) < 1e-7


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_manufactured_solution_converges_at_second_order(formulation):
    errors = []
    for n in (16, 32, 64):
        domain = box(n)
        setup, (x, y) = diffusion(domain), ufl.SpatialCoordinate(domain)
        u, v = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
        kappa, exact = 2 + ufl.sin(7 * x * y), ufl.sin(np.pi * x) * ufl.sin(2 * np.pi * y)
        a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        L = -ufl.div(kappa * ufl.grad(exact)) * v * ufl.dx(degree=4)
        answer = setup._replace(a=a, L=L).problem(coarse=n // 4, formulation=formulation).solve()
        errors.append(integrate((answer - exact) ** 2 * ufl.dx(degree=4)) ** 0.5)
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize(
    "basis", [*BASES[:2], edgems.Steklov(4, True), edgems.Steklov(4, False)], ids=str
)
@pytest.mark.parametrize(
    ("n", "cell"), [(20, "quadrilateral"), (21, "triangle"), (6, "hexahedron")]
)
def test_local_functions_of_both_formulations_agree_on_the_cross(basis, n, cell):
    domain = box(n, cell)
    setup = diffusion(distort(domain) if cell == "triangle" else domain)
    recorded = {formulation: {} for formulation in FORMULATIONS}
    spectral = isinstance(basis, edgems.Steklov)

    class Recorder(type(basis)):
        def functions(self, local):
            functions = super().functions(local)
            own = functions[:, :3] if spectral else functions
            dofs = local._decomposition.fine_dofs[local.inner_dofs]
            recorded[formulation][local.vertex] = dict(zip(dofs, own, strict=True))
            return functions

    for formulation in FORMULATIONS:
        setup.problem(coarse=3, basis=Recorder(**vars(basis)), formulation=formulation).solve()
    compared = 0
    for vertex, cross in recorded["skeleton"].items():
        if cross:
            ours = np.array(list(cross.values()))
            theirs = np.array([recorded["paper"][vertex][dof] for dof in cross])
            signs = np.sign((ours * theirs).sum(axis=0)) if spectral else 1
            assert (
                np.abs(ours * signs - theirs).max()
                < (1e-6 if spectral else 1e-11) * abs(ours).max()
            )
            compared += 1
    assert compared >= 12


@pytest.mark.parametrize("oversampling", [0.5, 1])
@pytest.mark.parametrize(("n", "cell"), [((24, 20), "quadrilateral"), (8, "hexahedron")])
def test_oversampling_changes_nothing_for_unit_kappa(oversampling, n, cell):
    domain = box(n, cell)
    setup = diffusion(domain, np.ones((1,) * domain.topology.dim))
    plain, wide = (
        setup.problem(coarse=4, basis=edgems.MsFEM(reach), formulation="paper")
        for reach in (0, oversampling)
    )
    assert distance(setup.a, wide.solve(), plain.solve()) < 1e-8
    assert wide.errors() == pytest.approx(plain.errors())
    setup.L.constants()[0].value = 0.0
    flow = setup._replace(
        bcs=[fem.dirichletbc(1.0 * x, side(setup.V, 0, x), setup.V) for x in (0, 1)]
    )
    u = flow.problem(coarse=4, basis=edgems.MsFEM(oversampling), formulation="paper").solve()
    assert np.allclose(u.x.array, setup.V.tabulate_dof_coordinates()[:, 0])


def test_oversampling_removes_the_resonance_error_of_a_periodic_field():
    domain = box(160)
    x = (np.arange(160) + 0.5) / 160
    wave = 2 + 1.8 * np.sin(2 * np.pi * 20 * x)
    setup, errors = diffusion(domain, 1 / np.outer(wave, wave[::-1])), []
    for reach in (0, 1):
        problem = setup.problem(coarse=16, basis=edgems.MsFEM(reach), formulation="paper")
        u = problem.solve()
        errors.append(problem.errors())
    assert errors[1].l2 < 0.5 * errors[0].l2
    assert errors[1].energy != pytest.approx(
        distance(setup.a, u, direct(setup)), rel=1e-3
    )  # broken
    assert distance(setup.a, problem.solve(rtol=1e-8), direct(setup)) < 2e-8
