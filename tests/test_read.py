"""`edgems.read`, `sample` with tensors, and `darcy_velocity`."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import edgems
from edgems import InputError
from tests.helpers import box, distort, generate, integrate

PORES = np.array([[7, 7, 7, 7], [0, 0, 0, 7], [0, 3, 0, 0], [0, 0, 0, 0]], np.uint8)


def flow(medium, inlet, outlet):
    V = fem.functionspace(medium.mesh, ("Lagrange", 1))
    u, v, dim = ufl.TrialFunction(V), ufl.TestFunction(V), medium.mesh.topology.dim
    dofs = (fem.locate_dofs_topological(V, dim - 1, medium.facets(n)) for n in (inlet, outlet))
    bcs = [fem.dirichletbc(value, some, V) for value, some in zip((1.0, 0.0), dofs, strict=True)]
    a = ufl.inner(medium.kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = edgems.MultiscaleProblem(a, fem.Constant(medium.mesh, 0.0) * v * ufl.dx, bcs)
    problem.solve(rtol=1e-9)
    return problem


@pytest.mark.parametrize("layers", [None, 2])
def test_an_image_as_the_command_reads_it(tmp_path, solve, layers):
    np.save(path := tmp_path / "k.npy", np.stack([PORES] * layers) if layers else PORES)
    kappa, ends = {7: 2.5, 3: 9, 0: 0}, ("xmin", "xmax")
    medium = edgems.read(path, kappa=kappa, connected_to=ends)
    words = "--kappa=7=2.5", "--kappa=3=9", "--kappa=0=0", "--source=0", "--rtol=1e-9"
    said = solve(path, *words, "--dirichlet=xmin=1", "--dirichlet=xmax=0")
    assert flow(medium, *ends).energy == pytest.approx(said["energy"])
    assert "1 closed pore" in str(medium) and medium.facet_tags is None
    assert len(medium.facets("ymax")) == 0

    medium = edgems.read(path, kappa=kappa, size=(1, 1, 1)[: 2 + bool(layers)])
    dx = ufl.Measure("dx", medium.mesh, subdomain_data=medium.cell_tags)
    assert [16 * integrate(medium.kappa * dx(tag)) for tag in (7, 3)] == pytest.approx([12.5, 9])
    assert 16 * integrate(1 * ufl.ds(medium.mesh)) == pytest.approx(4 * 16 + 12 * bool(layers))
    # The file's box holds, though its last row is left out.
    again = edgems.sample(np.load(path), medium.mesh).x.array
    assert np.array_equal(again, medium.cell_tags.values)


def test_a_mesh_with_its_groups(tmp_path, solve):
    path = generate("fractured_rock", tmp_path / "a.msh", 2, 0.1)
    for fractures in (1e3, 0):
        medium = edgems.read(path, kappa={"rock": 1, "fractures": fractures})
        words = "--kappa=rock=1", f"--kappa=fractures={fractures}", "--source=0", "--rtol=1e-9"
        said = solve(path, *words, "--dirichlet=inlet=1", "--dirichlet=outlet=0")
        assert flow(medium, "inlet", "outlet").energy == pytest.approx(said["energy"])
        inlet = mesh.locate_entities_boundary(medium.mesh, 1, lambda x: x[0] < 1e-9)
        assert sorted(medium.facets("inlet")) == sorted(medium.facets("xmin")) == sorted(inlet)
        tags = medium.facet_tags
        assert sorted(tags.find(tags.values[np.isin(tags.indices, inlet)][0])) == sorted(inlet)
        assert len(
            set(zip(medium.cell_tags.values, medium.kappa.x.array, strict=True))
        ) == 1 + bool(fractures)
    with pytest.raises(InputError, match=r"unknown side 'west'.* 'inlet'"):
        medium.facets("west")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"give shape=\(NX, NY, NZ\)"),
        ({"shape": (2, 2)}, r"give kappa=\{LABEL: VALUE\}"),
        ({"shape": 4}, "an entry for each of 2 or 3 axes"),
        ({"shape": (2, 2.5)}, "shape must be a whole number"),
        ({"size": (1, -1)}, "positive numbers"),
        ({"kappa": [1, 2]}, "maps labels"),
        ({"kappa": {1: np.nan}}, "positive numbers"),
        ({"crop": (0, 1)}, r"\(start, end\)"),
        ({"axes": "xx"}, "names the axis"),
        ({"dtype": "text"}, "unknown dtype"),
        ({"cells": 0}, "cells must be a whole number"),
    ],
)
def test_refusals_speak_of_arguments(tmp_path, options, message):
    (tmp_path / "k.txt").write_text("0\n1\n1\n0\n")
    with pytest.raises(InputError, match=message):
        edgems.read(tmp_path / "k.txt", **options)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_sample_takes_tensors_and_the_velocity_is_minus_kappa_times_the_gradient(cell):
    domain = distort(box(4, cell))
    dim, rng = domain.geometry.dim, np.random.default_rng(0)
    slope, u = np.arange(1.0, dim + 1), fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u.interpolate(lambda x: slope @ x[:dim])
    for shape in ((), (dim,), (dim, dim)):
        values = rng.uniform(1, 2, (3, 2, 4)[:dim] + shape)
        kappa = edgems.sample(values, domain)
        parts = [edgems.sample(values[..., *i], domain).x.array for i in np.ndindex(shape)]
        by_cell = np.transpose(parts).reshape(-1, *shape)
        assert np.array_equal(kappa.x.array, by_cell.ravel())
        flux = by_cell @ slope if len(shape) == 2 else by_cell.reshape(len(by_cell), -1) * slope
        assert np.allclose(edgems.darcy_velocity(kappa, u).x.array, -flux.ravel())
    assert np.allclose(edgems.darcy_velocity(2, u).x.array.reshape(-1, dim), -2 * slope)
    with pytest.raises(InputError, match="one or two more"):
        edgems.sample(np.ones((2,) * dim + (5,)), domain)
    with pytest.raises(InputError, match="on one mesh"):
        edgems.darcy_velocity(edgems.sample(np.ones((1, 1)), box(2)), u)
