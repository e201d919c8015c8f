"""The value that upscaling hands over, the refinement behind it, and zeros that seal."""

import csv
import json

import numpy as np
import pytest
from PIL import Image
from scipy.linalg import sqrtm

import edgems
from edgems import InputError, gallery
from edgems.upscaling.voxels import refining
from tests.ranks import mpiexec

PORES = {1: 1, 0: 0}


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr(refining, "_DEFAULT", refining.Budget(2**12, 2**11, 2**14))


def lognormal(shape, sigma=1.5, seed=0):
    return np.exp(sigma * np.random.default_rng(seed).normal(size=shape))


def deck(path, kx, kz, widths):
    words = [f"DIMENS\n{' '.join(map(str, kx.shape[::-1]))} /"]
    words += [f"D{axis}\n{kx.size}*{width} /" for axis, width in zip("XYZ", widths, strict=True)]
    for name, values in ("PERMX", kx), ("PERMY", kx), ("PERMZ", kz):
        words.append("\n".join([name, *map(str, values.ravel()), "/"]))
    path.write_text("\n".join(words))
    return path


def test_a_checkerboard_gets_its_exact_value_in_every_file(tmp_path, small_budget):
    board = np.where(np.indices((8, 8)).sum(axis=0) % 2, 1000.0, 0.1)
    result = edgems.upscale(board, blocks=2, output=tmp_path / "k.npz")
    assert result.effective_tensor[0, 0] == pytest.approx(10, 0.02)
    assert result.nodal[0, 0] > 300 and result.two_point[0] < 0.3
    assert np.allclose(np.load(tmp_path / "k.npz")["permx"], 10, 0.02)
    assert "a factor of" in str(result) and "ran out with the bounds of 4 blocks" in str(result)
    edgems.upscale(board, blocks=2, output=tmp_path / "k.inc")
    assert "a factor of" in (tmp_path / "k.inc").read_text()
    assert np.allclose(edgems.read(tmp_path / "k.inc").kappa.x.array, 10, 0.02)


def test_the_rock_is_within_its_finer_bracket():
    result = edgems.upscale(gallery.pores_3d(40), kappa=PORES, directions="x", refine=1)
    kappa, tortuosity = result.effective_tensor[0, 0], result.tortuosity[0]
    assert 0.0612 < kappa < 0.0640 < result.nodal[0, 0]  # the bounds at refine=4
    assert result.formation_factor == [pytest.approx(1 / kappa), None, None]
    assert tortuosity == pytest.approx(result.connected_porosity[0] / kappa)
    assert result.nodal_tortuosity[0] < tortuosity < result.two_point_tortuosity[0]
    row = next(line for line in str(result).splitlines() if "along x" in line)
    assert all(f"{x:.4g}" in row for x in (kappa, 1 / kappa, tortuosity))


def test_a_whole_tensor_follows_the_matrix_mean():
    field = lognormal((12, 12), 0.5) * (1 + 9 * (np.indices((12, 12)).sum(axis=0) % 6 < 3))
    best, upper, lower, truth = (
        edgems.upscale(field, boundary="periodic", scheme=scheme, refine=n).effective_tensor
        for scheme, n in (("both", 1), ("nodal", 1), ("two-point", 1), ("both", 12))
    )
    mean = upper @ sqrtm(np.linalg.solve(upper, lower))
    assert best[0, 1] / np.sqrt(best.diagonal().prod()) == pytest.approx(
        mean[0, 1] / np.sqrt(mean.diagonal().prod())
    )
    assert np.abs(best - truth).max() < 0.4 * np.abs(upper - truth).max()


@pytest.mark.parametrize("gap", [None, 0.01])
def test_a_small_medium_is_refined_until_its_bracket_is_narrow(gap):
    field = lognormal((6, 7))
    result, plain, fine = (
        edgems.upscale(field, gap=gap),
        *(edgems.upscale(field, refine=n) for n in (1, 24)),
    )
    for (low, high), (below, above) in zip(result.bounds, fine.bounds, strict=True):
        assert high / low <= 1 + (gap or 0.1) and low < above and below < high
    assert plain.bounds[0][1] / plain.bounds[0][0] > 1.1 and plain.refinement == [1, 1]
    assert np.array_equal(result.nodal, plain.nodal) and result.two_point == plain.two_point


@pytest.mark.parametrize("boundary", ["no-flow", "linear", "periodic"])
def test_each_block_is_refined_as_if_it_were_alone(tmp_path, boundary):
    rng, field = np.random.default_rng(1), lognormal((5, 7))
    widths = {"dxv": rng.uniform(1, 2, 7), "dyv": rng.uniform(1, 2, 5)}
    np.savez(tmp_path / "k.npz", permx=field, **widths)
    result = edgems.upscale(
        tmp_path / "k.npz", blocks=(3, 2), boundary=boundary, output=tmp_path / "k.csv"
    )
    rows = list(csv.DictReader((tmp_path / "k.csv").read_text().splitlines()))
    assert len(rows) == 6 and ("kxy" in rows[0]) == (boundary != "no-flow")
    for row in rows:
        i, j = int(row["i"]) - 1, int(row["j"]) - 1
        crop = [([0, 2, 4, 7][i], [0, 2, 4, 7][i + 1]), ([0, 2, 5][j], [0, 2, 5][j + 1])]
        alone = edgems.upscale(tmp_path / "k.npz", crop=crop, boundary=boundary)
        assert np.allclose(result.block_bounds[j, i], alone.bounds, 2e-3)
        assert np.allclose(result.block_tensors[j, i], alone.effective_tensor, 2e-3, 2e-3)
        written = [float(row[name]) for name in ("ky_lower", "ky", "ky_upper")]
        low, high = result.block_bounds[j, i, 1]
        assert written == pytest.approx([low, (low * high) ** 0.5, high]) and high < 1.1 * low


def test_blocks_of_a_scan_have_their_porosity():
    rock = gallery.pores_3d(12)
    result = edgems.upscale(rock, kappa=PORES, blocks=(2, 1, 3), directions="z", refine=1)
    assert np.allclose(result.block_porosity, rock.reshape(3, 4, 1, 12, 2, 6).mean(axis=(1, 3, 5)))
    assert result.block_bounds[0, 0, 0, 0].tolist() == [None, None]


def test_blocks_on_three_ranks(tmp_path):
    path = deck(
        tmp_path / "k.grdecl", lognormal((7, 4, 4)), lognormal((7, 4, 4), seed=1), (4, 3, 1)
    )
    done = mpiexec(3, "-m", "edgems", "upscale", path, "--blocks=2,1,3", "--gap=0.3", "--json")
    theirs, ours = json.loads(done.stdout), edgems.upscale(path, blocks=(2, 1, 3), gap=0.3)
    assert np.allclose(theirs["block_bounds"], ours.block_bounds, 3e-3)
    assert theirs["refinement"] == ours.refinement != [1, 1, 1]


@pytest.mark.parametrize("boundary", ["no-flow", "periodic"])
def test_a_permz_of_zero_keeps_layers_apart(tmp_path, boundary):
    kx = np.full((4, 2, 50), 1000.0)
    kx[::2, :, 10] = kx[1::2, :, 40] = 1e-3
    result = edgems.upscale(
        deck(tmp_path / "k.grdecl", kx, 0 * kx, (100, 100, 0.5)), boundary=boundary
    )
    truth = (1 / (1 / kx).mean(axis=2)).mean()
    values = *result.bounds[0], result.nodal[0, 0], result.two_point[0]
    assert values == pytest.approx([truth] * 4, 1e-4)
    assert result.bounds[2] == [0, 0] and result.effective_tensor[2, 2] == 0


@pytest.mark.parametrize("seed", range(4))
def test_seals_here_and_there_are_the_limit_of_a_small_kappa(tmp_path, seed):
    kx, sealed = lognormal((4, 3, 5), 1, seed), np.random.default_rng(seed).random((4, 3, 5)) < 0.3
    zero, small = (
        edgems.upscale(
            deck(tmp_path / "k.grdecl", kx, np.where(sealed, k, kx), (1, 1, 1)), refine=n
        )
        for k, n in ((0, 1), (1e-9, 1))
    )
    assert zero.two_point == pytest.approx(small.two_point, 1e-4)
    for (low, high), (below, above) in zip(zero.bounds, small.bounds, strict=True):
        assert low == pytest.approx(below, 1e-3) and low < high <= above * (1 + 1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"gap": 0}, "is a positive number, such as 0.05"),
        ({"gap": 0.1, "scheme": "nodal"}, "needs the bounds"),
        ({"gap": 0.1, "poisson": 0.3}, "is for conduction"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(InputError, match=message):
        edgems.upscale(lognormal((3, 3)), **given)


def test_a_deck_one_cell_thick_is_drawn_as_a_section_with_its_top_above(tmp_path):
    kx = np.ones((4, 1, 8))
    kx[0] = 1e4
    path = deck(tmp_path / "k.grdecl", kx, kx, (100, 50, 1))
    edgems.upscale(path, directions="x", plot=tmp_path / "slices.png")
    edgems.plot.save(tmp_path / "mesh.png", {"κ": edgems.read(path).kappa}, log=["κ"])
    for name, share in ("slices.png", 0.2), ("mesh.png", 0.5):
        pixels = np.asarray(Image.open(tmp_path / name).convert("RGB"), int)
        column = pixels[: int(0.85 * len(pixels)), int(share * pixels.shape[1])]
        red, green, blue = column.T
        high = np.flatnonzero((red > 200) & (green > 200) & (blue < 100))
        low = np.flatnonzero((blue > green + 30) & (blue < 100))
        assert high.max() < low.min() and len(low) == pytest.approx(3 * len(high), 0.2)


@pytest.mark.parametrize("cracked", [False, True])
def test_a_meshs_lower_bound_is_wieners_at_least_unless_it_has_a_crack(tmp_path, cracked):
    meshio, n = pytest.importorskip("meshio"), 8
    j, i = np.indices((n, n)).reshape(2, -1)
    points = np.indices((n + 1,) * 2).reshape(2, -1)[::-1].T / n
    cells = (j * (n + 1) + i)[:, None] + [0, 1, n + 2, n + 1]
    kappa = np.ones(n * n) if cracked else np.where((2 * i // n + 2 * j // n) % 2, 1e-8, 1.0)
    if cracked:  # the right half has nodes of its own along the lower part of x = 1/2
        parted = (i == n // 2)[:, None] & (points[cells, 0] == 0.5) & (points[cells, 1] < 0.8)
        cells, points = cells + len(points) * parted, np.vstack([points, points])
    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), {"quad": cells}, cell_data={"k": [kappa]})
    mesh.write(tmp_path / "k.vtu")
    result = edgems.upscale(tmp_path / "k.vtu")
    (low, high), wiener = result.bounds[0], result.wiener_bounds[0][0]
    assert low < high < 0.9 * wiener if cracked else wiener * (1 - 1e-9) < low < 1e-4 < high
