"""Upscaling with no mesh: both schemes, and the bounds."""

import os
import subprocess
import sys
import threading

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import edgems
from edgems import InputError, gallery
from edgems.io import raster, to_voxels
from edgems.runtime import progress
from edgems.runtime.team import in_team
from tests import reference
from tests.helpers import ROOT, generate
from tests.pictures import colours_by_panel

PORES = {1: 1, 0: 0}
BOUNDARIES = "no-flow", "linear"


def row(result):
    """K_xx: two-point, the lower bound, and nodal."""
    assert result.bounds[0][1] == pytest.approx(result.nodal[0, 0], 1e-11)
    return result.two_point[0], *result.bounds[0]


@pytest.mark.parametrize(
    ("cells", "refine", "expected"),
    [
        (100, 1, (0.09321298, 0.09963208, 0.1138662)),
        (40, 1, (0.04923849, 0.05593699, 0.07216841)),
        (40, 2, (0.05661692, 0.05948168, 0.06619871)),
        (40, 4, (0.06006617, 0.06122700, 0.06398070)),
    ],
)
def test_the_rock_of_an_independent_prototype(cells, refine, expected):
    result = edgems.upscale(gallery.pores_3d(cells), kappa=PORES, refine=refine, directions="x")
    assert row(result) == pytest.approx(expected, 1e-5)


def test_the_channels_of_the_reference_program():
    expected, kappa = reference.values("bracket", "channels_3d")
    assert row(edgems.upscale(kappa, directions="x", refine=1)) == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize(
    ("refine", "expected"),
    [(1, (79.99917, 83.72830, 100.6172)), (8, (90.23635, 90.66645, 94.42278))],
)
def test_a_layer_of_spe10(data, refine, expected):
    path = data("spe10_layer85.txt")
    result = edgems.upscale(path, size=(1200, 2200), refine=refine, directions="x")
    assert row(result) == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("threads", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_the_whole_spe10(data, threads):
    result = edgems.upscale(
        data("spe10.npz"), size=(1200, 2200, 170), directions="x", threads=threads
    )
    assert row(result) == pytest.approx((68.25295, 72.07802, 101.2331), 1e-5)


def medium(seed, dim, folder):
    """A file of random κ, perhaps with voids, a diagonal tensor and uneven cells."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(1 + (dim == 3), 30 if dim == 2 else 9, dim)
    levels = rng.choice([1, 1e2, 1e7]) ** rng.uniform(size=(dim, rng.choice([2, 999]))) * 1.5
    kappa = levels[:, rng.integers(levels.shape[1], size=shape)]
    kappa = kappa * (rng.uniform(size=shape) > rng.choice([0, 0.2, 0.45]))
    kappa[(slice(None), *[0] * dim)] = 1.5
    kappa[1:] = kappa[1:] if rng.uniform() < 0.3 else kappa[0]
    widths = [rng.uniform(1, rng.choice([1, 4]), n) * rng.choice([1, 1, 0.2]) for n in shape[::-1]]
    arrays = zip(
        ["kx", "ky", "kz"][:dim] + ["dxv", "dyv", "dzv"][:dim], [*kappa, *widths], strict=True
    )
    np.savez(folder / "k.npz", **dict(arrays))
    return folder / "k.npz", kappa, widths


def finite_volumes(kappa, widths, axis, linear):
    """The two-point value, by SciPy."""
    dim, spans = len(widths), np.meshgrid(*widths[::-1], indexing="ij")[::-1]
    volumes, number = np.prod(spans, axis=0), np.arange(kappa[0].size).reshape(kappa[0].shape)
    x = spans[axis].cumsum(dim - 1 - axis) - spans[axis] / 2
    A, walls = 0, []
    for a in range(dim):
        half, n, centres = (
            np.moveaxis(v, dim - 1 - a, 0)
            for v in (2 * kappa[a] * volumes / spans[a] ** 2, number, x)
        )
        series = half[1:] * half[:-1] / (half[1:] + half[:-1] + 1e-300)
        A += sparse.coo_array((series.ravel(), (n[1:].ravel(), n[:-1].ravel())), (number.size,) * 2)
        for end in (0, -1) if linear or a == axis else ():
            values = centres[end] if a != axis else 0 * centres[end] - end * widths[a].sum()
            walls.append((n[end].ravel(), half[end].ravel(), values.ravel()))
    cells, conductances, values = map(np.concatenate, zip(*walls, strict=True))
    leak, load = (np.bincount(cells, w, number.size) for w in (conductances, conductances * values))
    parts, edges, u = ndimage.label(kappa[0] > 0)[0].ravel(), A.tocoo(), np.zeros(number.size)
    live = np.isin(parts, parts[leak > 0])
    matrix = (sparse.diags_array(leak + (A + A.T).sum(axis=0)) - A - A.T).tocsr()[live][:, live]
    u[live] = spsolve(matrix.tocsc(), load[live])
    energy = (
        edges.data @ (u[edges.row] - u[edges.col]) ** 2 + conductances @ (u[cells] - values) ** 2
    )
    return energy / volumes.sum()


media = {
    "seed": st.integers(0, 10**6),
    "dim": st.sampled_from([2, 3]),
    "boundary": st.sampled_from(BOUNDARIES),
}


@settings(max_examples=30)
@given(**media, threads=st.sampled_from([1, 1, 3]))
def test_both_schemes_against_a_mesh_and_scipy(tmp_path, seed, dim, boundary, threads):
    path, kappa, widths = medium(seed, dim, tmp_path)
    result = edgems.upscale(path, boundary=boundary, rtol=1e-5, threads=threads, refine=1)
    meshed = edgems.read(path).kappa
    nodal = edgems.effective_tensor(meshed, boundary, rtol=1e-5)
    assert np.allclose(result.nodal, nodal, 1e-8, 1e-9 * nodal.max())
    assert result.fine_dofs == len(meshed.function_space.mesh.geometry.x)
    plain = [finite_volumes(kappa, widths, axis, boundary == "linear") for axis in range(dim)]
    assert result.two_point == pytest.approx(plain, 1e-6, 1e-9)


@settings(max_examples=30)
@given(**media, rtol=st.sampled_from([0.9, 0.3, 0.03]), threads=st.sampled_from([1, 2, 3]))
def test_bounds_hold_at_any_rtol_and_tighten(tmp_path, seed, dim, boundary, rtol, threads):
    path, options = medium(seed, dim, tmp_path)[0], {"boundary": boundary, "threads": threads}
    rough = np.array(edgems.upscale(path, rtol=rtol, refine=1, **options).bounds)
    nested = [edgems.upscale(path, rtol=1e-5, refine=n, **options).bounds for n in (1, 2, 4)]
    (low, high), slack = np.transpose([rough, *nested]), 1 + 1e-9
    assert (low.max(axis=1) <= high.min(axis=1)).all()
    assert (high[:, 1:] <= high[:, :-1] * slack).all()
    assert (high[:, 3] - low[:, 3] <= high[:, 1] - low[:, 1] + 1e-7 * high[:, 1]).all()


@pytest.mark.parametrize("rtol", [0.9, 1e-6])
def test_a_laminate_is_bracketed_sharply(rtol):
    layers = np.array([1.5, 1e6, 0.01, 30, 7, 2e3] * 5)
    result = edgems.upscale(
        np.broadcast_to(layers, (20, 25, 30)), size=(3, 1, 20), rtol=rtol, refine=1
    )
    exact, (low, high) = (
        [1 / np.mean(1 / layers), *[layers.mean()] * 2],
        np.transpose(result.bounds),
    )
    assert (low <= exact).all() and (exact <= high).all()
    assert rtol > 0.1 or np.allclose(low, high, 1e-5)


def test_a_checkerboard_is_bracketed_ever_more_closely():
    board = np.indices((4, 4)).sum(axis=0) % 2
    results = [edgems.upscale(board, kappa={0: 1, 1: 9}, refine=n) for n in (1, 2, 8, 32)]
    low, high = np.transpose([result.bounds[0] for result in results])
    assert (np.diff(low) > 0).all() and (np.diff(high) < 0).all()
    assert 2.9 < low[-1] < 3 < high[-1] < 3.1


@pytest.mark.parametrize("rtol", [0.5, 1e-3])
def test_kellers_duality_lies_between_the_bounds(rtol):
    kappa = gallery.lognormal(64, contrast=1e3)
    first, dual = (edgems.upscale(k, rtol=rtol, refine=1).bounds for k in (kappa, 1 / kappa))
    low, high = np.multiply(first[0], dual[1])
    assert low < 1 < high < (1.3 if rtol < 0.1 else np.inf) * low


def test_a_mirrored_image_gives_the_same_tensor():
    image, options = gallery.pores_3d(30, porosity=0.4), {"kappa": PORES, "rtol": 1e-7, "refine": 1}
    first, mirrored = (
        edgems.upscale(x, boundary="linear", **options) for x in (image, image[..., ::-1])
    )
    signs = np.outer([-1, 1, 1], [-1, 1, 1])
    assert np.allclose(first.nodal, signs * mirrored.nodal, 0, 1e-11)
    assert np.allclose(first.effective_tensor, signs * mirrored.effective_tensor, 0, 1e-7)
    assert np.allclose(first.bounds, mirrored.bounds, 1e-6)


@pytest.mark.parametrize("low", [1e-8, 1e-14, 1e-30])
def test_a_tight_barrier(low):
    result = edgems.upscale(np.tile(np.repeat([1.0, low, 1.0], 8), (12, 12, 1)), directions="x")
    exact = 3 / (2 + 1 / low)
    assert result.bounds[0][0] <= exact <= result.bounds[0][1]
    assert row(result) == pytest.approx([exact] * 3, rel=1e-4, abs=0)


@pytest.mark.parametrize("threads", [1, 2])
def test_islands_on_flat_cells_of_which_some_touch_a_held_side(threads):
    noise = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(40, 20, 20)), 1.5)
    kappa, size = np.where(noise < np.quantile(noise, 0.1), 1.0, 1e-8), (10, 5, 2)
    result = edgems.upscale(kappa, size=size, directions="z", threads=threads, scheme="two-point")
    widths = [np.full(n, length / n) for n, length in zip((20, 20, 40), size, strict=True)]
    assert result.two_point[2] == pytest.approx(finite_volumes([kappa] * 3, widths, 2, 0), 1e-5, 0)
    assert result.iterations[2] < 40


def test_flat_cells_take_as_few_steps_on_many_threads():
    image, options = (
        np.random.default_rng(0).uniform(1, 3, (32, 48, 48)),
        {"size": (400, 400, 2), "refine": 1},
    )
    one, many = (edgems.upscale(image, threads=n, directions="x", **options) for n in (1, 8))
    assert many.iterations[0] < 2 * one.iterations[0]


@pytest.mark.parametrize(("pore", "solid"), [(1, 1e-14), (1, 1e-20), (1e200, 0), (1e-200, 0)])
def test_the_bracket_is_the_same_with_any_unit_or_stand_in_for_the_solid(pore, solid):
    image = gallery.pores_3d(48, porosity=0.25)
    plain, other = (
        edgems.upscale(image, kappa=kappa, directions="x", refine=1)
        for kappa in (PORES, {1: pore, 0: solid})
    )
    assert other.bounds[0][0] / pore == pytest.approx(plain.bounds[0][0], 1e-4)


def test_a_pore_that_is_held_at_one_value_needs_no_more_steps():
    image, options = gallery.pores_3d(48, porosity=0.15), {"boundary": "linear", "blocks": 8}
    assert edgems.upscale(image, kappa=PORES, scheme="two-point", **options).block_estimate < 1e-6


def test_the_summary_says_what_the_bounds_are_for():
    layers = np.where(np.arange(10) == 4, 1e-3, np.ones((10, 1)))
    assert "medium as given" in str(edgems.upscale(layers, cells=20))
    assert "not the file's" in str(edgems.upscale(layers, cells=4))
    board = np.indices((8, 8)).sum(axis=0) % 2
    assert "up to a factor of" in str(edgems.upscale(board, kappa={1: 1, 0: 1e-6}, refine=1))


def test_a_sample_may_lack_a_phase():
    result = edgems.upscale(np.ones((4, 4), "u1"), kappa={1: 2, 0: 0})
    assert result.two_point == pytest.approx([2, 2]) and "has no label '0'" in str(result)
    with pytest.raises(InputError, match="has no label '0'"):
        edgems.upscale(np.ones((4, 4), "u1"), kappa={"0..9": 2, 0: 0})


def test_one_row_of_cells_with_its_widths(tmp_path):
    np.savez(tmp_path / "k.npz", k=[[1.5, 3] * 5], dxv=[1, 2] * 5, dyv=[2.0])
    assert edgems.upscale(tmp_path / "k.npz").two_point == pytest.approx([2.25, 2.5])


def test_blocks_and_decks_that_cannot_fit_are_refused_first(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGEMS_MEMORY_GB", "0.1")
    with pytest.raises(InputError, match=r"needs about.*fewer blocks="):
        edgems.upscale(np.full((60, 60, 60), 1.5), blocks=30)
    (tmp_path / "a.DATA").write_text("DIMENS\n100 100 100 /\nPERMX\nnot read\n")
    with pytest.raises(InputError, match="100 × 100 × 100 needs about"):
        edgems.upscale(tmp_path / "a.DATA")


def test_python_gives_all_that_the_command_gives(tmp_path, solve):
    tifffile.imwrite(
        path := tmp_path / "rock.tif",
        image := 255 * gallery.pores_3d(12, porosity=0.5).astype("u1"),
    )
    printed = solve(path, "--kappa=255=2", "--kappa=0=0", "--blocks=2,1,1", command="upscale")
    for source in (path, image):
        result = edgems.upscale(source, kappa={255: 2, 0: 0}, blocks=(2, 1, 1))
        for key in printed.keys() - {"summary", "seconds"}:
            assert np.allclose(getattr(result, key), printed[key]), key
    straight = 2 * np.array(result.connected_porosity)[:, None]
    assert np.allclose(result.tortuosity_bounds, straight / np.fliplr(result.bounds))
    assert np.allclose(result.two_point_tortuosity, straight[:, 0] / result.two_point)
    names = [line[:15].strip() for line in printed["summary"].splitlines()]
    assert names[names.index("boundary") + 1 :][:2] == ["best estimate", "along x"]
    assert names.index("solver's error") > names.index("two-point κ")
    assert "a smaller --gap" in printed["summary"] and "TauFactor" in printed["summary"]
    assert "a smaller gap=" in str(result)


def test_one_scheme_and_some_directions(solve):
    words = "pores_3d", "--cells=20", "--boundary=linear", "--refine=1"
    whole, two, nodal = (
        solve(*words, *more, command="upscale")
        for more in ([], ["--scheme=two-point", "--directions=zx"], ["--scheme=nodal"])
    )
    assert np.allclose(nodal["effective_tensor"], whole["nodal"])
    assert nodal["two_point"] is nodal["bounds"] is two["bounds"] is None
    assert two["two_point"] == [
        pytest.approx(whole["two_point"][i]) if i != 1 else None for i in range(3)
    ]
    assert np.diagonal(two["effective_tensor"]).tolist() == two["two_point"]
    assert two["effective_tensor"][1] == [None] * 3 and two["effective_tensor"][0][2] != 0
    assert two["tortuosity"][::2] == pytest.approx(whole["two_point_tortuosity"][::2], 1e-5)


@pytest.mark.parametrize(("name", "dim"), [("f.vti", 3), ("f.vtr", 3), ("f.vtr", 2), ("f.vti", 2)])
def test_fields_and_picture(tmp_path, name, dim):
    kappa = gallery.pores_3d(24, porosity=0.7)[(slice(20) if dim == 3 else 3), :22] * 2.5
    files = {"fields": tmp_path / name, "plot": tmp_path / "a.png"}
    result = edgems.upscale(kappa, size=(1, 2, 3)[:dim], threads=2, rtol=1e-5, refine=1, **files)
    grid = pyvista.read(tmp_path / name)
    assert np.allclose(grid.bounds[: 2 * dim], [0, 1, 0, 2, 0, 3][: 2 * dim])
    assert np.array_equal(grid["kappa"], kappa.ravel())
    for axis, along in enumerate("xyz"[:dim]):
        flux, u = grid[f"flux_{along}"].reshape(*kappa.shape, 3), grid[f"potential_{along}"]
        layers = np.moveaxis(flux[..., axis], dim - 1 - axis, 0).reshape(
            kappa.shape[::-1][axis], -1
        )
        assert np.allclose(-layers.mean(axis=1), result.two_point[axis], 1e-4)
        assert not flux[kappa == 0].any()
        assert np.corrcoef(u[u > 0], grid.cell_centers().points[u > 0, axis])[0, 1] > 0.6
    counts = colours_by_panel(tmp_path / "a.png", dim, 3).reshape(dim, 3)
    assert set(counts[:, 0]) <= {1, 2, 3} and counts[:, 1:].min() > 20  # κ; potentials and fluxes
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.png", name]


def test_fields_of_a_mesh(tmp_path):
    path = generate("perforated_plate", tmp_path / "a.msh", 2, 0.1)
    options = {"kappa": {"plate": 1, "strip": 20}, "directions": "y"}
    result = edgems.upscale(path, fields=tmp_path / "f.vtu", plot=tmp_path / "a.png", **options)
    grid = pyvista.read(tmp_path / "f.vtu").compute_cell_sizes()
    mean = grid["Area"] @ grid["flux_y"][:, 1] / np.ptp(grid.points, axis=0)[:2].prod()
    assert mean == pytest.approx(-result.nodal[1, 1], 1e-3)
    assert result.effective_tensor[0, 0] is result.two_point is None
    assert np.ptp(grid["potential_y"]) == pytest.approx(np.ptp(grid.points[:, 1]))
    for flag in ({"scheme": "two-point"}, {"refine": 2}, {"gap": 0.1}, {"outside": "circle"}):
        with pytest.raises(InputError, match="is for grids"):
            edgems.upscale(path, **options, **flag)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "fv"}, "unknown scheme 'fv'"),
        ({"directions": "xz"}, "takes some of 'xy'"),
        ({"directions": "x", "output": "k.inc"}, "needs every direction"),
        ({"refine": 0}, "refine= must be a whole number"),
        ({"refine": 1024, "cells": 4000}, "not 4096000 × 4096000: ask for fewer"),
        ({"threads": 1.5}, "threads= must be a whole number"),
        ({"fields": "f.xdmf"}, r"go into \.vti or \.vtr"),
        ({"plot": "a.pdf"}, r"must end in \.png"),
        ({"kappa": {1: 1}}, r"label 2\.5 has no κ"),
    ],
    ids=str,
)
def test_refusals(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        edgems.upscale([[1, 2.5], [2.5, 1]], **options)
    assert not list(tmp_path.iterdir())


def test_what_cannot_fit_is_refused_from_a_few_layers(tmp_path, monkeypatch):
    np.save(tmp_path / "k.npy", np.tile(gallery.pores_3d(50).astype("u1"), (4, 2, 2)))
    cells, load = [], raster.Raster.load

    def spy(*given):
        cells.append(np.prod((part := load(*given)).shape))
        return part

    monkeypatch.setattr(raster.Raster, "load", spy)
    monkeypatch.setattr(to_voxels, "_SAMPLED", 10**6)
    monkeypatch.setenv("EDGEMS_MEMORY_GB", "0.05")
    with pytest.raises(InputError, match=r"100 × 100 × 200 cells needs about 0\.\d+ GB.*crop="):
        edgems.upscale(tmp_path / "k.npy", kappa=PORES)
    assert sum(cells) < 0.1 * 2e6


PEAK = """
import edgems, numpy as np
from benchmarks.measure import reset_peak, peak
from edgems.runtime import memory
image, needs = edgems.gallery.pores_3d(128).astype("u1"), []
edgems.upscale(image[:20, :20, :20], kappa={1: 1, 0: 0}, refine=1)
memory.require, before = lambda comm, need, *_: needs.append(need), reset_peak()
edgems.upscale(image, kappa={1: 1, 0: 0}, directions="x", threads=1)
print((peak() - before) * 1e9 / needs[-1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
def test_the_memory_forecast_holds_the_measured_peak():
    env = {name: value for name, value in os.environ.items() if name != "MALLOC_PERTURB_"}
    assert (
        0.6 < float(subprocess.check_output([sys.executable, "-c", PEAK], env=env, cwd=ROOT)) < 1.2
    )


def test_a_log_shows_the_progress_of_a_long_run(solve, monkeypatch):
    assert (
        "1 of 3" not in solve("pores_3d", "--cells=12", "--refine=1", command="upscale")["summary"]
    )
    monkeypatch.setattr(progress, "_A_WHILE", 0.0)
    said = solve("pores_3d", "--cells=12", "--refine=1", "--threads=2", command="upscale")[
        "summary"
    ]
    assert said.count("nodal flows: 1 of 3") == said.count("two-point flows: 3 of 3") == 1


@pytest.mark.parametrize("failing", [0, 2])
def test_an_error_in_one_thread_ends_them_all(failing):
    def work(team):
        assert team.allreduce(team.rank) == 3
        if team.rank == failing:
            raise KeyboardInterrupt
        team.allgather(None), team.allgather(None)

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        in_team(3, work)
    assert threading.active_count() == before


def answers(folder):
    """What must not depend on the ranks; and the most cells that a rank has read at once."""
    found, cells, load = [], [0], raster.Raster.load
    raster.Raster.load = lambda *given: (x := load(*given), cells.append(np.prod(x.shape)))[0]
    try:
        rock = {"kappa": {255: 1, 0: 0}, "fields": folder / "f.vti", "plot": folder / "a.png"}
        found.append(
            edgems.upscale(folder / "rock.tif", rtol=1e-6, blocks=(2, 1, 5), refine=1, **rock)
        )
    finally:
        raster.Raster.load = load
    for seed in range(8):
        options = {"boundary": BOUNDARIES[seed // 4], "refine": 1 + seed % 3, "blocks": 1}
        found.append(edgems.upscale(folder / str(seed) / "k.npz", rtol=1e-6, **options))
    found.append(edgems.upscale([[1.5, 2], [3, 9]], rtol=1e-6, blocks=2, cells=(5, 2)))
    found.append(
        edgems.upscale(folder / "rock.tif", kappa={255: 1, 0: 0.01}, cells=2, blocks=1, rtol=1e-6)
    )
    with pytest.raises(InputError, match=r"negative in 1 cells, first in cell \(2, 3\)"):
        edgems.upscale([[1.5, 2], [3, 9], [1, -1]])
    keys = "effective_tensor", "bounds", "block_tensors", "wiener_bounds", "fine_dofs"
    numbers = [np.ravel(getattr(result, key)).tolist() for result in found for key in keys]
    flux = pyvista.read(folder / "f.vti")["flux_z"][::7].ravel().tolist()
    return [*numbers, flux], MPI.COMM_WORLD.allreduce(int(max(cells)), op=MPI.MAX)


def test_three_ranks_agree_with_one_and_read_only_their_slabs(run_on, tmp_path):
    tifffile.imwrite(
        tmp_path / "rock.tif", 255 * gallery.pores_3d(36).astype("u1"), compression="zlib"
    )
    for seed in range(8):
        (tmp_path / str(seed)).mkdir()
        medium(seed, 2 + seed % 2, tmp_path / str(seed))
    (theirs, read), (ours, _) = run_on(3, answers, tmp_path), answers(tmp_path)
    assert read == 36**3 // 3
    for a, b in zip(theirs, ours, strict=True):
        assert np.allclose(a, b, 1e-5, 1e-5 * np.abs(b).max())
