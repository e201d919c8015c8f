"""With the defaults, a user cannot tell any value from LU's."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu
from ufl import dx, grad, inner

import edgems
from tests import value_draws
from tests.draws import check
from tests.equations.truth import constant, elastic, holding, lu, matrix, space
from tests.helpers import CELLS, box, diffusion, side


def verdicts(seeds, cells=CELLS, formulation=None):
    return [value_draws.judge(seed, cells, formulation) for seed in seeds]


@pytest.mark.parametrize("cells", [CELLS[:2], CELLS[2:]], ids=str)
def test_draws(cells, record_property):
    check(verdicts(range(10), cells), record_property)


@pytest.mark.parametrize(
    ("formulation", "cells", "seeds"),
    [("skeleton", CELLS[3:], [1, 3]), ("multilevel", CELLS[:2], [4, 9]), ("paper", CELLS, [204])],
)
def test_draws_in_a_named_formulation(formulation, cells, seeds, record_property):
    check(verdicts(seeds, cells, formulation), record_property)


def test_draws_on_three_ranks(run_on, record_property):
    check(run_on(3, verdicts, [3, 8, 9, 10]), record_property)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", [None, "skeleton", "multilevel"])
def test_hundreds_of_draws(formulation, record_property):
    cells = {None: CELLS, "skeleton": CELLS[2:], "multilevel": CELLS[:2]}[formulation]
    check(verdicts(range(100, 200 if formulation else 500), cells, formulation), record_property)


@pytest.mark.slow
def test_many_draws_on_three_ranks(run_on, record_property):
    for start in range(500, 600, 20):
        check(run_on(3, verdicts, range(start, start + 20)), record_property)


def shell(n, dim, contrast):
    """κ, with a tight shell around the middle of the unit box."""
    r = np.abs((np.indices((n,) * dim) + 0.5) / n - 0.5).max(axis=0)
    return np.where((r > 0.19) & (r < 0.31), 1 / contrast, 1.0)


def island(contrast, cell="quadrilateral", n=96):
    """A flow past the shell; and a mask of the dofs inside it, where u is ½ by symmetry."""
    dim = 2 if cell in CELLS[:2] else 3
    setup = diffusion(box(n, cell), shell(n, dim, contrast))
    setup.L.constants()[0].value = 0.0
    bcs = [fem.dirichletbc(1.0 - x, side(setup.V, 0, x), setup.V) for x in (0, 1)]
    inside = np.abs(setup.V.tabulate_dof_coordinates()[:, :dim] - 0.5).max(axis=1) < 0.15
    return setup._replace(bcs=bcs), inside


@pytest.mark.parametrize("contrast", [1e10, 1e13, 1e14])
def test_an_island_sits_at_its_level(contrast):
    setup, inside = island(contrast)
    problem = setup.problem()
    for u in (problem.solve(), *problem.solve_many([setup.L] * 2)):
        assert u.x.array[inside] == pytest.approx(0.5, abs=1e-6)
    setup, inside = island(contrast, "hexahedron", 24)
    u = setup.problem(formulation="skeleton").solve()
    assert u.x.array[inside] == pytest.approx(0.5, abs=1e-6)


def test_one_shot_keeps_an_island_up_or_names_the_contrast():
    setup, inside = island(1e12)
    problem = setup.problem(basis=edgems.Hierarchical(2))
    assert problem.solve().x.array[inside] == pytest.approx(0.5, abs=1e-3)
    assert (problem.iterations, problem.value_estimate) == (0, None)
    with pytest.raises(edgems.InputError, match=r"contrast of κ is about 1e\+15.* give an rtol"):
        island(1e15)[0].problem(basis=edgems.Hierarchical(2)).solve()


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-8])
def test_a_given_rtol_holds_for_each_value_of_many_loads(rtol):
    setup = diffusion(box(12, "hexahedron"), shell(12, 3, 1e6))
    loads = [setup.L, inner(setup.kappa, ufl.TestFunction(setup.V)) * dx]
    problem = setup.problem()
    for L, u in zip(loads, problem.solve_many(loads, rtol=rtol), strict=True):
        u_h, noise = lu(setup.a, L, setup.bcs)
        allowed = rtol * np.minimum(u_h.max(), 100 * u_h) + np.abs(noise)
        assert (np.abs(u.x.array - u_h) <= allowed).all()
    assert problem.converged and max(problem.estimate, problem.value_estimate) <= rtol


@pytest.mark.scalars
@pytest.mark.parametrize("kind", ["convection", "degree 2", "given norm", "solid", "species"])
def test_other_forms_with_a_source_in_tight_rock(kind):
    domain, options = box(n := 7 if kind == "degree 2" else 14, "hexahedron"), {}
    kappa = edgems.sample(shell(n, 3, 1e7), domain)
    V, u, v = space(domain, 1 + (kind == "degree 2"), {"solid": 3, "species": 2}.get(kind))
    a = elastic(kappa, 0.3, u, v) if kind == "solid" else kappa * inner(grad(u), grad(v))
    if kind == "convection":
        a += kappa * inner(u.dx(1), v)
    if kind == "given norm":
        options["norm"] = a * dx
    L = inner(constant(V, np.ones(v.ufl_shape)), v) * dx
    bcs = [holding(V, lambda x: x[0] < 1e-9, lambda x: 0 * x[: V.dofmap.bs].squeeze())]
    found = edgems.MultiscaleProblem(a * dx, L, bcs, **options).solve().x.array
    truth, noise = (x.reshape(-1, V.dofmap.bs) for x in lu(a * dx, L, bcs))
    sizes = np.abs(truth).max(axis=1, keepdims=True)
    allowed = np.minimum(1e-5 * sizes.max(), 1e-3 * sizes) + np.abs(noise)
    assert sizes.max() > 1e4 * np.median(sizes)
    assert (np.abs(found.reshape(truth.shape) - truth) <= allowed).all()


def test_the_command_probes_a_value_beside_tight_rock(tmp_path, solve):
    np.save(tmp_path / "k.npy", values := shell(16, 3, 1e8))
    result = solve(tmp_path / "k.npy", "--probe=0.125,0.125,0.125")
    setup = diffusion(box(16, "hexahedron"), values)
    at = np.abs(setup.V.tabulate_dof_coordinates() - 0.125).sum(axis=1).argmin()
    assert result["probes"][0] == pytest.approx(lu(*setup[:3])[0][at], rel=1e-4)
    assert result["value_estimate"] <= 1e-6 and "in any value" in result["summary"]


def worst_drift(cell, n, order, step, contrast, steps):
    """Over the range, for implicit Euler's steps of heat (``order`` 1) or Newmark's of a wave."""
    dim = 2 if cell in CELLS[:2] else 3
    values = contrast ** value_draws.field("blobs", (n,) * dim, np.random.default_rng(1))
    K, _, _, _, V = diffusion(box(n, cell), values)
    now, before, (v, u) = fem.Function(V), fem.Function(V), K.arguments()
    M = constant(V, (order / step) ** order) * inner(u, v) * dx
    L = ufl.action(M, now)
    if order == 2:
        L = ufl.action(2 * (M - K), now) - ufl.action(M + K, before)
    x, held = V.tabulate_dof_coordinates()[:, :dim], side(V, 0, 0)
    start = np.exp(-30 * (order - 1) * ((x - 0.5) ** 2).sum(axis=1)) * (x[:, 0] > 0)
    problem = edgems.MultiscaleProblem(M + K, L, [fem.dirichletbc(0.0, held, V)])
    M, K, free = matrix(M), matrix(K), np.delete(np.arange(len(x)), held)
    solve, worst = splu((M + K)[free][:, free].tocsc()).solve, 0.0
    now.x.array[:] = before.x.array[:] = truth = earlier = start
    for _ in range(steps):
        before.x.array[:], now.x.array[:] = now.x.array.copy(), problem.solve().x.array
        load = M @ truth if order == 1 else 2 * (M - K) @ truth - (M + K) @ earlier
        earlier, truth = truth, np.zeros(len(x))
        truth[free] = solve(load[free])
        worst = max(worst, np.abs(now.x.array - truth).max() / np.ptp(truth))
    return worst


@pytest.mark.parametrize(("order", "step"), [(1, 1e-3), (2, 0.1)])
def test_time_steps_do_not_drift(order, step):
    """A fifth of the steps get a twenty-fifth of the drift, which may grow as their square."""
    assert worst_drift("hexahedron", 10, order, step, 1e-6, 200) < 1e-3 / 25


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "n"), [("triangle", 128), ("hexahedron", 16)])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("step", [1e-3, 0.1])
def test_a_thousand_time_steps(cell, n, order, step, record_property):
    drift = worst_drift(cell, n, order, step, 1e-6, 1000)
    record_property("drift", drift)
    assert drift < 1e-3


def test_a_step_limit_is_not_blamed_on_the_contrast():
    problem = island(1e13, "hexahedron", 24)[0].problem(formulation="multilevel")
    with pytest.warns(edgems.ConvergenceWarning, match="the limit of 2 steps"):
        problem.solve(max_iterations=2)


@pytest.mark.parametrize("contrast", [1e4, 1e10])
def test_a_constant_that_a_weak_term_holds_draws_no_warning(contrast):
    setup = diffusion(box(48), contrast ** (np.random.default_rng(0).uniform(size=(48, 48)) < 0.1))
    (v, u), weak = setup.a.arguments(), constant(setup.V, 1e-6)
    problem = edgems.MultiscaleProblem(setup.a + weak * u * v * ufl.ds, 3 * weak * v * ufl.ds)
    assert problem.solve().x.array == pytest.approx(3, 1e-13) and problem.converged
