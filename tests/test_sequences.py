"""Slight changes in all of κ keep the preconditioner, and still give the fine solution."""

import re

import numpy as np
import pytest
import ufl
from ufl import dx, grad, inner

import edgems
from benchmarks import newton
from tests.equations.truth import lu
from tests.helpers import box, convected, diffusion, direct, distance


@pytest.mark.parametrize(
    ("pose", "cell", "n", "formulation", "kept"),
    [
        (diffusion, "quadrilateral", 64, None, "0 of 4 coarse cells and 9 of 9 neighbourhoods"),
        (diffusion, "hexahedron", 14, None, "the coarse levels"),
        (convected, "hexahedron", 14, None, "the coarse levels"),
        (convected, "hexahedron", 14, "skeleton", "0 of 8 coarse cells and (\\d+) of \\1 "),
    ],
)
def test_the_preconditioner_stays_until_the_changes_add_up(pose, cell, n, formulation, kept):
    setup, rng = pose(box(n, cell)), np.random.default_rng(0)
    (problem := setup.problem(formulation=formulation)).solve()
    seen = []
    for step in 0.005, 0.015, 0.095, 0.005:  # each is slight, but the first three together are not
        setup.kappa.x.array[:] *= 1 + step * rng.uniform(0.95, 1, len(setup.kappa.x.array))
        u, u_h = problem.solve(), direct(setup)
        assert np.abs(u.x.array - u_h.x.array).max() < 3e-6 * u_h.x.array.max()
        assert sum(problem.outflows()) == pytest.approx(sum(outflows_afresh(setup)), rel=1e-4)
        seen.append(bool(re.search(f"reused +{kept}", str(problem))))
    assert seen == [True, True, False, True]


def outflows_afresh(setup):
    (problem := setup.problem()).solve()
    return problem.outflows()


@pytest.mark.parametrize("pose", [diffusion, convected])
def test_one_cell_that_changes_much_renews_it(pose):
    setup = pose(box(14, "hexahedron"))
    (problem := setup.problem()).solve()
    setup.kappa.x.array[:] *= 1.001
    setup.kappa.x.array[1001] *= 1e6
    assert distance(setup.a, problem.solve(), direct(setup)) < 2e-6
    assert re.search("reused +nothing", str(problem))


@pytest.mark.parametrize("basis", [None, edgems.Hierarchical(1)], ids=str)
def test_the_basis_and_one_shot_do_not_depend_on_earlier_solves(basis):
    setup = diffusion(box(64))
    (problem := setup.problem(basis=basis)).solve()
    setup.kappa.x.array[::2] *= 1.02
    fresh = setup.problem(basis=basis)
    assert problem.solve().x.array == pytest.approx(fresh.solve().x.array, rel=1e-5, abs=1e-12)
    ours, theirs = (
        p.basis_matrix().convert("dense").getDenseArray().copy() for p in (problem, fresh)
    )
    assert ours == pytest.approx(theirs, abs=1e-9 * np.abs(theirs).max())


@pytest.mark.parametrize("name", newton.NAMES)
def test_each_of_newtons_steps_is_the_fine_one(name):
    posed = newton.pose(name, 40)
    problem = edgems.MultiscaleProblem(posed.a, posed.L, posed.bcs)
    for _ in range(6):
        step, truth = problem.solve().x.array, lu(posed.a, posed.L, posed.bcs)[0]
        assert np.abs(step - truth).max() < 3e-6 * np.abs(truth).max()
        posed.u.x.array[:] += step


def test_a_load_on_facets_and_cells_is_dolfinxs():
    setup = diffusion(box(12, "triangle"))
    v, x = ufl.TestFunction(setup.V), ufl.SpatialCoordinate(setup.V.mesh)
    L = setup.kappa * v * dx + inner(x, grad(v)) * dx(degree=4) + x[0] * v * ufl.ds
    for load in L, L + ufl.avg(v) * ufl.dS:
        posed = setup._replace(L=load, bcs=[], a=setup.a + ufl.TrialFunction(setup.V) * v * dx)
        assert posed.problem().solve(rtol=1e-10).x.array == pytest.approx(direct(posed).x.array)
