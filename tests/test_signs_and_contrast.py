"""A negated equation is solved. A contrast past double precision is named."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import edgems
from tests.helpers import FORMULATIONS, box, diffusion, side


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("robin", [0, 3])
def test_both_sides_negated(formulation, robin):
    setup = diffusion(box(16))
    v, u = setup.a.arguments()
    a, L = setup.a + (robin * u * v * ufl.ds if robin else 0), setup.L + v * ufl.ds
    bcs = [fem.dirichletbc(2.0, side(setup.V, 0, 0), setup.V)]
    options = {"coarse": 4, "basis": edgems.Haar(0), "formulation": formulation}
    plain = edgems.MultiscaleProblem(a, L, bcs, **options)
    negated = edgems.MultiscaleProblem(-a, -L, bcs, P=a, **options)
    assert negated.solve().x.array == pytest.approx(plain.solve().x.array, rel=1e-9)
    assert negated.errors() == pytest.approx(plain.errors(), rel=1e-5)
    assert negated.energy == pytest.approx(-plain.energy)
    assert negated.outflows()[0] == pytest.approx(-plain.outflows()[0])
    weights = (problem.neighbourhood(6).kappa_tilde.x.array for problem in (plain, negated))
    assert next(weights) == pytest.approx(next(weights))


def test_the_sign_may_change_between_solves():
    setup = diffusion(box(16))
    problem = setup.problem(coarse=4)
    before = problem.solve(rtol=1e-9).x.array
    setup.kappa.x.array[:] *= -1
    assert problem.solve(rtol=1e-9).x.array == pytest.approx(-before, rel=1e-6)
    with pytest.raises(edgems.InputError, match="κ is negative"):
        edgems.effective_tensor(setup.kappa)
    with pytest.raises(edgems.InputError, match="P must be a bilinear UFL form"):
        setup.problem(P=setup.L)


def flow(n, kappa):
    setup = diffusion(box(n), np.pad([[kappa] * 2] * 2, 1, constant_values=1.0))
    setup.L.constants()[0].value = 0.0
    return setup._replace(
        bcs=[fem.dirichletbc(1.0 - x, side(setup.V, 0, x), setup.V) for x in (0, 1)]
    )


@pytest.mark.parametrize("n", [16, 96])
@pytest.mark.parametrize("contrast", [1e32, 1e60])
def test_a_contrast_that_loses_the_flow_is_refused(n, contrast):
    setup = flow(n, contrast)
    for call in (setup.problem().solve, lambda: edgems.effective_tensor(setup.kappa)):
        with pytest.raises(edgems.InputError, match=r"contrast of κ is about 1e\+[36]"):
            call()


@pytest.mark.parametrize(("extreme", "ample"), [(1e14, 1e8), (1e-30, 1e-8)])
def test_a_contrast_that_keeps_the_flow_is_solved(extreme, ample):
    tensors = [edgems.effective_tensor(flow(32, kappa).kappa) for kappa in (extreme, ample)]
    assert tensors[0] == pytest.approx(tensors[1], rel=1e-5)


def test_values_in_a_barrier_are_right_or_the_contrast_is_named():
    """Past a contrast of 1e8, the values hardly change."""
    ample = flow(64, 1e-8).problem().solve().x.array
    assert flow(64, 1e-14).problem().solve().x.array == pytest.approx(ample, abs=1e-5)
    with pytest.raises(edgems.InputError, match="spoils the values where κ is least"):
        flow(128, 1e-60).problem(basis=edgems.Haar(1)).solve()
