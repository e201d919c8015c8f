"""Real forms with complex data, in a reduced model and in time."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import edgems
from tests.dynamics_draws import judge_eigenpairs, judge_evolve
from tests.equations.truth import complex_only
from tests.helpers import box, diffusion, direct, distance


@complex_only
def test_real_draws():
    for share, about in judge_eigenpairs(1, most=300), judge_evolve(0, False, most=300):
        assert share < 1, about


@complex_only
def test_a_space():
    setup = diffusion(box(32))
    x, v = ufl.SpatialCoordinate(setup.V.mesh), ufl.TestFunction(setup.V)
    setup = setup._replace(L=ufl.inner(ufl.exp(9j * x[0]), v) * ufl.dx)
    space = edgems.MultiscaleSpace(setup.a, setup.bcs, coarse=3)
    u = space.function(c := space.solve(setup.L))
    assert space.estimate(c, setup.L) == pytest.approx(distance(setup.a, u, direct(setup)), 0.2)
    assert distance(setup.a, space.function(space.coefficients(u)), u) < 1e-6
    space.enrich([setup.L], rtol=1e-6)
    assert distance(setup.a, space.function(space.solve(setup.L)), direct(setup)) < 2e-6


@complex_only
@pytest.mark.parametrize("velocity", [None, 0])
def test_an_evolution_is_linear_in_its_data(velocity):
    a, L, bcs, _, V = diffusion(box(30), np.ones((1, 1)))
    m, start = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx, fem.Function(V)

    def at_end(g, factor):
        start.interpolate(lambda x: factor * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) / 100)
        options = {"start": start, "velocity": velocity, "loads": [(g, L)], "times": [0.1]}
        return next(edgems.evolve(a, m, bcs, **options)).x.array

    whole = at_end(lambda t: np.exp(9j * t), 2j)
    parts = at_end(lambda t: np.cos(9 * t), 0) + 1j * at_end(lambda t: np.sin(9 * t), 2)
    assert whole == pytest.approx(parts, abs=1e-3 * np.abs(parts).max())
