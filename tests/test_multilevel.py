"""The multilevel formulation, and the default's choice between it and the skeleton."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import edgems
from edgems import gallery
from edgems.kernels import edges
from edgems.solve import answer
from tests.changes import CHANGES, check_sequence
from tests.conditions import KINDS, pose
from tests.equations.truth import space
from tests.helpers import CELLS, ROOT, box, diffusion, direct, distance, distort, integrate, side

NAMED = {"formulation": "multilevel"}


def cube(n=14):
    return diffusion(box(n, "hexahedron"))


@pytest.mark.parametrize(("kind", "cell"), list(zip(KINDS, CELLS * 2, strict=False)))
def test_every_condition_against_lu(kind, cell):
    setup = pose(kind, distort(box(70 if cell in CELLS[:2] else 14, cell)))
    if kind == "floating":  # its load balances to rounding only on a plain mesh
        setup = pose(kind, box(14, cell))
        pin = fem.dirichletbc(0.0, np.zeros(1, np.int32), setup.V)
    truth = direct(setup._replace(bcs=[pin]) if kind == "floating" else setup)
    problem = setup.problem(**NAMED)
    for rtol in (1e-2, 1e-8):
        u = problem.solve(rtol=rtol)
        if kind == "floating":
            assert abs(integrate(u * ufl.dx)) < 1e-12
            u.x.array[:] -= u.x.array[0]
        assert distance(setup.a, u, truth) < 2 * problem.estimate <= 2 * rtol
    assert problem.iterations < 30


def test_steps_hardly_grow_with_the_mesh_or_the_contrast():
    for n, contrast in [(16, 1.0), (32, 1e8), (32, 1e-8)]:
        field = gallery.channels_3d(n, contrast=contrast)
        problem = diffusion(box(n, "hexahedron"), field).problem()
        problem.solve(rtol=1e-6)
        assert problem.iterations <= 17


def test_flat_cells_take_few_steps():
    # Boxes for pieces take half as many steps again here.
    field = np.exp(2 * np.random.default_rng(0).normal(size=(20, 20, 20)))
    problem = diffusion(box(40, "hexahedron", size=(1, 1, 0.33)), field).problem()
    problem.solve(rtol=1e-6)
    assert problem.iterations <= 19


def test_outflows_balance_and_are_better_than_the_answer():
    setup = cube()
    bcs = [fem.dirichletbc(value, side(setup.V, 0, value), setup.V) for value in (0.0, 1.0)]
    setup = setup._replace(bcs=bcs)
    problem = setup.problem()
    problem.solve(rtol=0.1)
    residual = fem.assemble_vector(fem.form(setup.L - ufl.action(setup.a, direct(setup)))).array
    truth = [residual[bc.dof_indices()[0]].sum() for bc in bcs]
    assert sum(problem.outflows()) == pytest.approx(1.0, abs=1e-9)
    assert problem.outflows() == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("low", [1e-8, 1e-14])
def test_the_flow_across_a_tight_barrier(low):
    setup = diffusion(box(16, "hexahedron"), [[[1.0, low, low, 1.0]]])
    bcs = [fem.dirichletbc(value, side(setup.V, 0, value), setup.V) for value in (0.0, 1.0)]
    setup.L.constants()[0].value = 0.0
    problem = setup._replace(bcs=bcs).problem(**NAMED)
    problem.solve()
    exact = 2 / (1 + 1 / low)
    assert problem.outflows() == pytest.approx([exact, -exact], rel=1e-5, abs=0)


def test_error_shares_follow_the_true_error():
    setup = cube()
    problem = setup.problem()
    error = problem.solve(rtol=1e-2)
    error.x.array[:] -= direct(setup).x.array
    shares = problem.error_shares()
    density = setup.kappa * ufl.grad(error) ** 2 * ufl.TestFunction(shares.function_space) * ufl.dx
    values, region = np.unique(shares.x.array, return_inverse=True)
    true = np.bincount(region, fem.assemble_vector(fem.form(density)).array)
    assert values.sum() == pytest.approx(1.0)
    assert np.abs(values - true / true.sum()).sum() < 0.3


def test_many_loads_and_a_warm_start():
    setup = cube()
    problem, v = setup.problem(), ufl.TestFunction(setup.V)
    loads = [setup.L, setup.kappa * v * ufl.dx]
    for L, u in zip(loads, problem.solve_many(loads, rtol=1e-8), strict=True):
        assert distance(setup.a, u, direct(setup._replace(L=L))) < 2e-8
    cold = setup.problem()
    near = cold.solve(rtol=1e-8)
    near.x.array[:] *= 1 + 1e-6
    warm = setup.problem(u=near)
    warm.solve(rtol=1e-8)
    assert 2 * warm.iterations < cold.iterations
    setup.kappa.x.array[: 14**3 // 2] *= 1e6  # the last answer is now far off
    fresh = setup.problem()
    warm.solve(), fresh.solve()
    assert warm.iterations <= fresh.iterations + 2


def test_no_change_leaves_a_stale_answer():
    check_sequence([(name, seed) for seed, name in enumerate(CHANGES * 2)], **NAMED)


def test_only_the_cells_about_a_change_are_summed_again(monkeypatch):
    setup, counts, add = cube(), [], edges.add_to_edges
    problem = setup.problem()
    problem.solve()
    monkeypatch.setattr(edges, "add_to_edges", lambda *a: (counts.append(len(a[-2])), add(*a)))
    problem.solve()
    assert not counts
    assert re.search("reused +every level", str(problem))
    setup.kappa.x.array[1000] *= 1e3
    assert distance(setup.a, problem.solve(rtol=1e-9), direct(setup)) < 2e-9
    assert 8 <= sum(counts) <= 27
    assert re.search("reused +the unchanged cells", str(problem))


def test_it_preconditions_petscs_cg_as_a_symmetric_linear_operator():
    setup, options = cube(20), {"ksp_type": "cg", "ksp_rtol": 1e-10}
    user = LinearProblem(*setup[:2], bcs=setup.bcs, petsc_options=options, petsc_options_prefix="m")
    setup.problem().precondition(user.solver)
    for factor in (1.0, 1e3):
        setup.kappa.x.array[::7] *= factor
        assert distance(setup.a, user.solve(), direct(setup)) < 1e-8
        assert user.solver.getIterationNumber() < 35

    def B(values):
        r, z = user.A.createVecs()
        r.array[:] = values
        user.solver.pc.apply(r, z)
        return z.array.copy()

    r, s = np.random.default_rng(0).normal(size=(2, 21**3))
    assert np.allclose(B(r + 2 * s), B(r) + 2 * B(s), rtol=0, atol=1e-9 * np.abs(B(r)).max())
    assert r @ B(s) == pytest.approx(s @ B(r), abs=1e-9 * r @ B(r))


@pytest.mark.parametrize(
    ("cell", "options", "expected"),
    [
        ("hexahedron", {}, "multilevel"),
        ("quadrilateral", {}, "skeleton"),
        ("hexahedron", {"coarse": 2}, "skeleton"),
        ("hexahedron", {"basis": edgems.Haar(0)}, "skeleton"),
        ("hexahedron", {"petsc_options": {"pc_type": "lu"}}, "skeleton"),
    ],
    ids=str,
)
def test_the_default_chooses_and_says_so(cell, options, expected):
    problem = diffusion(box(6, cell)).problem(**options)
    problem.solve()
    assert problem.formulation == expected
    assert f"{expected} formulation" in str(problem)


def test_the_default_follows_a_form_that_turns_nonsymmetric():
    setup = cube(8)
    b = fem.Constant(setup.V.mesh, 0.0)
    u, v = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
    setup = setup._replace(a=setup.a + b * u.dx(0) * v * ufl.dx)
    problem = setup.problem()
    for b.value in 0.0, 0.0, 50.0, 0.0:
        assert np.allclose(problem.solve(rtol=1e-9).x.array, direct(setup).x.array, atol=1e-9)
        assert problem.formulation == "multilevel"
        assert ("trial" in problem.seconds) == bool(b.value)


def test_the_default_turns_to_the_skeleton_if_it_stagnates(monkeypatch):
    monkeypatch.setattr(answer, "_MOST_CYCLES", 3)
    setup = cube(10)
    problem = setup.problem()
    assert distance(setup.a, problem.solve(rtol=1e-8), direct(setup)) < 2e-8
    assert problem.formulation == "skeleton"
    named = setup.problem(**NAMED)
    with pytest.warns(edgems.ConvergenceWarning, match=r"limit of 3 steps.*formulation=.skeleton"):
        named.solve(rtol=1e-8, max_iterations=3)
    assert (named.formulation, named.converged) == ("multilevel", False)


@pytest.mark.parametrize("across", [0.0, 1e-5])
def test_the_default_solves_a_tensor_that_conducts_along_one_slant(across):
    setup, d = diffusion(box(14, "tetrahedron")), np.array([1, 2, 3]) / 14**0.5
    tensor = fem.Constant(setup.V.mesh, np.outer(d, d) + across * np.eye(3))
    u, v = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
    setup = setup._replace(a=ufl.inner(tensor * ufl.grad(u), ufl.grad(v)) * ufl.dx)
    problem = setup.problem()
    assert distance(setup.a, problem.solve(), direct(setup)) < 2e-3
    assert problem.formulation == "skeleton"


def test_the_default_takes_it_rather_than_refuse_for_memory(monkeypatch):
    setup = diffusion(box(128))
    monkeypatch.setenv("EDGEMS_MEMORY_GB", "0.006")
    problem = setup.problem()
    assert distance(setup.a, problem.solve(), direct(setup)) < 2e-3
    assert problem.formulation == "multilevel"
    with pytest.raises(edgems.InputError, match="GB is free"):
        setup.problem(formulation="skeleton").solve()


def test_it_has_no_grid_and_no_basis():
    problem = cube(6).problem()
    problem.solve()
    assert (problem.coarse, problem.basis) == (None, None)
    assert set(problem.seconds) == {"layout", "assembly", "levels", "solve"}
    for call in (
        problem.basis_matrix,
        lambda: problem.basis_function(0),
        lambda: problem.neighbourhood(0),
    ):
        with pytest.raises(edgems.InputError, match=r'no multiscale basis.*formulation="skeleton"'):
            call()


@pytest.mark.parametrize(
    ("degree", "size", "mass", "options", "message"),
    [
        (2, None, 1.0, {}, "of degree 2"),
        (1, 3, 1.0, {}, "vector-valued"),
        (1, 2, 1.0, {}, "several fields"),
        (1, None, -300.0, {}, "is indefinite .* for diffusion, convection or elasticity"),
        (1, None, 1.0, {"coarse": 2}, "takes no coarse grid"),
        (1, None, 1.0, {"basis": edgems.Haar(0)}, "takes no coarse grid, basis"),
    ],
    ids=str,
)
def test_what_it_cannot_serve_is_refused_by_name(degree, size, mass, options, message):
    V, u, v = space(box(8), degree, size)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) + fem.Constant(V.mesh, mass) * ufl.inner(u, v)
    L = (v[0] if size else v) * ufl.dx
    with pytest.raises(edgems.InputError, match=message):
        edgems.MultiscaleProblem(a * ufl.dx, L, **NAMED, **options).solve()


PEAK = """
import json, sys
from benchmarks.measure import reset_peak, peak
from edgems.problem import engine_of
from tests.helpers import box, diffusion
setup, threads = diffusion(box(int(sys.argv[2]), sys.argv[1])), int(sys.argv[3])
setup.problem(threads=threads).solve(rtol=0.1)  # loads the kernels
problem = setup.problem(threads=threads)
before = reset_peak()
problem.solve(rtol=1e-6)
print(json.dumps([engine_of(problem).solver.formulation.bytes_needed / 1e9, peak() - before]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
@pytest.mark.parametrize("words", ["hexahedron 56 2", "tetrahedron 48 1"])
def test_the_memory_forecast_holds_the_measured_peak(words):
    env = {name: value for name, value in os.environ.items() if name != "MALLOC_PERTURB_"}
    said = subprocess.check_output([sys.executable, "-c", PEAK, *words.split()], env=env, cwd=ROOT)
    forecast, measured = json.loads(said)
    assert 0.6 * forecast < measured < 1.15 * forecast
