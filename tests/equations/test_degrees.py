"""Lagrange elements past degree 1, and the names of those that are refused."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import edgems
from edgems.io.output.gathered import gather
from edgems.operator.fine_space import FineSpace
from tests.equations.test_elasticity import outside
from tests.equations.truth import complex_only, constant, distance, holding, lu, matrix, space
from tests.helpers import CELLS, box, rough


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("cell", CELLS)
def test_order_of_convergence(cell, degree):
    errors = []
    for n in (8, 16) if cell in CELLS[:2] else (3, 6):
        V, u, v = space(box(n, cell), degree)
        slope = np.array([2.0, 1.0, -1.0])[: V.mesh.geometry.dim]
        exact = ufl.sin(ufl.dot(ufl.as_vector(slope), ufl.SpatialCoordinate(V.mesh)))
        bcs = [holding(V, outside, lambda x, slope=slope: np.sin(slope @ x[: len(slope)]))]
        measure = dx(degree=2 * degree + 2)
        posed = inner(grad(u), grad(v)) * dx, inner(slope @ slope * exact, v) * measure, bcs
        error = edgems.MultiscaleProblem(*posed, coarse=3).solve(rtol=1e-10) - exact
        errors.append(abs(fem.assemble_scalar(fem.form(inner(error, error) * measure))) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.25)


def curved(n):
    """A quarter of a ring, in quadratic cells."""
    flat = fem.functionspace(box(n, "triangle", comm=MPI.COMM_SELF), ("Lagrange", 2))
    r, angle = (flat.tabulate_dof_coordinates()[:, :2] * [1, np.pi / 2] + [1, 0]).T
    x, shape = np.column_stack([r * np.cos(angle), r * np.sin(angle)]), ("P", "triangle", 2)
    cells = flat.dofmap.list.astype(np.int64)
    return mesh.create_mesh(MPI.COMM_SELF, cells, basix.ufl.element(*shape, shape=(2,)), x)


@pytest.mark.parametrize("degree", [2, 4])
def test_a_curved_mesh(degree):
    V, u, v = space(curved(16), degree)
    x, normal = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    exact = ufl.ln(x[0] ** 2 + x[1] ** 2)
    a = inner(grad(u), grad(v)) * dx + inner(u, v) * ds
    L = inner(ufl.dot(grad(exact), normal) + exact, v) * ds(degree=2 * degree + 2)
    found = edgems.MultiscaleProblem(a, L, coarse=4).solve(rtol=1e-10).x.array
    points = V.tabulate_dof_coordinates()[:, :2]
    assert FineSpace(V).x == pytest.approx(points, abs=1e-13)
    assert found == pytest.approx(np.log((points**2).sum(axis=1)), abs=1e-4)


@pytest.mark.parametrize(
    "basis", [edgems.Hierarchical(2), edgems.Haar(2), edgems.Steklov(16)], ids=str
)
def test_one_shot_and_its_estimate(basis):
    V, u, v = space(box(32), 2)
    a = edgems.sample(rough(2), V.mesh) * inner(grad(u), grad(v)) * dx
    posed = a, inner(1, v) * dx, [holding(V, outside, lambda x: 0 * x[0])]
    problem = edgems.MultiscaleProblem(*posed, coarse=4, basis=basis)
    error = distance(matrix(a), problem.solve(), lu(*posed)[0])
    assert error < 1e-3
    assert 0.7 * error < problem.estimate < 3 * error
    assert problem.errors().energy == pytest.approx(error, rel=1e-3)
    assert problem.outflows() == pytest.approx([1])


@pytest.mark.parametrize("sign", [1, -1])
def test_nitsches_method_is_exact_for_a_quadratic(sign):
    V, u, v = space(box(16, "triangle"), 2)
    x, n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    exact, penalty = 1 + x[0] ** 2 + 2 * x[1] ** 2, 10 / ufl.CellDiameter(V.mesh)
    weak = penalty * v - constant(V, sign) * ufl.dot(grad(v), n)
    a = inner(grad(u), grad(v)) * dx + (inner(u, weak) - inner(ufl.dot(grad(u), n), v)) * ds
    found = edgems.MultiscaleProblem(a, inner(-6, v) * dx + inner(exact, weak) * ds).solve(
        rtol=1e-10
    )
    assert found.x.array == pytest.approx(1 + V.tabulate_dof_coordinates() ** 2 @ [1, 2, 0])


@complex_only
def test_a_plane_wave_at_degree_3():
    V, u, v = space(box(32), 3)
    k, normal = 60.0, ufl.FacetNormal(V.mesh)
    wave = ufl.exp(1j * k * ufl.dot(ufl.as_vector([0.6, 0.8]), ufl.SpatialCoordinate(V.mesh)))
    a = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx - 1j * k * inner(u, v) * ds
    L = inner(ufl.dot(grad(wave), normal) - 1j * k * wave, v) * ds(degree=10)
    exact = np.exp(1j * k * V.tabulate_dof_coordinates() @ [0.6, 0.8, 0])
    assert edgems.MultiscaleProblem(a, L).solve().x.array == pytest.approx(exact, abs=5e-3)


def test_the_default_boxes_hold_as_many_dofs():
    def grid(n, degree, components=None):
        V, u, v = space(box(n), degree, components)
        return edgems.MultiscaleProblem(
            inner(u, v) * dx, inner(fem.Function(V), v) * dx
        ).coarse.shape

    assert grid(192, 1) == grid(96, 2) == grid(64, 3) == (6, 6)
    assert grid(192, 1, 2)[0] > 6


@pytest.mark.parametrize(
    ("element", "name"),
    [
        (basix.ufl.element("DG", "triangle", 1), "discontinuous"),
        (basix.ufl.element("CR", "triangle", 1), r"nonconforming \(Crouzeix–Raviart\)"),
        (basix.ufl.element("N1curl", "triangle", 1), r"H\(curl\) \(Nédélec\)"),
        (basix.ufl.element("RT", "triangle", 1), r"H\(div\) \(Raviart–Thomas\)"),
        (basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2), "mixed"),
        (
            basix.ufl.enriched_element(
                [basix.ufl.element("P", "triangle", 1), basix.ufl.element("Bubble", "triangle", 3)]
            ),
            "enriched or custom",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_elements_are_named(element, name):
    V = fem.functionspace(box(4, "triangle"), element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.raises(edgems.InputError, match=f"^{name} elements are not supported: use"):
        edgems.MultiscaleProblem(inner(u, v) * dx, inner(fem.Function(V), v) * dx)


@pytest.mark.parametrize("cell", CELLS)
def test_a_picture_has_every_dof_and_fills_the_mesh(cell):
    domain = box(3, cell)
    u, w = (fem.Function(space(domain, degree)[0]) for degree in (3, 1))
    w.interpolate(lambda x: x[0] - 2 * x[1])
    grid = gather({"u": u, "w": w}).to_pyvista()
    assert grid.n_points == len(u.x.array)
    assert grid["w"] == pytest.approx(grid.points @ [1, -2, 0], abs=1e-12)
    sizes = grid.compute_cell_sizes()["Area" if cell in CELLS[:2] else "Volume"]
    assert np.abs(sizes).sum() == pytest.approx(1)
