"""Sides are found at the precision of the coordinates, and a thin first layer is no side."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import edgems
from tests.helpers import box

FLOW = "--source=0", "--dirichlet=xmin=1", "--dirichlet=xmax=0", "--rtol=1e-7"
EVEN = np.linspace(0, 1, 7)


def lattice(xs, ys):
    return np.stack([*np.meshgrid(xs, ys), np.zeros((len(ys), len(xs)))], axis=-1)


def write(path, x, spelling="%.17g"):
    """Quadrilaterals on a lattice. The first column of them is group 1, and the rest group 2."""
    width = x.shape[1]
    nodes = "".join(
        f"{n} {' '.join(spelling % v for v in point)}\n"
        for n, point in enumerate(x.reshape(-1, 3), 1)
    )
    cells = [
        f"{a} 3 2 {1 + (i > 0)} 0 {a} {a + 1} {a + width + 1} {a + width}\n"
        for j, i in np.ndindex(len(x) - 1, width - 1)
        for a in [j * width + i + 1]
    ]
    path.write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{x.size // 3}\n{nodes}$EndNodes\n"
        f"$Elements\n{len(cells)}\n{''.join(cells)}$EndElements\n"
    )
    return path


def single(x):
    """In single precision, with every other row of nodes one step lower in x and z."""
    x = x.astype(np.float32)
    x[::2, :, ::2] = np.nextafter(x[::2, :, ::2], np.float32(-np.inf))
    return x.astype(float)


def shaken(x, by):
    return x + by * (np.arange(len(x)) % 2)[:, None, None] * [1, 0, 0]


ROUNDED = {
    "single": (single(lattice(EVEN, EVEN) + 1), "%.17g"),
    "single, then scaled": (1e-3 * single(lattice(EVEN, EVEN)), "%.17g"),
    "single, far off": (single(lattice(5e5 + 40 * EVEN, 4e6 + 400 * EVEN)), "%.17g"),
    "single, as text": (single(lattice(900 + EVEN, EVEN)), "%.9g"),
    "double, far off": (shaken(lattice(4e6 + EVEN / 100, EVEN / 100), 1e-9), "%.17g"),
    "four places": (shaken(lattice(EVEN, EVEN), 1e-4), "%.4f"),
    "six digits": (shaken(lattice(100 + 7 * EVEN, EVEN), 1e-3), "%g"),
}


@pytest.mark.parametrize("kind", ROUNDED)
def test_rounded_nodes_are_on_their_sides(tmp_path, solve, kind):
    path = write(tmp_path / "a.msh", *ROUNDED[kind])
    medium = edgems.read(path, kappa={1: 3, 2: 3})
    assert [len(medium.facets(side)) for side in ("xmin", "xmax", "ymin", "ymax")] == [6] * 4
    assert np.diag(edgems.effective_tensor(medium.kappa, rtol=1e-5)) == pytest.approx([3, 3])
    result = solve(path, "--kappa=1=3", "--kappa=2=3", *FLOW)
    assert result["effective_permeability"] == pytest.approx(3)
    assert "put on the sides" in result["summary"]


@pytest.mark.parametrize(
    "x",
    [
        shaken(lattice(EVEN, EVEN), 1e-4),
        shaken(lattice(5e6 + 600 * EVEN, 600 * EVEN), 1),
        shaken(lattice(np.arange(7), np.arange(7)), 0.01),
    ],
)
def test_a_side_that_is_truly_uneven_is_left_alone(tmp_path, x):
    medium = edgems.read(write(tmp_path / "a.msh", x), kappa={1: 1, 2: 1})
    assert set(medium.mesh.geometry.x[:, 0]) == set(x[..., 0].ravel())
    assert not len(medium.facets("xmin"))


@pytest.mark.parametrize("depth", [2.0**-24, 2.0**-34])
def test_a_thin_first_layer_keeps_its_resistance(tmp_path, solve, depth):
    path = write(tmp_path / "a.msh", lattice([0, depth, 0.5, 1], [0, 0.5, 1]))
    words = f"--kappa=1={depth}", "--kappa=2=1"
    assert solve(path, *words, *FLOW)["effective_permeability"] == pytest.approx(0.5, rel=1e-5)
    medium = edgems.read(path, kappa={1: depth, 2: 1})
    assert edgems.effective_tensor(medium.kappa)[0, 0] == pytest.approx(0.5, rel=1e-4)
    assert len(medium.facets("xmin")) == 2
    sealed = edgems.read(path, kappa={1: 0, 2: 1})
    assert not len(sealed.facets("xmin"))
    assert edgems.effective_tensor(sealed.kappa)[0, 0] == 0


def tensors_of_a_users_mesh():
    """A rounded cube with a thin skin at x = 0, whose κ is 1, then a barrier's, then 0."""
    domain, depth = box((4, 3, 3), "tetrahedron"), 2.0**-24
    x = domain.geometry.x
    x[np.isclose(x[:, 0], 0.25), 0] = depth
    x[(x[:, 0] > 0.9) & (x[:, 1] > 0.5), 0] -= 2.0**-24
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    skin, found = kappa.function_space.tabulate_dof_coordinates()[:, 0] < depth, []
    for value in (1e-4, depth, 0):
        kappa.x.array[:] = np.where(skin, value, 1)
        found.append(edgems.effective_tensor(kappa, rtol=1e-4)[0, 0])
    assert found == pytest.approx([1 / (1 + 1e4 * depth), 0.5, 0], rel=1e-5)
    return MPI.COMM_WORLD.size


@pytest.mark.brief
def test_a_users_own_mesh():
    tensors_of_a_users_mesh()


def test_a_users_own_mesh_on_three_ranks(run_on):
    assert run_on(3, tensors_of_a_users_mesh) == 3
