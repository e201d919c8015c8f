"""`edgems solve` and `edgems study`."""

import csv
import io
import json
import os
import pty
import subprocess
import sys
import termios

import numpy as np
import pytest
import pyvista
from matplotlib.image import imread

import edgems
from edgems.cli import main
from edgems.io.output import paraview
from edgems.io.output.canvas import Canvas
from edgems.multiscale.coarse.basis_matrix import central_function
from edgems.problem import two_level_of
from tests.helpers import box, diffusion, direct, energy, rough
from tests.pictures import colours_by_panel

pytestmark = pytest.mark.brief


@pytest.fixture
def saved(tmp_path):
    def save(values):
        np.save(tmp_path / "k.npy", values)
        return tmp_path / "k.npy"

    return save


@pytest.mark.parametrize("dim", [2, 3])
def test_command_is_a_plain_dolfinx_solve(saved, solve, dim):
    values, cell = rough(dim, cells=5), "quadrilateral" if dim == 2 else "hexahedron"
    cells, size = (14, 9, 7)[:dim], np.array([3, 2, 0.5][:dim])
    setup = diffusion(box(cells, cell, size), values)
    flags = [",".join(map(str, numbers)) for numbers in (cells, size)]
    result = solve(saved(values), "--cells", flags[0], "--size", flags[1], "--rtol", 1e-9)
    assert result["energy"] == pytest.approx(energy(setup.a, direct(setup)), rel=1e-9)
    assert sum(result["outflows"].values()) == pytest.approx(size.prod())


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_layered_media_give_the_arithmetic_and_harmonic_means(saved, solve, dim, unit):
    layers = 1e-15 * np.array([1, 500, 3, 1e4, 20, 7])
    path = saved(layers * np.ones((6,) * dim))
    size = ",".join(str(unit * n) for n in (3, 2, 5)[:dim])
    for axis, mean in (("x", 1 / np.mean(1 / layers)), ("y", layers.mean())):
        flow = f"--source 0 --dirichlet {axis}min=5 --dirichlet {axis}max=2 --rtol 1e-9"
        probe = ",".join([str(unit)] * dim)
        result = solve(path, "--cells", 12, "--size", size, *flow.split(), "--probe", probe)
        assert result["effective_permeability"] == pytest.approx(mean, rel=1e-8, abs=0)
    assert result["probes"] == pytest.approx([3.5])


def test_labels_and_impermeable_cells(saved, solve, refused):
    phases = np.where(np.arange(8) < 4, -1, 1) * np.ones((8, 1))
    flow = ["--source", 0, "--dirichlet", "ymin=1", "--dirichlet", "ymax=0", "--rtol", 1e-9]
    assert "look like labels" in refused(saved(phases))
    assert "label 1 has no κ" in refused(saved(phases), "--kappa", "-1=3")
    result = solve(saved(phases), "--kappa", "-1=3", "--kappa", "1=5", *flow)
    assert result["effective_permeability"] == pytest.approx(4)
    values = np.full((8, 8), 2.5)
    values[:, 3:5] = 0
    result = solve(saved(values), *flow)
    assert "16 zero-permeability cells left out" in result["summary"]
    assert result["effective_permeability"] == pytest.approx(2.5 * 6 / 8)
    assert "no condition holds" in refused(saved(values), "--dirichlet", "xmin=0")


def test_uneven_spacing_and_layers_of_a_deck(tmp_path, solve):
    deck = tmp_path / "a.grdecl"
    deck.write_text("DIMENS\n2 1 2 /\nDXV\n1 3 /\nDYV\n2 /\nDZV\n1 9 /\nPERMX\n2*1 2*11 /\n")
    flow = ["--source", 0, "--dirichlet", "xmin=1", "--dirichlet", "xmax=0", "--rtol", 1e-9]
    assert solve(deck, *flow)["effective_permeability"] == pytest.approx(10)
    assert solve(deck, *flow, "--layer", 2)["effective_permeability"] == pytest.approx(11)
    assert solve(deck, *flow, "--cells", "4,10")["effective_permeability"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--basis fourier", "unknown name 'fourier'"),
        ("--formulation fast", "unknown name"),
        ("--level -1", "level must be"),
        ("--level 99", "level must be"),
        ("--modes 0", "modes must be"),
        ("--basis haar --modes 4", "--modes does not apply"),
        ("--level 1 --modes 4", "different bases"),
        ("--coarse 17", "finer than the mesh"),
        ("--coarse 2,2,2", "3 axes"),
        ("--cells 0", "positive"),
        ("--cells 4,4,4", "3 counts"),
        ("--cells 200000", "needs about"),
        ("--cells 1", "one cell thick"),
        ("--size 1,2,3", "3 lengths"),
        ("--layer 2", "is 2-D"),
        ("--variable k", "leave --variable out"),
        ("--rtol 2", "rtol must"),
        ("--source nan", "finite"),
        ("--kappa 1=-2", "negative"),
        ("--dirichlet zmin=0", "unknown side"),
        ("--probe -0.5,0.5", "outside the mesh"),
        ("--plot u.gif", "must end in"),
        ("--output nowhere/u.xdmf", "missing"),
    ],
)
def test_bad_flags(saved, refused, flags, message):
    assert message in refused(saved(rough(2)), *flags.split())


@pytest.mark.parametrize(
    ("value", "word"), [(-1, "negative"), (np.nan, "NaN"), (np.inf, "infinite")]
)
def test_bad_kappa(saved, refused, value, word):
    values = rough(2)
    values[2, 4] = value
    assert f"κ is {word} in 1 cells, first in cell (5, 3)" in refused(saved(values))


def test_unknown_input(refused, tmp_path):
    assert "channels_2d" in refused("chanels")
    assert "a folder with no slices" in refused(tmp_path)


def test_stopping_short_is_a_warning(tmp_path):
    words = [
        sys.executable,
        "-m",
        "edgems",
        "solve",
        "periodic",
        "--cells=40",
        "--rtol=1e-25",
        "--json",
    ]
    done = subprocess.run(words, capture_output=True, encoding="utf-8", check=True)
    assert "warning: rounding stopped the iteration" in done.stderr
    assert json.loads(done.stdout)["converged"] is False


@pytest.mark.parametrize("name", ["u.xdmf", "u.pvd", "u.vtu", "u.vtk"])
def test_output_holds_u_kappa_and_the_velocity(tmp_path, solve, name):
    result = solve("lognormal", "--cells", 16, "--probe", "0.25,0.5", "--output", tmp_path / name)
    data = pyvista.read(tmp_path / name)
    blocks = list(data.recursive_iterator()) if isinstance(data, pyvista.MultiBlock) else [data]
    u, kappa = (next(b for b in blocks if key in b.array_names) for key in ("u", "kappa"))
    assert u["u"][u.find_closest_point((0.25, 0.5, 0))] == pytest.approx(result["probes"][0])
    assert kappa["kappa"].max() == pytest.approx(edgems.gallery.lognormal()[16::32, 16::32].max())
    assert not list(tmp_path.glob(".*"))
    flow = next(b for b in blocks if "velocity" in b.array_names)
    # With u = 0 on the boundary, the gradient has mean zero.
    gradients = flow["velocity"] / kappa["kappa"][:, None]
    assert gradients.shape == (256, 3)
    assert np.abs(gradients.sum(axis=0)).max() < 1e-5 * np.abs(gradients).sum()  # XDMF: float32


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    setup, path = diffusion(box(4)), tmp_path / "u.xdmf"
    path.write_text("old")
    monkeypatch.setattr(paraview.io.XDMFFile, "write_function", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError, match="zero"):
        paraview.write(path, [direct(setup), setup.kappa])
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("u.xdmf", "old")]


@pytest.mark.parametrize(("name", "cells"), [("channels_2d", 64), ("channels_3d", 16)])
def test_every_panel_of_the_picture_is_drawn(tmp_path, solve, name, cells):
    solve(
        name,
        "--cells",
        cells,
        "--formulation=skeleton",
        "--reference",
        "--plot",
        tmp_path / "u.png",
    )
    assert colours_by_panel(tmp_path / "u.png", 2, 3).min() > 0


def test_titles_stay_text(tmp_path):
    kappa = diffusion(box(4)).kappa
    edgems.plot.save(tmp_path / "a.png", {r"$\nonsense{$ | 5%": kappa})
    assert imread(tmp_path / "a.png")[:35, :, :3].min() < 0.3
    with pytest.raises(edgems.InputError, match="must be Functions"):
        edgems.plot.save(tmp_path / "a.png", {"u": np.ones(3)})


def test_a_notebook_shows_a_problem_and_a_picture(tmp_path):
    setup = diffusion(box(4))
    assert "fine dofs        25" in repr(setup.problem())
    panels = {"q": edgems.darcy_velocity(setup.kappa, direct(setup))}
    edgems.plot.save(tmp_path / "a.png", panels)
    shown = imread(io.BytesIO(edgems.plot.image(panels)._repr_png_()))
    assert np.array_equal(shown, imread(tmp_path / "a.png"))
    panels["q"].name = "no flow, so no arrows"
    bare = np.asarray(edgems.plot.image(panels))
    assert (shown[60:480, 50:470] == 1).all(axis=2).any()
    assert not (bare[60:480, 50:470] == 255).all(axis=2).any()


@pytest.mark.parametrize("formulation", ["skeleton", "paper"])
def test_the_pictures_basis_function_is_a_bump(formulation):
    setup = diffusion(box(16), np.ones((1, 1)))
    method = two_level_of(setup.problem(coarse=4, formulation=formulation))
    values, x = central_function(method), setup.V.tabulate_dof_coordinates()[:, :2]
    distances = np.abs(x - 0.5).max(axis=1)
    assert values[distances.argmin()] == pytest.approx(1)
    assert values.min() > -1e-9 and values.max() < 1 + 1e-9
    assert not values[distances >= 0.25].any()


def test_one_title_stands_for_a_list_of_them(tmp_path):
    kappa = diffusion(box(8)).kappa
    for name, log in {"one": "kappa", "list": ["kappa"], "none": ()}.items():
        edgems.plot.save(tmp_path / f"{name}.png", {"kappa": kappa}, log=log)
    one, listed, none = (imread(tmp_path / f"{name}.png") for name in ("one", "list", "none"))
    assert np.array_equal(one, listed)
    assert not np.array_equal(one, none)


def test_a_painter_that_dies_is_reported(tmp_path):
    """As VTK does where it finds no OpenGL."""
    canvas = Canvas(box(2).comm, tmp_path / "u.png")
    canvas._painter.kill()
    os.waitid(os.P_PID, canvas._painter.pid, os.WEXITED | os.WNOWAIT)
    with pytest.raises(edgems.InputError, match="VTK could not draw"):
        canvas.draw({"kappa": diffusion(box(4)).kappa}, [], None)
    assert not list(tmp_path.iterdir())


def test_files_are_written_though_the_reader_has_left(tmp_path):
    ours, theirs = os.pipe()
    os.close(ours)
    words = [sys.executable, "-m", "edgems", "solve", "periodic", "--cells=8", "--output=u.vtu"]
    done = subprocess.run(
        words, cwd=tmp_path, stdout=theirs, stderr=subprocess.PIPE, encoding="utf-8"
    )
    os.close(theirs)
    assert (done.returncode, "rror" in done.stderr) == (0, False)
    assert pyvista.read(tmp_path / "u.vtu").n_cells == 64


def test_a_name_takes_one_value(solve, refused):
    assert "keep one" in refused("periodic", "--dirichlet=xmin=1", "--dirichlet=XMIN=0")
    assert "keep one" in refused("periodic", "--kappa=1=1", "--kappa=1=2")
    twice = solve("periodic", "--cells=8", "--dirichlet=xmin=0", "--dirichlet=XMIN=0")
    assert twice["outflows"] == {"xmin": pytest.approx(1)}


def test_progress_bars_only_on_a_terminal():
    code = (
        "import time; from edgems.runtime.progress import *; show_bars.set(True)\n"
        "for _ in track(range(4), 'boxes'): time.sleep(0.25)"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stderr == b""
    )
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run([sys.executable, "-c", code], stderr=theirs, check=True)
    os.close(theirs)
    assert b"boxes" in os.read(ours, 4096)
    os.close(ours)


def test_study_writes_every_table_and_shares_the_reference(tmp_path, capfd, solve, monkeypatch):
    single = solve("lognormal", "--cells", 32, "--coarse", 4, "--modes", 3, "--reference")
    calls, reference = [], edgems.MultiscaleProblem.reference
    monkeypatch.setattr(
        edgems.MultiscaleProblem, "reference", lambda p: calls.append(1) or reference(p)
    )
    words = (
        "study lognormal --cells 32 --coarse 2,4 --basis haar steklov --level 0 1 --modes 3 --json"
    )
    files = [f"--output={tmp_path}/t.{kind}" for kind in ("csv", "md", "tex")]
    assert main([*words.split(), *files, "--plot", str(tmp_path / "c.png")]) == 0
    rows = json.loads(capfd.readouterr().out)["rows"]
    assert (len(rows), len(calls)) == (6, 1)
    for key in ("error_energy", "error_l2", "estimate", "spectral_gap", "coarse_dofs"):
        assert rows[-1][key] == pytest.approx(single[key])
    table = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [float(row["error_l2"]) for row in table] == [row["error_l2"] for row in rows]
    for kind in ("md", "tex"):
        assert f" {100 * single['error_energy']:.4g} " in (tmp_path / f"t.{kind}").read_text()
    assert imread(tmp_path / "c.png").std() > 0.05


def test_an_interrupted_study_keeps_its_rows(tmp_path, monkeypatch, refused):
    solve = edgems.MultiscaleProblem.solve

    def interrupted(problem):
        if problem.basis.level == 2:
            raise KeyboardInterrupt
        return solve(problem)

    assert "finer than the mesh" in refused(
        "periodic", "--cells=16", "--coarse=2,32", command="study"
    )
    monkeypatch.setattr(edgems.MultiscaleProblem, "solve", interrupted)
    assert main(["study", "periodic", "--cells=16", f"--output={tmp_path}/t.csv"]) == 130
    assert len((tmp_path / "t.csv").read_text().splitlines()) == 3


@pytest.mark.parametrize("name", edgems.gallery.__all__[:-1])
def test_gallery_fields_are_seeded(name):
    field = getattr(edgems.gallery, name)
    values = field(50, contrast=50.0)
    assert (values.min(), values.max()) == (1, 50)
    assert np.array_equal(values, field(50, contrast=50.0))
    assert name == "periodic" or not np.array_equal(values, field(50, contrast=50.0, seed=1))


@pytest.mark.parametrize(
    ("values", "noted"), [([1, 2, 3], True), ([0, 255, 255], True), ([1, 2.5, 3], False)]
)
def test_values_that_may_be_labels_get_a_note(saved, solve, values, noted):
    summary = solve(saved(np.outer(np.ones(3), values)))["summary"]
    assert ("give --kappa LABEL=VALUE" in summary) == noted


def test_the_summary_says_which_index_a_layer_slices(saved, solve):
    assert "a slice of the first index" in solve(saved(rough(3)), "--layer", 2)["summary"]


def test_a_gallery_field_takes_no_flags_of_files(refused):
    assert "leave --variable out" in refused("periodic", "--variable=k")
    assert "--shape is for a flat file" in refused("periodic", "--shape=4,4")


def test_advice_at_the_step_limit_names_flags(solve, monkeypatch):
    monkeypatch.setattr("edgems.cli.solve.MOST_STEPS", 1)
    said = solve("lognormal", "--cells=48", "--coarse=6", "--level=0", "--rtol=1e-12")["summary"]
    assert "limit of 1 steps" in said and "raise --level" in said and "max_iter" not in said


def test_a_poor_one_shot_answer_gets_a_remark(solve):
    words = "lognormal", "--cells=64", "--coarse=8"
    assert "give --rtol" in solve(*words, "--basis=msfem")["summary"]
    assert "give --rtol" not in solve(*words)["summary"]


def test_the_gallerys_rock(solve):
    pores = edgems.gallery.pores_3d(40, porosity=0.4)
    assert pores.mean() == pytest.approx(0.4, abs=0.03)
    assert np.array_equal(pores, edgems.gallery.pores_3d(40, porosity=0.4))
    assert not np.array_equal(pores, edgems.gallery.pores_3d(40, porosity=0.4, seed=1))
    flow = "--source=0", "--dirichlet=xmin=1", "--dirichlet=xmax=0"
    result = solve("pores_3d", "--cells=24", "--reference", *flow)
    assert 0 < result["effective_permeability"] < 2 * 0.3 / (3 - 0.3)  # Hashin and Shtrikman
    assert result["error_energy"] < 1e-3
