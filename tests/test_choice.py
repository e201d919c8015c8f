"""What was solved before does not choose the method, unless the summary says so."""

import gc
import re
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem

from edgems.problem import engine_of
from tests.helpers import box, diffusion, direct, distance


def method(problem):
    return problem.formulation, problem.basis, problem.coarse and problem.coarse.shape


def with_tensor(domain):
    setup, dim = diffusion(domain), domain.geometry.dim
    tensor = fem.Constant(domain, np.eye(dim))
    u, v = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
    a = ufl.inner(setup.kappa * tensor * ufl.grad(u), ufl.grad(v)) * ufl.dx
    return setup._replace(a=a), tensor


def test_a_setback_is_forgotten_once_most_cells_have_changed():
    (setup, tensor), d = with_tensor(box(14, "tetrahedron")), np.array([1, 2, 3]) / 14**0.5
    problem, tensor.value = setup.problem(), np.outer(d, d)
    problem.solve()
    assert problem.formulation == "skeleton"
    assert re.search(
        r"given up +multilevel formulation, which [a-z ]+(coarsen|converge)\n", str(problem)
    )
    setup.kappa.x.array[:5] *= 2
    problem.solve()
    assert re.search("given up +multilevel .* in an earlier solve", str(problem))
    tensor.value = np.eye(3)
    assert distance(setup.a, problem.solve(), direct(setup)) < 2e-6
    assert method(problem) == method(setup.problem()) == ("multilevel", None, None)
    assert "given up" not in str(problem)


def test_the_grid_follows_the_anisotropy_both_ways():
    setup, tensor = with_tensor(box(128))
    problem, shapes = setup.problem(), set()
    for tensor.value in np.eye(2), np.diag([1e4, 1.0]), np.eye(2):
        problem.solve(), (fresh := setup.problem()).solve()
        assert method(problem) == method(fresh)
        shapes.add(problem.coarse.shape)
    assert len(shapes) == 2


def test_the_summary_says_when_a_small_change_leaves_another_grid():
    setup = diffusion(box(128), np.ones((1, 1)))
    along_x = fem.Function(setup.kappa.function_space)
    u, v = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
    setup = setup._replace(a=setup.a + along_x * u.dx(0) * v.dx(0) * ufl.dx)
    (problem := setup.problem()).solve()
    along_x.x.array[::3] = 1e6
    problem.solve(), (fresh := setup.problem()).solve()
    assert method(problem) != method(fresh)
    assert re.search("kept +the method of an earlier solve", str(problem))
    assert "kept" not in str(fresh)


def test_exact_quadrature_lasts_only_as_long_as_the_form():
    setup = diffusion(domain := box(12, "triangle"), np.ones((1, 1)))
    domain.geometry.x[:, 0] += 5e5
    mass, level = fem.Constant(domain, 1e4), fem.Constant(domain, 3e7)
    u, v = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
    source = mass * level + 1e4 * (ufl.SpatialCoordinate(domain)[1])
    setup = setup._replace(a=setup.a + mass * u * v * ufl.dx, L=source * v * ufl.dx, bcs=[])
    (problem := setup.problem()).solve()
    assert "sharing quadrature" in str(problem)
    mass.value, level.value = 1.0, 0.0
    assert problem.solve(rtol=1e-3).x.array == pytest.approx(direct(setup).x.array, rel=1e-3)
    assert "given up" not in str(problem)


@pytest.mark.parametrize("formulation", ["skeleton", "multilevel", "paper"])
def test_a_formulation_is_freed_with_its_problem(formulation):
    """In a circle of references its factors would wait for the collector, beside the next ones."""
    (problem := diffusion(box(16)).problem(formulation=formulation)).solve(rtol=1e-6)
    gc.disable()
    try:
        held = weakref.ref(engine_of(problem).solver.formulation)
        del problem
        assert held() is None
    finally:
        gc.enable()
