"""Corner-point grids: their meshes, their sides, and what is found on them."""

from itertools import product

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh

import edgems
from edgems import InputError
from edgems.compat import cell_nodes
from tests.decks import Grid, level, random_grid, upright
from tests.helpers import integrate
from tests.pictures import colours_by_panel

FLOW = "--source=0", "--dirichlet=imin=1", "--dirichlet=imax=0"
UNIFORM = {"PERMX": 100, "PERMY": 50, "PERMZ": 10}
SEEDS = [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 200))]


def signed_volumes(domain):
    x = domain.geometry.x[cell_nodes(domain)]
    return np.linalg.det(x[:, 1:] - x[:, :1]) / 6


def trilinear_volumes(grid):
    """By plain dolfinx, on hexahedra that share no node."""
    x = grid.corners().reshape(-1, 3)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "hexahedron", 1, shape=(3,)))
    domain = mesh.create_mesh(MPI.COMM_SELF, np.arange(len(x)).reshape(-1, 8), element, x)
    w = ufl.TestFunction(fem.functionspace(domain, ("DG", 0)))
    found = fem.assemble_vector(fem.form(w * ufl.dx(degree=3))).array
    return found[np.argsort(domain.topology.original_cell_index)].reshape(grid.shape)


def contacts(medium, shape):
    """The area of the facets between each two cells of the grid; and that of the outer ones."""
    topology = medium.mesh.topology
    topology.create_connectivity(2, 3)
    cells = topology.connectivity(2, 3)
    assert np.diff(cells.offsets).max() == 2
    nodes = mesh.entities_to_geometry(medium.mesh, 2, np.arange(cells.num_nodes, dtype=np.int32))
    a, b, c = medium.mesh.geometry.x[nodes].swapaxes(0, 1)
    areas, inner = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2, np.diff(cells.offsets) == 2
    owners = np.ravel_multi_index((medium.ijk - 1).T[::-1], shape)[cells.array]
    found, first = np.zeros((np.prod(shape),) * 2), cells.offsets[:-1][inner]
    np.add.at(found, (owners[first], owners[first + 1]), areas[inner])
    return (found + found.T).reshape(shape * 2), areas[~inner].sum()


@pytest.mark.parametrize("seed", SEEDS)
def test_cells_have_their_volumes_and_share_the_area_where_they_touch(deck, seed):
    grid = random_grid(seed)
    active = np.random.default_rng(seed).random(grid.shape) > 0.15
    medium = edgems.read(grid.write(deck, ACTNUM=active))
    volumes = signed_volumes(medium.mesh)
    assert volumes.min() > 0
    by_cell = np.zeros(grid.shape)
    np.add.at(by_cell, tuple((medium.ijk - 1).T[::-1]), volumes)
    assert by_cell == pytest.approx(trilinear_volumes(grid) * active, abs=5e-3)
    areas, t = contacts(medium, grid.shape)[0], (np.arange(2000) + 0.5) / 2000
    for axis, j, i in product((0, 1), *map(range, grid.shape[1:])):
        if (j + axis, i + 1 - axis) in np.ndindex(grid.shape[1:]):
            columns = (..., j, i), (..., j + axis, i + 1 - axis)
            low, high = (
                grid.depths[:, *column[1:]].take(end, 3 - axis) @ [1 - t, t]
                for column, end in zip(columns, (1, 0), strict=True)
            )
            shared = np.minimum(low[:, None, 1], high[:, 1]) - np.maximum(
                low[:, None, 0], high[:, 0]
            )
            width = np.abs(grid.coord[j + 1, i + 1, 0] - grid.coord[j, i, 0])[1 - axis]
            expected = width * shared.clip(0).mean(axis=2) * np.outer(*(active[c] for c in columns))
            assert areas[:, j, i][columns[1]] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_uniform_box_has_its_kappa_however_it_is_faulted(deck, seed):
    grid = random_grid(seed, box=True, lean=0.2 * (seed % 3 < 2))
    medium = edgems.read(
        grid.write(deck, **UNIFORM), cells=np.multiply(grid.shape[::-1], 1 + seed % 2)
    )
    x, y, z = *grid.coord[-1, -1, 0, :2], 5
    assert signed_volumes(medium.mesh).min() > 0
    assert signed_volumes(medium.mesh).sum() == pytest.approx(x * y * z, rel=1e-6)
    assert contacts(medium, grid.shape)[1] == pytest.approx(2 * (x * y + y * z + z * x), rel=1e-6)
    result = edgems.upscale(deck, boundary=("no-flow", "linear", "periodic")[seed % 3])
    assert result.effective_tensor == pytest.approx(np.diag([100, 50, 10]), rel=1e-4, abs=1e-3)
    assert pytest.approx(np.tile([100, 50, 10], (2, 1)), rel=1e-4) == np.array(result.bounds).T


@pytest.mark.parametrize("seed", SEEDS)
def test_films_leave_the_mesh_conforming_and_the_box_as_it_was(deck, seed):
    grid, random = random_grid(seed, box=True), np.random.default_rng(seed)
    multipliers = {f"MULT{axis}": random.choice([0.1, 1], grid.shape) for axis in "XYZ"}
    medium, (x, y) = edgems.read(grid.write(deck, **multipliers)), grid.coord[-1, -1, 0, :2]
    assert signed_volumes(medium.mesh).min() > 0
    assert signed_volumes(medium.mesh).sum() == pytest.approx(5 * x * y, rel=1e-6)
    assert contacts(medium, grid.shape)[1] == pytest.approx(2 * (x * y + 5 * (x + y)), rel=1e-6)


@pytest.mark.parametrize("boundary", ["no-flow", "linear", "periodic"])
def test_a_faulted_grid_that_is_also_a_finer_box(deck, boundary):
    random = np.random.default_rng(1)
    inner = np.sort(random.integers(0, 7, (6, 2)), axis=1)
    surfaces = np.pad(inner, ((0, 0), (1, 1)), constant_values=(0, 6)).astype(float)
    grid = upright([0, 2, 4, 6], [0, 2, 4], surfaces[..., None, None], np.arange(6).reshape(2, 3))
    kappa = random.lognormal(0, 1, grid.shape)
    layers = (np.arange(6)[:, None, None] >= inner).sum(axis=2).reshape(6, 2, 3)
    voxels = np.take_along_axis(kappa, layers, 0)
    true = edgems.upscale(voxels, size=(6, 4, 6), boundary=boundary, gap=0.01)
    ours = edgems.upscale(grid.write(deck, PERMX=kappa), boundary=boundary, gap=0.05)
    (low, high), (least, most) = np.transpose(ours.bounds), np.transpose(true.bounds)
    assert (low <= most).all() and (least <= high).all() and (high < 1.05 * low).all()
    assert ours.effective_tensor == pytest.approx(true.effective_tensor, rel=0.02, abs=0.01)


def test_tilted_layers_that_repeat_only_geometrically(deck):
    i, k = np.arange(5), np.arange(9)[:, None]
    beds = (k - i).clip(0, 4)
    # Each bed is split at a share that differs from side to side, so the sides' cells do too.
    surfaces = np.insert(
        1.0 * beds, range(1, 9), beds[:-1] + (0.2 + 0.1 * i) * np.diff(beds, axis=0), 0
    )
    kappa = np.tile([1, 1, 9, 9], 4)[:, None, None]
    upright(range(5), [0, 1, 2], surfaces[:, None]).write(deck, PERMX=kappa)
    normal = np.array([1, 0, 1]) / 2**0.5
    expected = 5 * np.eye(3) + (1.8 - 5) * np.outer(normal, normal)
    result = edgems.upscale(deck, boundary="periodic")
    assert result.effective_tensor == pytest.approx(expected, abs=1e-4)
    found = edgems.effective_tensor(edgems.read(deck).kappa, "periodic")
    assert found == pytest.approx(expected, abs=1e-4)


def moved(grid, how):
    coord, depths = grid.coord.copy(), grid.depths
    if how == "turned":
        coord[..., :2] = coord[..., :2] @ [[0.6, 0.8], [-0.8, 0.6]] + [5e5, 6e6]
    else:
        coord[..., "xyz".index(how)] *= -1
    return Grid(coord, -depths if how == "z" else depths)


@pytest.mark.parametrize("how", ["x", "y", "z", "turned"])
def test_a_grid_may_be_mirrored_or_turned(deck, how):
    grid = random_grid(3, lean=0.1)
    plain, other = (
        edgems.upscale(x.write(deck, **UNIFORM), refine=1) for x in (grid, moved(grid, how))
    )
    assert np.array(other.bounds) == pytest.approx(np.array(plain.bounds), rel=2e-3)
    assert signed_volumes(edgems.read(deck).mesh).min() > 0
    assert ("turned by -53.13°" in str(other)) == (how == "turned")


def test_a_dipping_slab_has_its_kappa_along_itself(deck, solve):
    """The drop is over the distance between the sides, and the ends add little to a long slab."""
    x = np.linspace(0, 400, 21)
    upright(x, [0, 30], 2000 + 0.2 * x + np.array([0.0, 1, 2])[:, None, None]).write(deck, PERMX=7)
    result = edgems.upscale(deck)
    assert result.effective_tensor.diagonal() == pytest.approx([7, 7, 7 * 1.04], rel=2e-3)
    assert result.wiener_bounds is None
    found = solve(deck, *FLOW, "--probe=200,15,2041", "--bound")
    assert found["effective_permeability"] == pytest.approx(7, rel=2e-3)
    assert found["probes"] == pytest.approx([0.5], abs=1e-3) and found["error_bound"] < 0.05
    assert edgems.effective_tensor(edgems.read(deck).kappa) == pytest.approx(result.nodal, rel=1e-5)


def test_tops_and_dz_are_steps_and_depthz_is_a_slope(deck):
    head = "DIMENS\n2 1 2 /\nDX\n4*10 /\nDY\n4*3 /\nDZ\n1 2 3 4 /\nPERMX\n4*1 /\n"
    deck.write_text(head + "TOPS\n100 102 /\n")
    medium = edgems.read(deck)
    areas = contacts(medium, (2, 1, 2))[0][:, 0, 0, :, 0, 1]
    assert areas == pytest.approx(np.array([[0, 0], [6, 0]])) and "level blocks" in str(medium)
    deck.write_text(head.replace("1 2 3 4", "1 1 3 3") + "DEPTHZ\n100 102 103 100 102 103 /\n")
    medium = edgems.read(deck)
    assert contacts(medium, (2, 1, 2))[0][:, 0, 0, :, 0, 1] == pytest.approx(np.diag([3, 9]))
    assert np.ptp(medium.mesh.geometry.x, axis=0) == pytest.approx([20, 3, 7])


def test_the_sides_are_those_of_the_indices(deck):
    """The step between the two columns belongs to no side."""
    surfaces = np.array([[0.0, 2, 2, 4], [1, 1, 3, 5]])[..., None, None]
    medium = edgems.read(upright([0, 2, 5], [0, 7], surfaces, np.array([[0, 1]])).write(deck))
    for name, area in {"imin": 28, "ymax": 20, "kmin": 35, "zmax": 35, "boundary": 180}.items():
        facets = medium.facets(name)
        tags = mesh.meshtags(medium.mesh, 2, facets, np.ones(len(facets), np.int32))
        assert integrate(1 * ufl.ds(1, domain=medium.mesh, subdomain_data=tags)) == pytest.approx(
            area
        )


def test_where_the_top_meets_the_bottom(deck, solve):
    upright(range(0, 50, 10), [0, 10], np.outer([0, 1], [0, 1, 1, 1, 1])[:, None]).write(
        deck, PERMX=3
    )
    result = edgems.upscale(deck, blocks=(4, 1, 1))
    assert result.effective_tensor[2, 2] == pytest.approx(3 * 0.75 * 0.875, rel=0.05)
    assert "the top meets the bottom at the cell (1, 1, 1)" in str(result)
    assert result.block_tensors[0, 0, :, 2, 2] == pytest.approx([3] * 4)
    assert result.block_bounds[0, 0, 0, 2].tolist() == [None, None]
    across = solve(deck, "--source=0", "--dirichlet=kmin=1", "--dirichlet=kmax=0")
    assert across["effective_permeability"] is None


def test_each_cell_knows_its_indices(deck, tmp_path, solve):
    for grid in random_grid(2), level([0, 1, 3, 4], [0, 1, 2], [5, 6, 8, 9]):
        grid.write(deck, PERMX=(kappa := 1.5 + np.arange(np.prod(grid.shape)).reshape(grid.shape)))
        for part in (
            {},
            {"crop": [(1, None), (0, 1)]},
            {"layer": 2},
            {"cells": np.multiply(grid.shape[::-1], 2)},
        ):
            medium = edgems.read(deck, **part)
            assert medium.kappa.x.array == pytest.approx(kappa[*(medium.ijk - 1).T[::-1]])
    random_grid(2).write(deck, PERMX=2 + np.arange(random_grid(2).shape[2]))
    solve(deck, *FLOW, "--output", tmp_path / "u.vtu", "--plot", tmp_path / "u.png")
    saved = pyvista.read(tmp_path / "u.vtu")
    assert saved["kappa"] == pytest.approx(saved["ijk"][:, 0] + 1)
    assert (colours_by_panel(tmp_path / "u.png", 2, 2)[:3] >= 2).all()


def test_the_flux_balances_and_the_bound_is_sharp_beside_slivers(deck):
    """In a uniform box, −Δu = 2 has the solution x (L − x)."""
    grid = random_grid(5, box=True, lean=0.2)
    medium, length = edgems.read(grid.write(deck)), grid.coord[0, -1, 0, 0]
    V, x = fem.functionspace(medium.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(medium.mesh)[0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ends = np.concatenate([medium.facets("xmin"), medium.facets("xmax")])
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 2, ends), V)
    problem = edgems.MultiscaleProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, 2 * v * ufl.dx, [bc]
    )
    error = ufl.grad(problem.solve() - x * (fem.Constant(medium.mesh, length) - x))
    true = (integrate(error**2 * ufl.dx) / problem.energy) ** 0.5
    assert true <= problem.error_bound() <= 2 * true
    assert integrate(abs(ufl.div(problem.flux()) - 2) * ufl.dx) < 1e-8 * length**3


def test_a_saved_mesh_has_the_same_bound(deck, tmp_path, solve):
    flow = "--source=0", "--dirichlet=xmin=1", "--dirichlet=xmax=0", "--bound"
    grid = random_grid(4, box=True, lean=0.2)
    grid.write(deck, PERMX=np.random.default_rng(0).lognormal(size=grid.shape), MULTX=0.5)
    first = solve(deck, *flow, "--output", tmp_path / "u.vtu")
    again = solve(tmp_path / "u.vtu", *flow)
    assert again["error_bound"] == pytest.approx(first["error_bound"], rel=0.01)
    assert "for the grid's own, give the deck" in str(edgems.upscale(tmp_path / "u.vtu"))


def found_on(path):
    results = [
        edgems.upscale(path, boundary=boundary, refine=1, blocks=blocks)
        for boundary, blocks in (("periodic", None), ("no-flow", 2))
    ]
    medium = edgems.read(path)
    owned = medium.facets("kmin") < medium.mesh.topology.index_map(2).size_local
    return (
        [x.bounds for x in results],
        results[1].block_tensors,
        MPI.COMM_WORLD.allreduce(owned.sum()),
    )


def test_three_ranks_agree_with_one(deck, run_on):
    grid, random = random_grid(4, box=True), np.random.default_rng(0)
    grid.write(
        deck, PERMX=random.lognormal(size=grid.shape), MULTX=random.choice([0.1, 1], grid.shape)
    )
    for theirs, ours in zip(run_on(3, found_on, deck), found_on(deck), strict=True):
        assert np.array(theirs) == pytest.approx(np.array(ours), rel=5e-3)


def spoilt(change):
    grid = upright([0, 1, 2], [0, 1], np.arange(3)[:, None, None] + [0, 0.1, 0.3])
    change(grid)
    return grid


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda g: np.put(g.depths[1, 0, 1], 7, 0.5),
            r"\(2, 1, 2\) is inside out, with its bottom",
        ),
        (
            lambda g: np.put(g.depths[1, 0, 0], 0, 0.5),
            r"\(1, 1, 2\) is partly inside the cell above",
        ),
        (lambda g: g.coord[:, 2, :, 0].fill(0.8), r"\(2, 1, 1\) is inside out, or has no width"),
        (lambda g: g.coord[:, 2, :, 0].fill(1.0), r"\(2, 1, 1\) is of no width"),
        (
            lambda g: np.put(g.depths, 3, np.nan),
            "ZCORN has 31 finite values, but the grid needs 32",
        ),
        (lambda g: g.depths.fill(0), "every cell is inactive, or has no thickness"),
    ],
)
def test_cells_that_are_inside_out_are_refused_with_their_place(deck, change, message):
    with pytest.raises(InputError, match=message):
        edgems.read(spoilt(change).write(deck))


def test_rounding_and_inactive_cells_do_no_harm(deck):
    grid = spoilt(
        lambda g: np.put(
            g.depths[1, 0, 0], range(4), np.add(g.depths[1, 0, 0, 0].ravel(), [1e-4, -1e-4, 0, 0])
        )
    )
    grid.depths[1, 0, 1] = grid.depths[1, 0, 1, ::-1]  # which leaves it no volume
    rough = edgems.upscale(grid.write(deck, ACTNUM=[[[1, 1]], [[1, 0]]]), refine=1, directions="y")
    assert rough.bounds[1] == pytest.approx([1, 1], rel=1e-3)
    assert len(edgems.read(deck).facets("boundary")) == 4 * 4 + 2 * 10  # fans, and upright faces


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            ["--size=1,1,1"],
            "is meshed as it lies, as it is no box or has barriers: leave --size out",
        ),
        (["--cells=3,1,2"], "give a multiple of each of 2 × 1 × 2"),
        (["--refine=1000"], "past the limit of 30,000,000"),
        (["--kappa=1=2"], "leave --kappa out"),
        (["--scheme=two-point"], "--scheme two-point needs a plain box"),
        (["--boundary=periodic"], "--boundary periodic needs a plain box"),
        (["--output=b.npz"], "write .grdecl or .csv"),
        (["--blocks=3", "--json"], "are more than the grid's 2 × 1 × 2 cells"),
    ],
)
def test_flags_that_it_cannot_honour(deck, refused, monkeypatch, flags, message):
    monkeypatch.chdir(deck.parent)
    assert message in refused(spoilt(lambda _: None).write(deck), *flags, command="upscale")


def test_leaning_pillars_cannot_repeat(deck):
    with pytest.raises(InputError, match="lean, so its top and its bottom do not match"):
        edgems.upscale(random_grid(0, box=True, lean=0.1).write(deck), boundary="periodic")


@pytest.mark.parametrize(
    ("name", "boundary", "opm"),
    [
        ("benchmark_tiny_grid.grdecl", "no-flow", [95.21, 87.45, 0.603]),
        ("PeriodicTilted.grdecl", "periodic", [473.0, 550.0, 254.1]),
    ],
)
def test_opms_own_grids(data, name, boundary, opm):
    result = edgems.upscale(data(name), boundary=boundary, refine=1)
    low, high = np.transpose(result.bounds)
    assert (0.99 * low < opm).all() and (opm < 1.01 * high).all() and (high < 1.1 * low).all()
    assert result.effective_tensor[0, 2] == pytest.approx(
        -144.9 * (boundary == "periodic"), rel=0.02
    )


def test_both_kinds_of_spe9s_deck(data, deck):
    thickness = np.array([20, 15, 26, 15, 16, 14, 8, 8, 18, 12, 19, 18, 20, 50, 100])
    tops = " ".join(map(str, np.tile(9000 + 52.094 * np.arange(24), 25)))
    blocks = f"DIMENS\n24 25 15 /\nDX\n9000*300 /\nDY\n9000*300 /\nTOPS\n{tops} /\nDZV\n"
    for geometry in (
        f"INCLUDE\n'{data('SPE9.GRDECL')}' /",
        blocks + " ".join(map(str, thickness)) + " /",
    ):
        deck.write_text(f"{geometry}\nINCLUDE\n'{data('PERMVALUES.DATA')}' /\n")
        volume = signed_volumes(edgems.read(deck).mesh).sum()
        assert volume == pytest.approx(7200 * 7500 * thickness.sum(), rel=1e-6)
