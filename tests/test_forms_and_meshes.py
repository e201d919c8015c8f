"""Every kind of cell, coefficient and condition, against a plain dolfinx solve."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import edgems
from edgems.compat import cell_nodes
from tests.conditions import KINDS, pose
from tests.helpers import (
    CELLS,
    FORMULATIONS,
    box,
    diffusion,
    direct,
    distance,
    distort,
    integrate,
    side,
)


# Each pair compiles its own forms, so the quick run gives each kind one cell in 2-D and one in 3-D.
@pytest.mark.parametrize(
    ("cell", "kind"),
    [
        pytest.param(cell, kind, marks=[pytest.mark.slow] * ((i + i // 2 + j) % 2))
        for i, cell in enumerate(CELLS)
        for j, kind in enumerate(KINDS)
    ],
)
def test_rtol_reaches_dolfinx_and_the_error_falls_with_the_level(cell, kind):
    setup = pose(kind, distort(box(30 if cell in CELLS[:2] else 9, cell)))
    pinned = [fem.dirichletbc(0.0, np.zeros(1, np.int32), setup.V)]
    u_h = direct(setup._replace(bcs=pinned) if kind == "floating" else setup)
    for formulation in FORMULATIONS:
        errors = []
        for level in (2, 1, 0) if cell in CELLS[:2] else (1, 0):
            problem = setup.problem(
                coarse=3, basis=edgems.Hierarchical(level), formulation=formulation
            )
            errors.append(distance(setup.a, problem.solve(), u_h))
        assert all(np.diff(errors) > 0), formulation
        u = problem.solve(rtol=1e-9)
        if kind == "floating":
            assert abs(integrate(u * ufl.dx)) < 1e-12
            u_h.x.array[:] -= integrate(u_h * ufl.dx)
        assert distance(setup.a, u, u_h) < 2e-9, formulation
        assert np.abs(u.x.array - u_h.x.array).max() < 1e-7 * np.abs(u_h.x.array).max()
        assert np.allclose(problem.reference().x.array, u_h.x.array, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    "basis", [edgems.Haar(2), edgems.Steklov(12, True), edgems.MsFEM()], ids=str
)
def test_other_bases_under_every_condition(kind, formulation, basis):
    problem = pose(kind, distort(box(30, "triangle"))).problem(
        coarse=4, basis=basis, formulation=formulation
    )
    problem.solve()
    if basis != edgems.MsFEM():
        assert problem.errors().energy < (0.01 if formulation == "skeleton" else 0.2)
    problem.solve(rtol=1e-8)
    assert problem.errors().energy < 1e-8


def carve(domain, keep):
    dim = domain.topology.dim
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    return mesh.create_submesh(
        domain, dim, cells[keep(*mesh.compute_midpoints(domain, dim, cells).T)]
    )[0]


def graded():
    domain = box(40, "triangle")
    x = domain.geometry.x
    x *= np.linalg.norm(x, axis=1, keepdims=True) ** 5
    return domain


def rebuilt(transform, shuffle=False):
    """A quadrilateral mesh with its points mapped, or its cells and their vertices shuffled."""
    source, rng = box(24), np.random.default_rng(0)
    cells, x = cell_nodes(source).astype(np.int64), transform(source.geometry.x)
    if shuffle:
        turned = rng.uniform(size=len(cells)) < 0.5
        cells[turned] = cells[turned][:, [1, 3, 0, 2]]
        cells = rng.permutation(cells)
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(x.shape[1],))
    return mesh.create_mesh(MPI.COMM_WORLD, cells, ufl.Mesh(element), x)


MESHES = {
    "empty boxes": lambda: carve(box(36), lambda x, y, z: (x < 0.3) | (y < 0.3)),
    "comb": lambda: carve(box(40), lambda x, y, z: (y < 0.1) | (x * 10 % 1 < 0.75)),
    "two parts": lambda: carve(box(40, "triangle"), lambda x, y, z: abs(x - 0.4) > 0.03),
    "ring": lambda: carve(
        distort(box(40)), lambda x, y, z: abs(np.hypot(x - 0.5, y - 0.5) - 0.35) < 0.14
    ),
    "graded": graded,
    "shuffled": lambda: rebuilt(lambda x: x[:, :2].copy(), shuffle=True),
    "flat in 3-D": lambda: rebuilt(lambda x: x + np.array([0, 0, 5.0])),
    "far away": lambda: rebuilt(lambda x: 1e3 * x[:, :2] + [5e5, 6e6]),
}


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("basis", [edgems.Hierarchical(2), edgems.Steklov(8, True)], ids=str)
def test_awkward_meshes(name, formulation, basis):
    setup = diffusion(MESHES[name]())
    problem, u_h = setup.problem(coarse=6, basis=basis, formulation=formulation), direct(setup)
    assert distance(setup.a, problem.solve(), u_h) < (0.1 if formulation == "skeleton" else 0.7)
    assert distance(setup.a, problem.solve(rtol=1e-9), u_h) < 1e-8


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    "coarse",
    [None, 1, 2, (1, 5), (12, 7), edgems.CoarseGrid([[-1, 0.3, 0.31, 2], [0, 0.52, 1]])],
    ids=str,
)
@pytest.mark.parametrize("kind", ["dirichlet", "floating"])
def test_any_coarse_grid(formulation, coarse, kind):
    problem = pose(kind, box((12, 7))).problem(coarse=coarse, formulation=formulation)
    problem.solve(rtol=1e-10)
    assert problem.errors().energy < 1e-9


def test_lines_too_close_for_a_graded_mesh_are_dropped():
    setup = diffusion(graded())
    problem = setup.problem(coarse=40)
    assert max(problem.coarse.shape) < 40
    assert distance(setup.a, problem.solve(rtol=1e-9), direct(setup)) < 1e-8


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_zero_and_constant_solutions(formulation):
    setup = diffusion(box(16))
    for value in (0.0, 7.0):
        bcs = [fem.dirichletbc(value, side(setup.V, 0, 0), setup.V)]
        L = 0 * ufl.TestFunction(setup.V) * ufl.dx(setup.V.mesh)
        problem = setup._replace(L=L, bcs=bcs).problem(coarse=4, formulation=formulation)
        assert (problem.solve(rtol=1e-12).x.array == value).all()
        assert problem.estimate == 0


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    "basis", [edgems.Hierarchical(0), edgems.Steklov(3), edgems.MsFEM()], ids=str
)
def test_outflows_balance_the_source_even_for_a_poor_answer(formulation, basis):
    setup = diffusion(box(32))
    sides = [side(setup.V, *where) for where in ((0, 0), (0, 1), (1, 0))]
    setup = setup._replace(bcs=[fem.dirichletbc(0.0, dofs, setup.V) for dofs in sides])
    problem = setup.problem(coarse=4, basis=basis, formulation=formulation)
    problem.solve()
    assert sum(problem.outflows()) == pytest.approx(1, rel=1e-9)
    problem.solve(rtol=1e-10)
    residual = fem.assemble_vector(fem.form(setup.L - ufl.action(setup.a, direct(setup)))).array
    sharing = np.bincount(np.concatenate(sides))
    expected = [(residual[dofs] / sharing[dofs]).sum() for dofs in sides]
    assert problem.outflows() == pytest.approx(expected, rel=1e-7)
