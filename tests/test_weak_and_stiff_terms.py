"""Terms that rounding would lose, or that would make any error look small."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import edgems
from tests.helpers import (
    FORMULATIONS,
    box,
    diffusion,
    direct,
    distance,
    integrate,
    rough,
    side,
)


def arguments(setup):
    return ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("kappa", [[1e3, 1e9], [1e9, 1e9], [1e9, 1e12]], ids=str)
def test_an_insulated_step_keeps_its_heat(formulation, kappa):
    setup = diffusion(box(96), [kappa])
    (u, v), x = arguments(setup), ufl.SpatialCoordinate(setup.V.mesh)
    setup = setup._replace(a=setup.a + u * v * ufl.dx, L=(1 + x[0]) * v * ufl.dx, bcs=[])
    problem = setup.problem(formulation=formulation)
    for answer in (problem.solve(), problem.solve(rtol=1e-3), problem.reference()):
        assert integrate(answer * ufl.dx) == pytest.approx(1.5, rel=1e-9)
        assert np.ptp(answer.x.array) < 0.1 / kappa[0]


@pytest.mark.parametrize("coarse", [None, 4, (8, 1)])
def test_a_heat_step_in_a_thin_film(coarse):
    """The right half is isothermal, so the exact maximum is known."""
    setup = diffusion(box(128, size=np.array([1, 1e-3])), [[1, 1e3]])
    u, v = arguments(setup)
    bcs = [fem.dirichletbc(0.0, side(setup.V, 0, 0), setup.V)]
    problem = setup._replace(a=setup.a + u * v * ufl.dx, bcs=bcs).problem(coarse=coarse)
    exact = 1 - 1 / (np.cosh(0.5) + 0.5 * np.sinh(0.5))
    assert problem.solve().x.array.max() == pytest.approx(exact, rel=2e-3)
    assert problem.errors().energy < 3 * problem.estimate + 1e-6
    assert coarse != 4 or problem.basis.level > 2  # such thin boxes make the default level rise


@pytest.mark.parametrize("contrast", [1e3, 1e4, 1e6, 1e9])
def test_two_phases_written_as_a_mixture(contrast):
    setup = diffusion(box(20), [[1, 0, 0, 1]])
    (u, v), s = arguments(setup), setup.kappa
    kappa = fem.Constant(setup.V.mesh, contrast) * (1 - s) + s
    bcs = [fem.dirichletbc(0.0, side(setup.V, 0, 0), setup.V)]
    setup = setup._replace(a=kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, bcs=bcs)
    exact = 0.25 + 0.25 / contrast  # ∫ (1 − x) / κ
    assert setup.problem().solve(rtol=1e-8).x.array.max() == pytest.approx(exact, rel=1e-7)
    with pytest.raises(edgems.InputError, match="unbalanced"):
        setup._replace(bcs=[]).problem().solve()


@pytest.mark.parametrize("measure", ["ds", "dx"])
@pytest.mark.parametrize(("penalty", "level"), [(1e4, 0), (1e10, 0), (1e20, 0), (1e3, 3e5)])
def test_a_penalty_does_not_hide_the_error(measure, penalty, level):
    setup = diffusion(box(64), rough(2, 1e4, 32) / 100)
    (u, v), x, domain = arguments(setup), ufl.SpatialCoordinate(setup.V.mesh), setup.V.mesh
    h = fem.Constant(domain, penalty) * ufl.conditional(abs(x[0] - 0.5) > 0.5 - 1 / 64, 1, 0)
    ambient, dy = fem.Constant(domain, 0.0), ufl.Measure(measure)
    held = setup._replace(a=setup.a + h * u * v * dy, L=h * (ambient + x[0]) * v * dy, bcs=[])
    u_h, problem = direct(held), held.problem(coarse=4, basis=edgems.Hierarchical(0))
    ambient.value = level
    for rtol in (None, 1e-6):
        answer = problem.solve(rtol=rtol)
        answer.x.array[:] -= level
        assert distance(setup.a, answer, u_h) < 3 * problem.estimate
    assert problem.iterations > 0


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_uniform_ambient_value_is_the_solution(formulation):
    setup = diffusion(box(24))
    u, v = arguments(setup)
    setup = setup._replace(a=setup.a + 7 * u * v * ufl.ds, L=7 * 293.15 * v * ufl.ds, bcs=[])
    answer = setup.problem(coarse=3, formulation=formulation).solve(rtol=1e-8)
    assert np.allclose(answer.x.array, 293.15, rtol=1e-13, atol=0)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_outflows_at_a_high_pressure_level(formulation):
    setup, flows = diffusion(box(48), rough(2, 1e6)), []
    setup.L.constants()[0].value = 0.0
    for level in (0.0, 3e7):
        wells = [np.array([dof], dtype=np.int32) for dof in (300, 2000)]
        bcs = [fem.dirichletbc(level + i, dofs, setup.V) for i, dofs in enumerate(wells)]
        problem = setup._replace(bcs=bcs).problem(coarse=4, formulation=formulation)
        problem.solve()
        flows.append(problem.outflows())
    assert flows[1] == pytest.approx(flows[0], rel=1e-9)
    assert flows[1][0] == pytest.approx(-flows[1][1], rel=1e-6)


@pytest.mark.parametrize("kind", ["skeleton", "multilevel", "convection", "two fields", "norm"])
def test_a_time_step_of_a_large_pressure_far_from_the_origin(kind):
    """The cells are equal only to 1e-9 here, and that share of 3e7 must not show in the ± 1."""
    domain = box(24)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,) if kind == "two fields" else ()))
    (u, v), p = (ufl.TrialFunction(V), ufl.TestFunction(V)), fem.Function(V)
    wave = np.sin(5 * V.tabulate_dof_coordinates()[:, 0]).repeat(V.dofmap.bs)
    domain.geometry.x[:, :2] += 500_000.1
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + 1e4 * ufl.inner(u, v)) * ufl.dx
    a += u.dx(0) * v * ufl.dx if kind == "convection" else 0
    L = 1e4 * ufl.inner(p, v) * ufl.dx
    p.x.array[:] = wave
    right = direct(diffusion(box(2))._replace(a=a, L=L, bcs=[])).x.array
    formulation = "multilevel" if kind == "multilevel" else "skeleton"
    norm = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx if kind == "norm" else None
    problem = edgems.MultiscaleProblem(a, L, u=p, formulation=formulation, norm=norm)
    p.x.array[:] = 3e7 + wave
    for answer in (problem.reference(), problem.solve(rtol=1e-6)):
        assert answer.x.array - 3e7 == pytest.approx(right, abs=1e-5)


@pytest.mark.parametrize(("levels", "rtol"), [((1e7, 3e7), 1e-6), ((50.0, 50.0), 1e-8)])
def test_a_time_step_on_two_parts_far_from_the_origin(levels, rtol):
    """The levels are small beside the whole range, or only large beside the tolerance."""
    whole = box(24)
    cells = mesh.locate_entities(whole, 2, lambda x: np.abs(x[1] - 0.5) > 0.01)
    domain = mesh.create_submesh(whole, 2, cells)[0]
    V = fem.functionspace(domain, ("Lagrange", 1))
    (u, v), p = (ufl.TrialFunction(V), ufl.TestFunction(V)), fem.Function(V)
    x, y, _ = V.tabulate_dof_coordinates().T
    domain.geometry.x[:, :2] += 500_000.1
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v + 1e4 * u * v) * ufl.dx
    L, level = 1e4 * p * v * ufl.dx, np.where(y < 0.5, *levels)
    p.x.array[:] = np.sin(5 * x)
    right = direct(diffusion(box(2))._replace(a=a, L=L, bcs=[])).x.array
    p.x.array[:] += level
    answer = edgems.MultiscaleProblem(a, L).solve(rtol=rtol)
    assert answer.x.array - level == pytest.approx(right, abs=rtol)
