"""A coarse deck must keep the fine one's pore volume, flows and barriers."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import edgems
from demos.reservoir import write_deck
from edgems.io.corner_points.connections import connections
from edgems.io.formats import read
from edgems.io.request import Request
from tests.decks import level, random_grid, upright
from tests.test_barriers import LINES, along, in_series
from tests.test_corner_points import UNIFORM, trilinear_volumes


def keyword(path, name):
    return np.array(re.search(rf"^{name}\n([^/]*)", path.read_text(), re.M)[1].split(), float)


@pytest.mark.parametrize("seed", range(4))
def test_a_coarse_deck_keeps_the_pore_volume(deck, tmp_path, seed):
    grid, random, coarse = (
        random_grid(seed, lean=0.1),
        np.random.default_rng(seed),
        tmp_path / "c.inc",
    )
    poro, ntg, active = (
        random.uniform(0.1, 0.3, grid.shape),
        random.uniform(0.5, 1, grid.shape),
        random.random(grid.shape) > 0.2,
    )
    grid.write(deck, PORO=poro, NTG=ntg, ACTNUM=active)
    edgems.upscale(deck, blocks=(2, 1, 2), output=coarse, refine=1, scheme="nodal")
    written = grid._replace(
        coord=keyword(coarse, "COORD").reshape(2, 3, 2, 3),
        depths=keyword(coarse, "ZCORN").reshape(2, 2, 1, 2, 2, 2).transpose(0, 2, 4, 1, 3, 5),
    )
    pores = keyword(coarse, "PORO") * keyword(coarse, "ACTNUM") @ trilinear_volumes(written).ravel()
    assert pores == pytest.approx((poro * ntg * active * trilinear_volumes(grid)).sum(), rel=1e-9)
    assert edgems.read(coarse).ijk.max(axis=0).tolist() == [2, 1, 2]


def test_a_lens_that_misses_its_blocks_corners_keeps_its_pores(deck, tmp_path):
    grid = upright(
        [0, 1, 2], [0, 1], np.array([[0, 0, 0], [1, 0.5, 1], [1, 1.5, 1], [2, 2, 2]])[:, None]
    )
    edgems.upscale(grid.write(deck, PORO=0.25), blocks=(1, 1, 3), output=tmp_path / "c.inc")
    assert read(tmp_path / "c.inc", Request()).porosity.ravel() @ [1, 0.5, 1] == pytest.approx(0.5)


@pytest.mark.parametrize("cell", [(0, 0, 0), (1, 0, 2), (slice(None), 0, 3)])
def test_zeros_for_an_inactive_cell_do_not_reach_the_coarse_deck(deck, tmp_path, cell):
    grid, found = (
        upright(range(0, 50, 10), [0, 9], np.add.outer([1000, 1002, 1004], [[0], [1]])),
        [],
    )
    (active := np.ones(grid.shape))[cell] = 0
    for name in ("clean.inc", "zeros.inc"):
        edgems.upscale(
            grid.write(deck, ACTNUM=active, PORO=0.2),
            blocks=(2, 1, 1),
            output=tmp_path / name,
            refine=1,
        )
        found.append(
            np.concatenate([keyword(tmp_path / name, x) for x in ("ZCORN", "PERMX", "PORO")])
        )
        grid.depths[cell] = 0
    assert found[1] == pytest.approx(found[0], rel=1e-6)


@pytest.mark.parametrize("axis", range(3))
def test_a_block_with_a_dead_side_is_not_cut_off(deck, axis):
    grid = upright(*[range(0, 50, 10)] * 2, np.arange(5.0)[:, None, None] + 0.01 * np.arange(5))
    grid.write(deck, ACTNUM=along(axis, [0, 1, 1, 1]), **UNIFORM)
    result = edgems.upscale(deck, blocks=2, refine=1, directions="xyz"[axis])
    found = result.block_tensors[..., axis, axis].astype(float)
    assert found == pytest.approx(np.full((2, 2, 2), [100, 50, 10][axis]), rel=1e-3)
    assert "4 blocks had a side that does not conduct" in str(result)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("by_zeros", [False, True])
def test_nor_is_it_in_the_include_of_a_box(deck, tmp_path, axis, by_zeros):
    """The last block's rows are whole, broken in the middle, and a cell short."""
    active = np.ones((3, 1, 8))
    active[..., 7], active[1, 0, 5], active[2, 0, 6] = 0, 0, 0
    kappa, order = [2, 2, 2, 2, 1, 4, 4, 9] * np.ones((3, 1, 1)), np.roll(range(3), axis)
    lines, blocks = [range(9), [0, 1], [0, 1, 3, 6]], np.array([2, 1, 1])
    turned = [x.T.transpose(order).T for x in (active, kappa)]
    given = {"ACTNUM": turned[0]} if not by_zeros else {}
    level(*(lines[a] for a in order)).write(deck, PERMX=turned[0] * turned[1], **given)
    result = edgems.upscale(deck, blocks=blocks[order], output=(coarse := tmp_path / "c.inc"))
    assert result.block_tensors[..., axis, axis].ravel()[1] == 0
    assert keyword(coarse, f"PERM{'XYZ'[axis]}") == pytest.approx([2, (1 * 2 + 3 * 1.6) / 6])
    assert "in c.inc, 1 block had a side that does not conduct" in str(result)
    assert "in 1 block, a value is a two-point estimate" in coarse.read_text()


@pytest.mark.parametrize("dip", [0, 0.01])
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("layer", [1, 2])
def test_an_inactive_wall_on_a_blocks_side_still_seals(deck, tmp_path, dip, axis, layer):
    grid = upright(*[range(0, 50, 10)] * 2, np.arange(5.0)[:, None, None] + dip * np.arange(5))
    grid.write(deck, ACTNUM=along(axis, np.arange(4) != layer))
    edgems.upscale(deck, blocks=2, refine=1, output=tmp_path / "c.inc")
    again = edgems.upscale(tmp_path / "c.inc", refine=1).effective_tensor.diagonal()
    assert again == pytest.approx(0.75 * (np.arange(3) != axis), rel=5e-3)


@pytest.mark.parametrize("by", ["ACTNUM", "MULTX_"])
@pytest.mark.parametrize("layer", [0, 1])
def test_a_wall_of_half_the_height_behind_a_fault(deck, tmp_path, by, layer):
    """The throw is one layer, so the flow's only way leads into the top layer beyond the fault."""
    surfaces = np.array([[0, 1, 2], [1, 2, 3]])[..., None, None]
    wall = np.ones((2, 1, 4))
    wall[layer, 0, 2] = 0
    upright(range(0, 50, 10), [0, 10], surfaces, np.array([[0, 0, 1, 1]])).write(deck, **{by: wall})
    fine = edgems.upscale(deck, blocks=(2, 1, 2), output=tmp_path / "c.inc").effective_tensor
    again = edgems.upscale(tmp_path / "c.inc").effective_tensor
    for found in fine, again:
        assert found[0, 0] > 0.5 if layer else found[0, 0] < 1e-9


def test_a_wall_seals_a_fault_though_the_column_conducts_further_down(deck, tmp_path):
    active = np.ones((4, 1, 4))
    active[:3, 0, 2], active[2] = 0, 0
    surfaces = np.add.outer([0, 0.05], np.arange(5.0))[..., None, None]
    grid = upright(range(0, 50, 10), [0, 10], surfaces, np.array([[0, 0, 1, 1]]))
    grid.write(deck, ACTNUM=active, PERMX=along(2, [100, 100, 1, 1]))
    edgems.upscale(deck, blocks=(2, 1, 2), refine=1, output=tmp_path / "c.inc")
    assert edgems.upscale(tmp_path / "c.inc").effective_tensor[0, 0] == pytest.approx(0.25, rel=0.1)


@pytest.mark.parametrize("shale", [{"ACTNUM": [1, 1, 0, 1]}, {"MULTZ": [1, 0, 1, 1]}])
def test_a_fault_inside_a_block_leads_round_a_shale_between_two(deck, tmp_path, shale):
    """One or two pairs of cells join the blocks, each by a two-point link of κ A / L = 1."""
    surfaces = np.add.outer([0, 2], np.arange(5.0))[..., None, None]
    grid = upright(range(0, 70, 10), [0, 10], surfaces, np.array([[0, 0, 0, 1, 1, 1]]))
    grid.write(deck, **{name: along(2, x) for name, x in shale.items()})
    edgems.upscale(deck, blocks=(3, 1, 2), refine=1, output=(coarse := tmp_path / "c.inc"))
    halves = (1 / (keyword(coarse, "PERMZ")[1::3] * 200)).sum()
    links = 1 if "ACTNUM" in shale else 2
    assert keyword(coarse, "MULTZ")[1] / halves == pytest.approx(1 / (1 / links + halves), rel=0.02)
    assert edgems.upscale(coarse, refine=1).effective_tensor[0, 0] > 0.1


@pytest.mark.parametrize("seed", range(3))
def test_links_across_a_fault_add_up_to_the_area_that_cells_share(deck, seed):
    random = np.random.default_rng(seed)
    depths, active = np.cumsum(random.random((2, 7)), axis=1), random.random((6, 1, 2)) > 0.3
    grid = upright([0, 4, 10], [0, 5], depths[..., None, None], np.array([[0, 1]]))
    cells = read(grid.write(deck, PERMX=3, ACTNUM=active, MULTX=0.25), Request())
    shared = np.minimum.outer(*depths[:, 1:]) - np.maximum.outer(*depths[:, :-1])
    links = 3 * 5 * shared.clip(0) * np.outer(*active[:, 0].T) / 5
    low, high, axis, free, actual = connections(cells)
    found = np.zeros((6, 6))
    found[low[axis == 0] // 2, high[axis == 0] // 2] = free[axis == 0]
    assert found == pytest.approx(links)
    assert actual == pytest.approx(free * np.where(axis, 1, 0.25))


def fine_and_coarse(deck, blocks):
    """The diagonals of both decks' tensors, and the remarks."""
    fine = edgems.upscale(deck, blocks=blocks, refine=1, output=deck.with_name("c.inc"))
    coarse = edgems.upscale(deck.with_name("c.inc"), refine=1)
    return fine.effective_tensor.diagonal(), coarse.effective_tensor.diagonal(), str(fine)


def around(inside, multiplier):
    """The multipliers on the outline of a mask, as [j, i]."""
    edges = (np.diff(inside, axis=axis, append=inside.take([-1], axis)) for axis in (1, 0))
    return dict(zip(("MULTX", "MULTY"), (np.where(x, multiplier, 1) for x in edges), strict=True))


@pytest.mark.parametrize("wall", [0, 1e-3, "inactive"])
def test_a_barrier_that_runs_aslant_through_blocks(deck, wall):
    j, i = np.indices((12, 12))
    given = {"ACTNUM": (i - j // 2 - 3) // 2 != 0} if wall == "inactive" else {}
    given = given or around(i > 2 + j // 2, wall)
    level(range(0, 130, 10), range(0, 130, 10), [0, 2]).write(deck, **given)
    fine, coarse, _ = fine_and_coarse(deck, (3, 3, 1))
    assert coarse[0] == pytest.approx(fine[0], rel=0.1, abs=1e-12)
    assert (coarse[0] > 0.01) == (wall == 1e-3) and coarse[1] > 0.5 * fine[1]


def test_a_compartment_that_reaches_no_side_stays_apart(deck):
    j, i = np.indices((20, 20))
    level(range(21), range(21), [0, 1]).write(deck, **around(np.hypot(i - 9.5, j - 9.5) < 2.6, 0))
    edgems.upscale(deck, blocks=(5, 5, 1), refine=1, output=(coarse := deck.with_name("c.inc")))
    x, y = (keyword(coarse, name).reshape(5, 5) for name in ("MULTX", "MULTY"))
    assert not (x[2, 1:3].any() or y[1:3, 2].any())


def compartments_of(path):
    """The share of the rock in each, largest first."""
    grid = read(path, Request())
    low, high, _, _, actual = connections(grid)
    joined = sparse.coo_array((actual, (low, high)), (grid.conducts.size,) * 2).tocsr() > 0
    volumes = np.bincount(connected_components(joined)[1], (grid.volumes * grid.conducts).ravel())
    return np.sort(volumes[volumes > 0])[::-1] / volumes.sum()


@pytest.mark.parametrize("trace", ["diagonal", "aslant", "straight"])
@pytest.mark.parametrize("throw", [0, 1.5])
def test_a_sealing_fault_and_a_shale_make_four_compartments_inside_an_outline(deck, trace, throw):
    j, i = np.indices((18, 18))
    east = {"diagonal": i > j, "aslant": i > 4 + j // 2, "straight": i > 6}[trace]
    surfaces = np.add.outer([0, throw], np.arange(5.0))[..., None, None]
    seals = around(east, 0) | {"MULTZ": along(2, [1, 0, 1, 1])}
    grid = upright(*[range(0, 190, 10)] * 2, surfaces, 1 * east)
    grid.write(deck, ACTNUM=np.hypot(i - 8.5, j - 8.5) < 9, **seals)
    coarse = deck.with_name("c.inc")
    edgems.upscale(deck, blocks=(6, 6, 2), refine=1, scheme="nodal", output=coarse)
    assert compartments_of(coarse) == pytest.approx(compartments_of(deck), abs=0.05)
    assert len(compartments_of(deck)) == 4


@pytest.mark.parametrize("place", [4, 5, 6])
def test_a_barrier_inside_a_block_moves_to_its_nearer_face(deck, place):
    multipliers = np.where(np.arange(12) == place, 1e-3, 1)
    level(range(13), [0, 1], [0, 1]).write(deck, PERMX=7, MULTX=multipliers)
    edgems.upscale(deck, blocks=(3, 1, 1), refine=1, output=(coarse := deck.with_name("c.inc")))
    assert keyword(coarse, "PERMX") == pytest.approx([7] * 3, rel=1e-3)
    expected = np.where(np.arange(3) == (place > 4), 4 / (4 + 999), 1)
    assert keyword(coarse, "MULTX") == pytest.approx(expected, rel=2e-3)


def test_the_user_hears_of_rock_that_is_cut_off(deck):
    """The seal is nearest to the grid's side, so it stays in the first block."""
    level(range(9), [0, 1], [0, 1]).write(deck, MULTX=np.arange(8) > 0)
    result = edgems.upscale(deck, blocks=(2, 1, 1), refine=1, output=deck.with_name("c.inc"))
    assert "50 % of the rock is cut off from the rest of its compartment" in str(result)


def test_faces_far_from_a_barrier_get_no_multiplier(deck):
    kappa = np.random.default_rng(0).lognormal(0, 3, (4, 8, 8))
    kappa[0, 0, 0] = 0
    level(range(9), range(9), range(5)).write(deck, PERMX=kappa)
    coarse = deck.with_name("c.inc")
    edgems.upscale(deck, blocks=(4, 4, 2), boundary="linear", output=coarse)
    assert (read(coarse, Request()).multipliers[..., 2:, :] == 1).all()


def test_a_slight_throw_does_not_claim_the_flow_between_layers(deck):
    found = []
    for throw in 1e-6, 0.01:
        surfaces = np.add.outer([0, throw], [0, 5, 10])[..., None, None]
        grid = upright(range(0, 50, 10), [0, 10], surfaces, np.array([[0, 0, 1, 1]]))
        grid.write(deck, PERMX=np.repeat([[[100, 1]], [[1, 100]]], 2, axis=2), MULTY=0.5)
        found.append(edgems.upscale(deck, blocks=(1, 1, 2), refine=1).block_tensors[..., 0, 0])
    assert np.array(found) == pytest.approx(200 / 101, rel=0.01)


def test_compartments_that_run_side_by_side_are_not_cut(deck):
    """A sealing shale swings from high in the blocks to low in them, and back."""
    surfaces = np.array([[0] * 7, [1, 1, 3, 3, 3, 1, 1], [4] * 7])[:, None]
    upright(range(0, 700, 100), [0, 10], surfaces).write(deck, MULTZ=0)
    fine, coarse, _ = fine_and_coarse(deck, (6, 1, 1))
    assert coarse[0] == pytest.approx(fine[0], rel=0.2) and fine[0] > 0.5


@pytest.mark.parametrize("throw", [1, 2, 3])
def test_a_fault_inside_a_block_leads_into_other_layers_of_blocks(deck, throw):
    surfaces = np.add.outer([0, throw], np.arange(5.0))[..., None, None]
    upright(range(0, 130, 10), [0, 10], surfaces, 1 * (np.arange(12) > 5)[None]).write(deck)
    fine, coarse, text = fine_and_coarse(deck, (3, 1, 2))
    assert coarse[0] == pytest.approx(fine[0], rel=0.2) and fine[0] > 0.7
    assert throw == 1 or "in 2 blocks a fault leads flow into other layers" in text


def test_the_user_hears_of_a_coarse_deck_whose_flow_is_far_off(deck):
    """Two cells conduct, and each becomes a block that is four times as long."""
    level(range(9), [0, 1], [0, 1]).write(deck, ACTNUM=np.isin(range(8), [3, 4]))
    result = edgems.upscale(deck, blocks=(2, 1, 1), output=(coarse := deck.with_name("c.inc")))
    for text in str(result), coarse.read_text():
        assert "over that of the fine grid, is 0.25 along i" in " ".join(text.split())


def test_a_coarse_cell_passes_the_flow_of_its_block(deck, tmp_path):
    """The block bulges along y, so its corners enclose two thirds of it."""
    upright([0, 10], [0, 5, 10], np.array([[0, 0, 0], [1, 2, 1]])[..., None]).write(deck, PERMX=4)
    result = edgems.upscale(deck, blocks=1, output=tmp_path / "c.inc")
    assert keyword(tmp_path / "c.inc", "PERMX") == pytest.approx([6])
    assert result.block_bounds[0, 0, 0, 0] == pytest.approx([6, 6])


def test_the_coarse_deck_of_a_box_whose_z_falls(deck, tmp_path):
    level(*LINES[:2], [100, 99, 96]).write(deck, MULTX=0.5)
    edgems.upscale(deck, blocks=1, refine=1, output=tmp_path / "c.inc")
    assert keyword(tmp_path / "c.inc", "ZCORN").tolist() == [100] * 4 + [96] * 4


def test_a_short_cut_across_a_fault_does_not_raise_a_blocks_kz(deck):
    surfaces = np.array([[0, 1, 2], [1.9, 2.9, 3.9]])[..., None, None]
    upright([0, 10, 20], [0, 10], surfaces, np.array([[0, 1]])).write(deck, **UNIFORM)
    assert edgems.upscale(deck, blocks=1, refine=1).block_tensors[0, 0, 0, 2, 2] == pytest.approx(
        10
    )


def test_the_coarse_deck_of_a_box_has_its_porosity(deck, tmp_path):
    level(*LINES).write(deck, PORO=[0.1, 0.2, 0.3], ACTNUM=along(2, [0, 1, 1]))
    edgems.upscale(deck, blocks=(2, 1, 2), output=(coarse := tmp_path / "c.inc"))
    assert keyword(coarse, "ACTNUM").tolist() == [0, 0, 1, 1]
    assert keyword(coarse, "PORO") == pytest.approx([0, 0, 0.1, 0.24])


def test_the_blocks_of_dipping_layers_have_kappa_along_the_layers(deck):
    x = np.linspace(0, 1200, 5)
    upright(x, x[:3], 0.17 * x + np.arange(0.0, 50, 10)[:, None, None]).write(
        deck, **UNIFORM | {"PERMZ": 1}
    )
    result = edgems.upscale(deck, blocks=2)
    assert result.effective_tensor[0, 0] < 35 and "A simulator turns κ with the layers" in str(
        result
    )
    found = result.block_tensors.diagonal(0, 3, 4).reshape(-1, 3)
    assert found == pytest.approx(np.tile([100, 50, 1.029], (8, 1)), rel=0.01)


@pytest.mark.parametrize("axis", range(3))
def test_barriers_between_blocks_are_kept(deck, tmp_path, axis):
    lines, kappa, multipliers = [[0, 10, 30, 40, 70]] * 3, [3, 9, 1, 5], [0.5, 0.02, 0.1, 1]
    level(*lines).write(
        deck, PERMX=along(axis, kappa), **{f"MULT{'XYZ'[axis]}": along(axis, multipliers)}
    )
    edgems.upscale(deck, blocks=2, output=tmp_path / "c.inc", refine=1)
    again = edgems.upscale(tmp_path / "c.inc", refine=1, directions="xyz"[axis])
    expected = in_series(np.diff(lines[0]), kappa, multipliers[:3])
    assert again.effective_tensor[axis, axis] == pytest.approx(expected, rel=2e-3)


RUN = """RUNSPEC|DIMENS|{nx} {ny} {nz} /|OIL|WATER|METRIC|WELLDIMS|99 {nz} 1 99 /|FAULTDIM|9 /
FMTOUT|UNIFOUT|GRID|INIT|INCLUDE|'{grid}' /|PROPS|PVTW|200 1 1e-6 1 0 /|PVCDO|200 1 1e-6 1 0 /
ROCK|200 1e-7 /|DENSITY|1000 1000 1 /|SWOF|0 0 1 0|1 1 0 0 /|SOLUTION|EQUIL|2000 200 3000 0 /
SUMMARY|FWIR|SCHEDULE|WELSPECS|{wells}/|COMPDAT|'*' 2* 1 {nz} OPEN 1* 1e4 /|/
WCONINJE|'I*' WATER OPEN BHP 2* 210 /|/|WCONPROD|'P*' OPEN BHP 5* 190 /|/|TSTEP|1 1 /|END
""".replace("|", "\n")


def by_flow(grid, shape):
    """The pore volume, and the rate between two rows of wells times their distance, by OPM Flow."""
    nx, ny, nz = shape
    wells = "".join(
        f"I{j} G 1 {j} 2000 WATER /\nP{j} G {nx} {j} 2000 OIL /\n" for j in range(1, ny + 1)
    )
    grid.write_text(grid.read_text().removeprefix("GRID\n"))
    (path := grid.with_suffix(".DATA")).write_text(
        RUN.format(nx=nx, ny=ny, nz=nz, wells=wells, grid=grid.name)
    )
    subprocess.run(["flow", path.name], cwd=path.parent, check=True, capture_output=True)
    found = {}
    for suffix, name in (".FINIT", "PORV"), (".FUNSMRY", "PARAMS"):
        text = path.with_name(path.stem.upper() + suffix).read_text()
        found[name] = np.array(re.findall(rf"'{name} *'.*\n([^']*)", text)[-1].split(), float)
    return found["PORV"].sum(), found["PARAMS"][-1] * (1 - 1 / nx)


@pytest.mark.skipif(
    not shutil.which("flow"), reason="needs OPM Flow: Debian's libopm-simulators-bin"
)
def test_opm_flow_runs_the_coarse_model(deck, tmp_path):
    write_deck(deck, (16, 12, 6))
    edgems.upscale(deck, blocks=(8, 6, 3), output=tmp_path / "c.inc", refine=1)
    (pores, rate), (coarse_pores, coarse_rate) = (
        by_flow(deck, (16, 12, 6)),
        by_flow(tmp_path / "c.inc", (8, 6, 3)),
    )
    assert coarse_pores == pytest.approx(pores, rel=1e-4)
    assert coarse_rate == pytest.approx(rate, rel=0.2) and rate > 0
