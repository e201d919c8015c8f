"""The multilevel formulation for convection, against LU."""

import re
from itertools import product

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, dx, grad, inner

import edgems
from benchmarks.equations import convection
from edgems.multigrid import transport
from tests.draws import check
from tests.equations.draws import STRUCTURES, judge
from tests.equations.test_convection import flow
from tests.equations.truth import distance, lu, matrix, space
from tests.helpers import CELLS, box, by_position, side

KINDS = list(product(CELLS[2:], STRUCTURES[:4]))


@pytest.fixture
def deep(monkeypatch):
    """Small problems get several levels."""
    monkeypatch.setattr(transport, "_FACTORED", 20)


def draws(seeds):
    return [judge(seed, KINDS, basis=None, coarse=None) for seed in seeds]


def test_draws(deep, record_property):
    verdicts = draws(range(1, 41, 4))
    check(verdicts, record_property)
    assert sum(verdict.about["grid"] is None for verdict in verdicts) >= 5


@pytest.mark.slow
def test_hundreds_of_draws(deep, record_property):
    check(draws(range(400)), record_property)


def test_it_is_the_default_in_3d_and_gives_way_to_strong_convection():
    posed = convection(16, 1e-2, 3)
    problem, named = (
        edgems.MultiscaleProblem(*posed[:3], formulation=name) for name in (None, "multilevel")
    )
    for posed.a.constants()[0].value, expected in (1e-2, "multilevel"), (1e-5, "skeleton"):
        assert distance(matrix(posed.norm), problem.solve(), lu(*posed[:3])[0]) < 2e-6
        assert problem.formulation == expected
    assert re.search("given up +multilevel .* so strong a convection", str(problem))
    with pytest.raises(edgems.InputError, match=r"convects too strongly.*use the skeleton"):
        named.solve()


@pytest.mark.parametrize("height", [1.0, 0.01])
def test_a_strong_flow_in_through_a_free_side_is_refused(height):
    V, u, v = space(box(16, "hexahedron", size=np.array([1, 1, height])))
    a = (inner(grad(u), grad(v)) - fem.Constant(V.mesh, 31.0) * u.dx(0) * v) * dx
    with pytest.raises(edgems.InputError, match=r"working precision.*each inflow side"):
        edgems.MultiscaleProblem(a, v * dx, [fem.dirichletbc(0.0, side(V, 0, 0), V)]).solve()


def test_a_higher_degree_is_refused_by_name():
    _, u, v = space(box(3, "tetrahedron"), 2)
    a = (inner(grad(u), grad(v)) + u.dx(0) * v + u * v) * dx
    with pytest.raises(edgems.InputError, match=r"of degree 2.*use the skeleton"):
        edgems.MultiscaleProblem(a, v * dx, formulation="multilevel").solve()


def answers():
    a, L, bcs, *_ = flow("hexahedron", 14)
    problem = edgems.MultiscaleProblem(a, L, bcs)
    found = {"flow": by_position(problem.solve(rtol=1e-9)), "outflows": problem.outflows()}
    found["adjoint"] = by_position(problem.solve_adjoint(L, rtol=1e-9))
    assert problem.formulation == "multilevel" and problem.coarse_dofs
    V, u, v = space(box(14, "hexahedron"))
    x, b = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, [9.0, 4.0, 1.0])
    a = (inner(grad(u), grad(v)) + dot(b, grad(u)) * v + u * v) * dx
    L = ufl.sin(2 * np.pi * x[0]) * x[2] * v * dx
    for name in "multilevel", "skeleton":
        ring = edgems.MultiscaleProblem(a, L, periodic="xy", formulation=name)
        found[name] = by_position(ring.solve(rtol=1e-9))
    return {key: np.array(values) for key, values in found.items()}


def test_three_ranks_agree_with_one_and_periodic_sides_with_the_skeleton(run_on):
    serial, parallel = answers(), run_on(3, answers)
    assert serial["multilevel"] == pytest.approx(serial["skeleton"], abs=1e-9)
    for key, expected in serial.items():
        assert parallel[key] == pytest.approx(expected, abs=1e-6 * np.abs(expected).max()), key
