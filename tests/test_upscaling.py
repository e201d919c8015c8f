"""Effective tensors, against closed forms and plain dolfinx."""

import json
from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import edgems
from edgems import InputError
from edgems.io.formats import read
from edgems.io.request import Request
from edgems.operator.graph import GraphAssembler
from edgems.upscaling.voxels import solving
from tests.helpers import CELLS, Setup, box, direct, distort, generate, integrate, rough
from tests.ranks import mpiexec

BOUNDARIES = "no-flow", "linear"


@pytest.fixture
def upscale(tmp_path, solve):
    def run(values, *words):
        np.save(tmp_path / "k.npy", values)
        return solve(tmp_path / "k.npy", "--refine=1", *words, command="upscale")

    return run


def plain(kappa, boundary):
    """On a mesh that fills a box from the origin."""
    domain, flows = kappa.function_space.mesh, []
    V, dim = fem.functionspace(domain, ("Lagrange", 1)), domain.geometry.dim
    kappa = ufl.diag(kappa) if len(kappa.ufl_shape) == 1 else kappa
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()[:, :dim]
    ends = np.isclose(x, 0) | np.isclose(x, x.max(axis=0))
    a, L = (
        ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx,
        fem.Constant(domain, 0.0) * v * ufl.dx,
    )
    for axis in range(dim):
        data, held = fem.Function(V), ends.any(axis=1) if boundary == "linear" else ends[:, axis]
        data.x.array[:] = x[:, axis]
        bc = fem.dirichletbc(data, np.flatnonzero(held).astype(np.int32))
        flows.append(direct(Setup(a, L, [bc], kappa, V)))
    mean = np.array(
        [[integrate((kappa * ufl.grad(u))[i] * ufl.dx) for u in flows] for i in range(dim)]
    )
    return (mean if boundary == "linear" else np.diag(mean.diagonal())) / x.max(axis=0).prod()


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("cell", "rank"), list(zip(CELLS, (2, 0, 0, 1), strict=True)))
def test_the_mean_flow_of_plain_dolfinx(cell, rank, boundary):
    dim = 2 if cell in CELLS[:2] else 3
    domain = box(150 if dim == 2 else 14, cell)
    domain = distort(domain) if cell == "triangle" else domain
    domain.geometry.x[:, 0] *= 2
    values = rough(dim, 1e4)
    shapes = 1, np.arange(1.0, dim + 1), np.array([[2, 0.7], [0.7, 1]])
    kappa = edgems.sample(np.multiply.outer(values, shapes[rank]), domain)
    truth, rough_ = plain(kappa, boundary), edgems.effective_tensor(kappa, boundary, rtol=0.03)
    assert np.allclose(
        edgems.effective_tensor(kappa, boundary, rtol=1e-6), truth, 0, 1e-9 * truth.max()
    )
    error = (rough_.diagonal() / truth.diagonal() - 1).max()
    assert rough_.estimate <= 0.03**2
    assert 0.5 * error - 1e-11 < rough_.estimate < 10 * error + 1e-11


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_laminate_meets_both_of_wieners_bounds(upscale, axis):
    layers = np.array([1.5, 1e6, 0.01, 30, 7, 2e3])
    values = np.moveaxis(np.broadcast_to(layers, (5, 4, 6)), 2, 2 - axis)
    result = upscale(values, "--size=3,1,20", "--rtol=1e-6")
    bounds = 1 / np.mean(1 / layers), layers.mean()
    expected = np.diag([bounds[other != axis] for other in range(3)])
    assert np.allclose(result["effective_tensor"], expected, 1e-9, 0)
    assert np.allclose(result["wiener_bounds"], [bounds] * 3)
    assert "porosity" not in result


def test_a_tilted_laminate():
    """Linear data disturb a layer along the boundary, whose share falls as the period does."""
    tensors = []
    for periods in (16, 32):
        domain = box(2 * periods * 4, "triangle")  # its diagonals lie along the layers
        kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
        kappa.interpolate(lambda x, n=periods: np.where((x[0] - x[1]) * n % 1 < 0.5, 1.0, 9.0))
        tensors.append(edgems.effective_tensor(kappa, "linear"))
    along, across = 5, 1.8
    exact = np.array([[along + across, along - across], [along - across, along + across]]) / 2
    assert np.allclose(tensors[1], exact, rtol=0.02)
    assert np.allclose(2 * tensors[1] - tensors[0], exact, rtol=1e-3)


def test_kellers_duality():
    """K_xx(κ) K_yy(1/κ) = 1. Both are too large by the mesh's error, which falls as h²."""
    excess = []
    for n in (48, 96):
        kappa = fem.Function(fem.functionspace(box(n), ("DG", 0)))
        x, y, _ = kappa.function_space.tabulate_dof_coordinates().T
        kappa.x.array[:] = np.exp(2 * np.sin(7 * x + 3 * y**2) * np.cos(5 * y - x))
        first = edgems.effective_tensor(kappa, rtol=1e-5)
        kappa.x.array[:] = 1 / kappa.x.array
        excess.append(first.diagonal() * edgems.effective_tensor(kappa).diagonal()[::-1] - 1)
    assert (excess[1] > 0).all() and (excess[1] < 1e-3).all()
    assert excess[0] / excess[1] == pytest.approx([4, 4], rel=0.05)


@pytest.mark.parametrize("inside", [0.0, 4.0])
def test_maxwells_dilute_sphere(upscale, inside):
    """On an eighth of the cell, whose planes of symmetry are sealed or level."""
    sphere = ((np.indices((32,) * 3) + 0.5) ** 2).sum(axis=0) < 13**2
    share, beta = sphere.mean(), (inside - 1) / (inside + 2)
    result = upscale(1.0 * sphere, "--kappa=0=1", f"--kappa=1={inside}")
    maxwell = 3 * share * beta / (1 - share * beta)
    assert np.diagonal(result["effective_tensor"]) - 1 == pytest.approx([maxwell] * 3, rel=0.05)


def test_straight_channels_have_tortuosity_1(upscale):
    image = np.zeros((8, 10, 12), np.uint8)
    image[1:3, 1:4, :] = image[5, :, 2:4] = 255  # along x, and along y
    image[4:7, 6:8, 7:9] = image[7, 9, 5:] = 255  # a closed pore, and a dead end on three sides
    result = upscale(image, "--kappa=255=2.5", "--kappa=0=0")
    connected = [6 / 80, 2 / 96, 0]
    assert result["porosity"] == pytest.approx((image > 0).mean())
    assert result["connected_porosity"] == pytest.approx(connected)
    assert result["tortuosity"] == [pytest.approx(1), pytest.approx(1), None]
    assert np.allclose(result["effective_tensor"], 2.5 * np.diag(connected), 1e-9, 0)
    assert "no path joins zmin and zmax" in result["summary"]


def test_a_label_images_voxels_are_cubes(tmp_path, upscale):
    image = np.random.default_rng(0).choice(np.uint8([1, 1, 2]), (2, 4, 6))
    labels, kappa = ("--kappa=1=1", "--kappa=2=50"), np.where(image == 1, 1.0, 50.0)
    for size, values, words, said in (
        (np.array([6, 4, 2]), image, labels, "the cells are cubes"),
        (1.0, image, (*labels, "--size=1,1,1"), ""),
        (np.array([6, 4, 2]), kappa, (), "the cells are cubes"),
    ):
        truth = plain(edgems.sample(kappa, box((6, 4, 2), "hexahedron", size)), "no-flow")
        result = upscale(values, *words)
        assert np.allclose(result["nodal"], truth, 1e-5) and said in result["summary"]
    np.save(tmp_path / "k.npy", image)
    medium = edgems.read(tmp_path / "k.npy", kappa={1: 1, 2: 50})
    assert np.allclose(medium.mesh.geometry.x.max(axis=0), np.array([6, 4, 2]) / 6)


def test_tortuosity_is_that_of_the_parts_that_cross(upscale):
    """With linear data, a pore that opens on one side conducts too."""
    values = np.zeros((7, 9))
    values[1] = values[4:, 2:7] = 1.5
    result = upscale(values, "--size=9,7", "--boundary=linear")
    assert result["tortuosity"] == [pytest.approx(1), None]
    assert result["effective_tensor"][0][0] > 1.5 * 1.5 / 7
    values[1, 4], values[2, 3:6] = 0, 1.5  # a detour
    sealed, linear = (upscale(values, "--size=9,7", f"--boundary={b}") for b in BOUNDARIES)
    assert linear["nodal_tortuosity"][0] == pytest.approx(sealed["nodal_tortuosity"][0], 1e-5)
    assert sealed["tortuosity"][0] == pytest.approx(
        1.5 * 11 / 63 / sealed["effective_tensor"][0][0]
    )


@pytest.mark.parametrize(
    ("words", "dz", "top", "permz"),
    [
        (["--layer=2"], [5], 1003, [3.5, 3.5]),
        (["--crop=:,:,0:1", "--cells=4,2"], [3], 1000, [1.75, 1.75]),
        ([], [8], 1000, None),
    ],
)
def test_blocks_keep_a_decks_depth_thickness_and_permz(tmp_path, solve, words, dz, top, permz):
    (tmp_path / "a.DATA").write_text(
        "DIMENS\n2 2 2 /\nDXV\n2*10 /\nDYV\n2*20 /\nDZV\n3 5 /\nTOPS\n4*1000 /\n"
        "PERMX\n8*100 /\nPERMY\n8*300 /\nPERMZ\n2*1 2*2.5 2*2 2*5 /\n"
    )
    for name in ("k.inc", "k.npz"):
        flags = *words, "--blocks=2,1,1", "--output", tmp_path / name
        solve(tmp_path / "a.DATA", *flags, command="upscale")
        back = read(tmp_path / name, Request())
        assert back.widths[2].tolist() == dz and np.allclose(back.arrays[1], 300)
        assert permz is None or np.allclose(back.arrays[2], permz)
    assert f"TOPS\n2*{top} /" in (tmp_path / "k.inc").read_text()


def test_one_block_is_the_box_and_is_solved_once(tmp_path, upscale, monkeypatch):
    calls, solve = [], solving.conduct
    monkeypatch.setattr(solving, "conduct", lambda *given: calls.append(1) or solve(*given))
    result = upscale([[1.5, 4.5], [1.5, 4.5]], "--output", tmp_path / "one.npz")
    assert result["block_tensors"] == [[result["effective_tensor"]]]
    assert len(calls) == 1
    saved = np.load(tmp_path / "one.npz")
    assert [saved[f"perm{axis}"].item() for axis in "xyz"] == pytest.approx([2.25, 3, 3])


@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6), dim=st.sampled_from([2, 3]), boundary=st.sampled_from(BOUNDARIES)
)
def test_pores_by_every_route(tmp_path, upscale, solve, seed, dim, boundary):
    shape = (9, 12) if dim == 2 else (5, 7, 6)
    values = np.random.default_rng(seed).choice([0, 0, 1.5, 40, 40][: 7 - dim], shape)
    result = upscale(values, "--boundary", boundary, "--rtol=1e-7")
    tensor = np.array(result["nodal"])
    whole = box(shape[::-1], CELLS[2 * dim - 3], np.divide(shape[::-1], max(shape)))
    for kappa in (edgems.read(tmp_path / "k.npy").kappa, edgems.sample(values, whole)):
        assert np.allclose(edgems.effective_tensor(kappa, boundary, rtol=1e-7), tensor, atol=1e-9)
    assert (tensor.diagonal() <= values.mean() + 1e-9).all()
    sides = "--source=0", "--dirichlet=ymin=1", "--dirichlet=ymax=0", "--rtol=1e-9"
    sealed = solve(tmp_path / "k.npy", *sides)["effective_permeability"]
    assert tensor[1, 1] > sealed - 1e-8 and (boundary == "linear" or tensor[1, 1] < sealed + 1e-8)


def test_the_directions_share_their_assembly(monkeypatch):
    changed, assemble = [], GraphAssembler.assemble

    def spy(self, cells, leak):
        changed.append(cells.sum())
        return assemble(self, cells, leak)

    monkeypatch.setattr(GraphAssembler, "assemble", spy)
    edgems.effective_tensor(edgems.sample(rough(3), box(10, "hexahedron")))
    assert changed == [1000, 0, 0]


@pytest.mark.parametrize(
    ("shape", "blocks", "boundary", "name"),
    [
        ((9, 14), (3, 2), "no-flow", "perm.inc"),
        ((4, 6, 7), (2, 3, 4), "linear", "perm.npz"),
        ((4, 6, 7), (1, 1, 2), "no-flow", "perm.npz"),
        ((150, 560), (2, 1), "no-flow", "perm.grdecl"),
    ],
)
def test_each_block_is_as_if_it_were_alone(tmp_path, solve, shape, blocks, boundary, name):
    rng, dim = np.random.default_rng(1), len(shape)
    widths = [rng.uniform(1, 3, n) for n in shape[::-1]]
    values = 1e3 ** rng.uniform(size=(dim, *shape)) * (rng.uniform(size=shape) > 0.1)
    values[..., : shape[-1] // 2] *= 1e-9
    if blocks[0] > 2:
        values[..., :4, :4] = 0
    arrays = zip(
        ["kx", "ky", "kz"][:dim] + ["dxv", "dyv", "dzv"][:dim], [*values, *widths], strict=True
    )
    np.savez(source := tmp_path / "fine.npz", **dict(arrays))
    words = (
        f"--blocks={','.join(map(str, blocks))}",
        f"--boundary={boundary}",
        "--scheme=nodal",
        "--output",
        tmp_path / name,
    )
    result = solve(source, *words, command="upscale")
    tensors = np.array(result["block_tensors"])
    assert tensors.shape == (*blocks[::-1], dim, dim) and result["block_estimate"] <= 1e-6
    ends = [np.arange(k + 1) * n // k for k, n in zip(blocks, shape[::-1], strict=True)]
    for index in list(np.ndindex(blocks))[:: 1 + np.prod(blocks) // 8]:
        crop, alone = [some[i : i + 2] for some, i in zip(ends, index, strict=True)], np.zeros(1)
        size = [w[slice(*pair)].sum() for w, pair in zip(widths, crop, strict=True)]
        if values[0][tuple(slice(*pair) for pair in crop[::-1])].any():
            alone = edgems.effective_tensor(
                edgems.read(source, crop=crop, size=size).kappa, boundary, rtol=1e-6
            )
        assert np.allclose(tensors[index[::-1]], alone, 2e-6, 2e-6 * alone.max())
    back = edgems.read(tmp_path / name)
    assert np.allclose(back.mesh.geometry.x.max(axis=0)[:dim], list(map(sum, widths)))
    centres = back.kappa.function_space.tabulate_dof_coordinates().T
    index = [
        np.searchsorted(np.cumsum(w)[e[1:] - 1], x)
        for w, e, x in zip(widths, ends, centres, strict=False)
    ]
    expected = tensors[tuple(index[::-1])].diagonal(0, 1, 2)
    assert np.allclose(
        back.kappa.x.array.reshape(-1, dim),
        expected,
        1e-10,
        2e-9 * expected.max(axis=1, keepdims=True),
    )


def test_a_mesh_with_holes_and_one_that_is_no_box(tmp_path, solve, refused):
    path = generate("perforated_plate", tmp_path / "a.msh", 2, 0.1)
    words = path, "--kappa=plate=1", "--kappa=strip=20"
    sides = "--source=0", "--dirichlet=xmin=1", "--dirichlet=xmax=0", "--rtol=1e-9"
    tensor = solve(*words, command="upscale")["nodal"]
    assert tensor[0][0] == pytest.approx(solve(*words, *sides)["effective_permeability"])
    assert "are for grids" in refused(*words, "--blocks=2", "--json", command="upscale")
    turned = box(4, "triangle")
    turned.geometry.x[:, :2] = turned.geometry.x[:, :2] @ [[0.8, 0.6], [-0.6, 0.8]]
    with pytest.raises(InputError, match="no facet on xmin"):
        edgems.effective_tensor(edgems.sample([[1]], turned))


def test_refusals(refused):
    command = partial(refused, "periodic", "--cells=8", command="upscale")
    assert "would be lost" in command("--blocks=2")
    assert "more than the grid's 8 × 8 cells" in command("--blocks=9,2", "--json")
    assert "the grid is 2-D" in command("--blocks=2,2,2", "--json")
    assert "must end in .inc" in command("--output=k.xdmf")
    assert "between 0 and 1" in command("--rtol=2")
    square = box(4)
    for kappa, boundary, message in (
        (np.ones((2, 2)), "linear", "must be a Function"),
        (edgems.sample([[1]], square), "mixed", "unknown boundary"),
        (edgems.sample([[0]], square), "linear", "zero everywhere"),
        (edgems.sample([[1, -1]], square), "linear", "κ is negative"),
        (edgems.sample([[1, np.nan]], square), "linear", "NaN"),
        (edgems.sample([[[[1, 0.5], [0, 1]]]], square), "linear", "symmetric"),
    ):
        with pytest.raises(InputError, match=message):
            edgems.effective_tensor(kappa, boundary)


def tensors(folder):
    """What must not depend on the ranks."""
    pores = edgems.gallery.pores_3d(20, porosity=0.4)
    rock = edgems.read(f"{folder}/a.msh", kappa={"rock": 1, "fractures": 0})
    fields = [
        edgems.read("pores_3d", cells=24).kappa,
        edgems.sample(
            pores[3] + (rough(2, cells=20) > 30), box(20, ghost_mode=mesh.GhostMode.shared_facet)
        ),
        edgems.sample(rough(2), box(150)),
        rock.kappa,
    ]
    ds = ufl.Measure("ds", rock.mesh, subdomain_data=rock.facet_tags)
    found = [edgems.effective_tensor(k, b, rtol=1e-6).tolist() for k in fields for b in BOUNDARIES]
    return [
        *found,
        [integrate((1 + ufl.SpatialCoordinate(rock.mesh)[0]) * ds(t)) for t in range(1, 6)],
    ]


def test_three_ranks_agree_with_one(run_on, tmp_path, solve):
    generate("fractured_rock", tmp_path / "a.msh", 2, 0.1)
    for theirs, ours in zip(run_on(3, tensors, tmp_path), tensors(tmp_path), strict=True):
        assert np.allclose(theirs, ours, 1e-9, 1e-10 * np.max(ours)) and np.any(ours)
    words = "pores_3d", "--cells=16", "--blocks=2,1,2", "--refine=1", "--output", tmp_path / "k.inc"
    done = mpiexec(2, "-m", "edgems", "upscale", *words, "--json")
    theirs, ours = json.loads(done.stdout), solve(*words, command="upscale")
    for key in ("effective_tensor", "block_tensors", "connected_porosity", "wiener_bounds"):
        assert np.allclose(theirs[key], ours[key], 1e-5, 1e-12)


def test_a_files_box_follows_its_mesh_into_other_units(tmp_path):
    np.save(tmp_path / "k.npy", [[0.0] * 3, [2.5] * 3, [2.5] * 3, [2.5] * 3])
    medium = edgems.read(tmp_path / "k.npy", size=(3, 4))
    medium.mesh.geometry.x[:, :2] = 0.3048 * medium.mesh.geometry.x[:, :2] + 0.1
    assert edgems.effective_tensor(medium.kappa).diagonal() == pytest.approx([0.75 * 2.5, 0])
