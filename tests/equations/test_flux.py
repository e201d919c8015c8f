"""The balanced flux and the bound, against exact solutions."""

from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from ufl import dot, ds, dx, grad, inner

import edgems
from edgems import InputError
from tests.equations.truth import constant, holding, space
from tests.fluxes import by_cell, imbalance, judge, manufactured, true_error
from tests.helpers import (
    CELLS,
    SCALAR,
    box,
    diffusion,
    distort,
    generate,
    integrate,
    marked,
    rough,
)
from tests.pictures import colours_by_panel

MOST = {"triangle": 2, "quadrilateral": 2.1, "tetrahedron": 2, "hexahedron": 2.7}


def holds(found):
    ratios, imbalances, open_ = np.transpose(found)
    assert ratios.min() >= 1 and np.median(ratios) < 4
    # A closed mesh must balance as a whole, which two rules of quadrature do only nearly.
    assert imbalances[open_ > 0].max() < 1e-12 and imbalances.max() < 1e-6


def verdicts(seeds):
    return [judge(seed, MPI.COMM_WORLD) for seed in seeds]


@pytest.mark.parametrize("cells", marked([CELLS[:1], CELLS[1:]], scalars=[CELLS[:1]]), ids=str)
def test_the_bound_is_never_below_the_error(cells):
    seeds = [seed for seed in range(32) if seed % 4 < 2 or seed < 8]
    seeds.append(195)  # its hexahedra are so bent that only the two finest rules agree
    holds(verdicts([seed for seed in seeds if CELLS[seed % 4] in cells]))


@pytest.mark.slow
def test_many_draws():
    holds(verdicts(range(400)))


def test_on_three_ranks(run_on):
    holds(run_on(3, verdicts, [0, 1, 2, 3, 4, 5, 8, 9]))
    numbers = run_on(3, periodic_cell)
    assert numbers == pytest.approx(periodic_cell(), 0.05) and numbers[1] < 1e-12


@pytest.mark.parametrize("cell", CELLS)
def test_first_order_on_bent_meshes_with_a_full_tensor(cell):
    errors, dim = [], 2 if cell in CELLS[:2] else 3
    for n in (16, 32) if dim == 2 else (6, 12):
        domain = distort(box(n, cell))
        x, V = ufl.SpatialCoordinate(domain), space(domain)[0]
        kappa = constant(V, np.eye(dim) + 0.4)
        exact = x[0] * ufl.exp(x[0] / 2) * ufl.cos(x[1] + x[dim - 1] / 2)
        a, L, bcs, _ = manufactured(domain, kappa, exact)
        problem = edgems.MultiscaleProblem(a, L, bcs)
        u, gap = problem.solve(rtol=1e-6), problem.flux() + kappa * grad(exact)
        errors.append(integrate(inner(gap, gap) * dx(degree=4)).real ** 0.5)
    assert errors[0] / errors[1] > 1.85
    # On bent quadrilaterals and hexahedra, even the exact flux's interpolant gives about 2.
    assert 1 < problem.error_bound() / true_error(a, u, exact) < MOST[cell]


@pytest.mark.parametrize("cell", CELLS)
def test_the_bound_is_sharp_for_a_smooth_bump(cell):
    a, _, bcs, _, V = diffusion(
        domain := box(16, cell), np.ones((1,) * (dim := domain.topology.dim))
    )
    exact = np.prod([ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(domain)])
    problem = edgems.MultiscaleProblem(
        a, inner(dim * np.pi**2 * exact, ufl.TestFunction(V)) * dx, bcs
    )
    u = problem.solve()
    assert 1 < problem.error_bound() / true_error(a, u, exact) < 2


def drop(values, cells, size=1.0, **options):
    """A flow along x. Its energy exceeds the exact one by that of its error."""
    a, _, _, kappa, V = diffusion(box(cells, size=np.array(size)), values)
    ends = [0, np.ravel(size)[0]]
    bcs = [
        holding(V, lambda x, at=at: np.isclose(x[0], at), lambda x: x[0] / ends[1]) for at in ends
    ]
    problem = edgems.MultiscaleProblem(
        a, inner(constant(V, 0), ufl.TestFunction(V)) * dx, bcs, **options
    )
    problem.solve()
    return problem, kappa


@pytest.mark.parametrize("contrast", [4, 100, 1e4])
def test_a_checkerboard(contrast):
    problem, _ = drop(np.array([[1, contrast], [contrast, 1]]), 64)
    error = (1 - contrast**0.5 / problem.energy.real) ** 0.5
    assert 1 <= problem.error_bound() / error < 3


def test_tetrahedra_that_anisotropy_makes_slivers():
    """Weighing each facet by itself gives 14 times the error."""
    domain = distort(box(8, "tetrahedron"))
    x, V = ufl.SpatialCoordinate(domain), space(domain)[0]
    kappa, exact = constant(V, np.diag([1, 1, 1e-3])), ufl.sinh(x[0]) * ufl.cos(x[1])
    a, L, bcs, source = manufactured(domain, kappa, exact, c=1.0, alpha=2.0)
    problem = edgems.MultiscaleProblem(a, L, bcs)
    u = problem.solve()
    assert 1 < problem.error_bound() / true_error(a, u, exact) < 8
    assert imbalance(problem.flux(), source(u)) < 1e-12


def test_a_layer_of_spe10(data):
    values = np.loadtxt(data("spe10_layer85.txt")).reshape(220, 60)
    problem, _ = drop(values, (60, 220), (1200, 2200))
    fine = edgems.upscale(values, size=(1200, 2200), refine=8, directions="x").bounds[0]
    most, least = (1 - np.array(fine) * 2200 / 1200 / problem.energy.real) ** 0.5
    assert most <= problem.error_bound() < 3 * least


@pytest.mark.parametrize("options", [{}, {"basis": edgems.Haar(0), "formulation": "paper"}])
def test_no_flux_is_pushed_through_a_barrier(options):
    """A rough medium carries the flow, and beside it lies another behind a tight wall."""
    values = rough(2, 1e3, 32)
    values[20] = 1e-10
    values[20:, [0, -1]] = 1e-10
    problem, kappa = drop(values, 32, coarse=4, **options)
    q, domain = problem.flux(), kappa.function_space.mesh
    speeds = by_cell(abs(q[0]) + abs(q[1]), domain) * 32**2
    assert speeds[kappa.x.array.real < 1e-9].max() < 1e-7
    assert imbalance(q, constant(kappa.function_space, 0)) < 1e-12


@pytest.mark.scalars
def test_neumann_data_subdomains_and_a_negated_form():
    domain = box(12, "triangle")
    V, u, v = space(domain)
    cells = np.arange(288, dtype="i4")
    tags = mesh.meshtags(
        domain, 2, cells, 1 + (mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5).astype("i4")
    )
    part, x = dx(domain=domain, subdomain_data=tags), ufl.SpatialCoordinate(domain)
    a = inner(grad(u), grad(v)) * part(1) + 50 * inner(grad(u), grad(v)) * part(2)
    L = inner(3, v) * part(2) + inner(x[0] ** 2, v) * ds
    bcs, bounds = [holding(V, lambda x: x[0] < 1e-9, lambda x: 0 * x[0])], []
    for sign in (1, -1):
        problem = edgems.MultiscaleProblem(sign * a, sign * L, bcs, basis=edgems.Haar(0), coarse=3)
        problem.solve()
        q, n = problem.flux(), ufl.FacetNormal(domain)
        assert imbalance(q, ufl.conditional(ufl.real(x[0]) > 0.5, 3, 0)) < 1e-12
        natural = ufl.conditional(ufl.real(n[0]) > -0.5, dot(q, n) + x[0] ** 2, 0)
        assert np.abs(by_cell(natural, domain, ds)).max() < 1e-14
        bounds.append(problem.error_bound())
        assert problem.bound_shares().x.array.sum() == pytest.approx(1)
    assert bounds[0] == pytest.approx(bounds[1], 1e-6)


def periodic_cell():
    """The bound for a checkerboard's corrector over its true error, and the imbalance."""
    a, _, _, kappa, V = diffusion(box(16), np.array([[1, 9], [9, 1]]))
    problem = edgems.MultiscaleProblem(
        a, -inner(kappa, ufl.TestFunction(V).dx(0)) * dx, periodic="xy"
    )
    problem.solve()
    error = (2 / problem.energy.real - 1) ** 0.5  # the exact energy is the mean κ, 5, less 3
    return problem.error_bound() / error, imbalance(problem.flux(), constant(V, 0))


def test_a_periodic_cell():
    ratio, worst = periodic_cell()
    assert 1 <= ratio < 3 and worst < 1e-12


def test_one_pinned_node_is_no_well():
    a, _, _, _, V = diffusion(box(8))
    x, pin = ufl.SpatialCoordinate(V.mesh), fem.dirichletbc(SCALAR(0), np.array([5], "i4"), V)
    problem = edgems.MultiscaleProblem(a, inner(x[0] - 0.5, ufl.TestFunction(V)) * dx, [pin])
    problem.solve()
    assert imbalance(problem.flux(), x[0] - 0.5) < 1e-12


def test_solutions_that_are_exact():
    assert drop(np.ones((1, 1)), 8)[0].error_bound() < 1e-9
    V, u, v = space(box(8))
    a = (inner(grad(u), grad(v)) + inner(u, v)) * dx
    problem = edgems.MultiscaleProblem(a, inner(constant(V, 0.3), v) * dx)
    problem.solve()
    assert problem.error_bound() < 1e-9 and np.abs(problem.flux().x.array).max() < 1e-12


def test_a_side_that_is_held_in_pieces():
    a, L, _, _, V = diffusion(box(8))
    bounds = []
    for cuts in ([-1, 2], [-1, 0.01, 0.55, 2]):
        pieces = [
            holding(
                V, lambda x, y=y: (x[0] < 1e-9) & (y[0] < x[1]) & (x[1] < y[1]), lambda x: 0 * x[0]
            )
            for y in pairwise(cuts)
        ]
        (problem := edgems.MultiscaleProblem(a, L, pieces)).solve()
        bounds.append(problem.error_bound())
    assert bounds[0] == pytest.approx(bounds[1])


@pytest.mark.scalars
def test_data_on_which_the_rules_disagree_are_refused():
    _, L, bcs, _, V = diffusion(box(4))
    kappa, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa.interpolate(lambda x: np.where(np.isclose(x[0], 0.25), 1e-9, 1.0))
    problem = edgems.MultiscaleProblem(inner(kappa * grad(u), grad(v)) * dx, L, bcs)
    problem.solve()
    with pytest.raises(InputError, match="no bound can be certified: quadrature does not settle"):
        problem.error_bound()


def test_refusals():
    a, L, bcs, kappa, V = diffusion(box(6))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def refused(message, a=a, L=L, bcs=bcs, then=lambda: None, **options):
        problem = edgems.MultiscaleProblem(a, L, bcs, **options)
        problem.solve()
        then()
        for call in (problem.flux, problem.error_bound):
            with pytest.raises(InputError, match=message):
                call()

    with pytest.raises(InputError, match="no answer yet"):
        edgems.MultiscaleProblem(a, L, bcs).flux()
    refused("a is nonsymmetric", a + inner(u.dx(0), v) * dx)
    refused("a is indefinite", a - 1e4 * inner(u, v) * dx)
    refused("L has interior-facet terms", L=L + ufl.conj(ufl.avg(v)) * ufl.dS)
    refused("a term on ds has a derivative", L=L + ufl.conj(v.dx(0)) * ds)
    refused("assembled vector", L=np.ones(49))
    well = holding(V, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.01, lambda x: 1 + 0 * x[0])
    refused(r"holds the node at \(0.5, 0.5\), but no whole facet", bcs=[*bcs, well])
    refused("only at nodes", bcs=[well])
    wall = [holding(V, lambda x: x[1] < 1e-9, lambda x: 0 * x[0])]
    refused("lies on a periodic side", L=ufl.conj(v) * ds, bcs=wall, periodic="x")
    (problem := edgems.MultiscaleProblem(a, L, bcs)).solve()
    problem.flux()
    refused("L or the conditions have changed", then=lambda: L.constants()[0].value.fill(2))
    with pytest.raises(InputError, match="L or the conditions have changed"):
        problem.error_bound()
    refused("a has changed", then=lambda: kappa.x.array.fill(2))
    _, u, v = space(V.mesh, 2)
    refused("of degree 2", (inner(grad(u), grad(v)) + inner(u, v)) * dx, ufl.conj(v) * dx, [])


@pytest.mark.brief
@pytest.mark.scalars
def test_the_command(tmp_path, solve):
    words = ["--source=0", "--dirichlet=xmin=1", "--dirichlet=xmax=0", "--bound", "--cells=32"]
    np.save(tmp_path / "k.npy", [[1.5, 6], [6, 1.5]])
    files = "--output", tmp_path / "u.xdmf", "--plot", tmp_path / "u.png"
    result = solve(tmp_path / "k.npy", *words, *files)
    assert 1 < result["error_bound"] / (1 - 3 / result["energy"]) ** 0.5 < 3
    assert "error bound" in result["summary"]
    assert colours_by_panel(tmp_path / "u.png", 2, 3).min() > 1
    grid = pyvista.read(tmp_path / "u.xdmf")
    assert grid["flux"][:, 0].mean() == pytest.approx(3, 0.02)
    assert grid["bound_share"].sum() == pytest.approx(1)
    assert solve(tmp_path / "u.xdmf", *words[:3])["energy"] == pytest.approx(result["energy"])
    np.save(tmp_path / "k.npy", [[1.5, 0, 6]] * 2)
    assert solve(tmp_path / "k.npy", *words)["error_bound"] == 0


@pytest.mark.parametrize("boundary", ["no-flow", "linear", "periodic"])
@pytest.mark.parametrize("fibres", [0, 50])
def test_upscale_brackets_a_mesh(tmp_path, boundary, fibres):
    path = generate("inclusion", tmp_path / "a.msh", 2, 0.1)
    fine = generate("inclusion", tmp_path / "b.msh", 2, 0.025)
    options = {"kappa": {1: 1, 2: fibres}, "boundary": boundary}
    rough_, usual, finer = (
        edgems.upscale(source, rtol=rtol, **options)
        for source, rtol in ((path, 0.5), (path, 1e-3), (fine, 1e-3))
    )
    for result in (rough_, usual):
        assert result.bounds[0][0] < finer.bounds[0][0] < finer.bounds[0][1] < result.bounds[0][1]
    assert np.ptp(finer.bounds[0]) < np.ptp(usual.bounds[0]) / 3 < 0.02
    assert (usual.tortuosity_bounds is not None) == (fibres == 0) and "a finer mesh" in str(usual)
    assert edgems.upscale(path, scheme="nodal", **options).bounds is None
