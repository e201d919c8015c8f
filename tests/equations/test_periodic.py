"""`periodic=`, against dolfinx's matrix with its matching dofs merged."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import dx, grad, inner

import edgems
from edgems import InputError
from tests.draws import check
from tests.equations.truth import constant, elastic, holding, matrix, space
from tests.helpers import SCALAR, box, diffusion, marked, rough
from tests.periodic_draws import KINDS, judge, merged_solution, merging


def verdicts(seeds):
    return [judge(seed, comm=MPI.COMM_WORLD) for seed in seeds]


@pytest.mark.parametrize("kind", marked(KINDS, scalars=KINDS[1::2][:2]), ids=str)
def test_draws(kind, record_property):
    check([judge(seed, [kind]) for seed in range(6)], record_property)


@pytest.mark.parametrize(
    "seeds", [range(28, 42), pytest.param(range(42, 56), marks=pytest.mark.slow)]
)
def test_draws_on_three_ranks(run_on, seeds, record_property):
    check(run_on(3, verdicts, seeds), record_property)


def test_cells_as_wide_as_the_period():
    """Each has both a master and its image, so a dof comes twice in its matrix."""
    assert judge(141).outcome == "agrees"


@pytest.mark.slow
def test_many_draws(record_property):
    check([judge(seed) for seed in range(1000)], record_property)


def strip(n=24):
    """Periodic along x, and held on ymin."""
    a, L, _, kappa, V = diffusion(box(n))
    return a, L, [holding(V, lambda x: x[1] < 1e-9, lambda x: np.sin(2 * np.pi * x[0]))], kappa, V


@pytest.mark.parametrize("options", [{"coarse": 5}, {"coarse": 2}, {"formulation": "multilevel"}])
@pytest.mark.scalars
@pytest.mark.brief
def test_all_that_a_problem_offers(options):
    a, L, bcs, kappa, V = strip()
    problem = edgems.MultiscaleProblem(a, L, bcs, periodic="x", u=fem.Function(V), **options)
    for change in ("none", "κ", "mesh"):
        kappa.x.array[:9] *= 50 if change == "κ" else 1
        V.mesh.geometry.x[:, 0] *= 2 if change == "mesh" else 1
        b = fem.assemble_vector(fem.form(L)).array
        truth = merged_solution(a, b, bcs, "x")
        assert np.allclose(problem.solve(rtol=1e-10).x.array, truth, atol=1e-7)
        assert problem.errors().energy < 1e-8
    assert sum(problem.outflows()) == pytest.approx(2)
    assert problem.error_shares().x.array.real.max() > 0 and problem.fine_dofs == 25**2
    assert np.allclose(problem.solve_many([L, b], rtol=1e-10)[1].x.array, truth, atol=1e-7)
    assert "periodic" in repr(problem)
    if problem.coarse is None:
        return
    B, P = problem.basis_matrix().convert("dense").getDenseArray().copy(), merging(V, "x")
    assert np.allclose(P @ ((P.T @ B) / P.sum(axis=0)[:, None]), B)
    for index in (0, problem.coarse_dofs - 1):
        assert np.allclose(problem.basis_function(index).x.array, B[:, index])


def test_a_seam_costs_no_accuracy():
    """A cell that is shifted by two coarse cells has the same one-shot error."""
    errors, values = [], rough(2)
    for shift in (0, 8):
        a, _, _, _, V = diffusion(box(32), np.roll(values, shift, axis=1))
        x = ufl.SpatialCoordinate(V.mesh)
        L = inner(ufl.sin(2 * np.pi * (x[0] - shift / 16)), ufl.TestFunction(V)) * dx
        bcs = [holding(V, lambda x: x[1] < 1e-9, lambda x: 0 * x[0])]
        problem = edgems.MultiscaleProblem(a, L, bcs, periodic="x", coarse=4, basis=edgems.Haar(1))
        problem.solve()
        errors.append(problem.errors().energy)
    assert errors[0] == pytest.approx(errors[1], 1e-4) and 0 < errors[0] < 0.1


def test_a_load_that_cancels_across_the_seam_is_balanced():
    V, u, v = space(box(7, size=0.3), 1, 2)
    a = elastic(constant(V, 1), constant(V, 0.3), u, v) * dx
    L = inner(constant(V, [[1, 0.3], [0.3, 2]]), grad(v)) * dx
    assert np.abs(edgems.MultiscaleProblem(a, L, periodic="xy").solve().x.array).max() < 1e-13


def test_a_rod_may_still_turn_about_its_axis():
    V, u, v = space(box(5, "hexahedron"), 1, 3)
    a = elastic(edgems.sample(rough(3, 10), V.mesh), constant(V, 0.3), u, v) * dx
    x = ufl.SpatialCoordinate(V.mesh) - constant(V, [0.5] * 3)
    twist, bend = ufl.as_vector([0, -x[2], x[1]]), ufl.as_vector([-x[1], 0, 0])
    with pytest.raises(InputError, match="free in 4 rigid-body"):
        edgems.MultiscaleProblem(a, inner(twist, v) * dx, periodic="x").solve()
    L = inner(bend, v) * dx
    w, P = edgems.MultiscaleProblem(a, L, periodic="x").solve(rtol=1e-9).x.array, merging(V, "x")
    assert np.abs(P.T @ (matrix(a) @ w - fem.assemble_vector(fem.form(L)).array)).max() < 1e-9


@pytest.mark.scalars
def test_refusals():
    a, L, bcs, _, V = strip(8)

    def refused(message, bcs=bcs, call=lambda problem: problem.solve(), **options):
        with pytest.raises(InputError, match=message):
            call(edgems.MultiscaleProblem(a, L, bcs, **{"periodic": "x"} | options))

    for word in ("z", True, ["x"]):
        refused("periodic takes some of 'xy'", periodic=word)
    refused("periodic sides are not supported by the paper's", formulation="paper")
    refused("not supported by the paper's", call=lambda problem: problem.neighbourhood(0))
    refused("by precondition", call=lambda problem: problem.precondition(PETSc.KSP().create()))
    refused("unbalanced", [])
    ramp = holding(V, lambda x: x[1] < 1e-9, lambda x: x[0].astype(SCALAR))
    refused(r"node at \(0, 0\) one value, and its periodic image another", [ramp])
    x = V.mesh.geometry.x
    x[(x[:, 0] == 1) & (x[:, 1] == 0.5), 1] += 0.01
    refused(r"xmin and xmax do not match: the facet at \(1, 0.44.*setPeriodic")
    x[:, 0] += x[:, 1]
    refused("no facet on xmin")
