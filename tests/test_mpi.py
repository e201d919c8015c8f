"""Several ranks, each run with a time limit."""

import json
from functools import cache

import numpy as np
import pytest
import pyvista

from tests import on_ranks
from tests.draws import check
from tests.helpers import generate, marked
from tests.pictures import unlikeness
from tests.ranks import mpiexec


@cache
def serial_answers():
    return on_ranks.answers()


@pytest.mark.parametrize("ranks", marked([2, 3, 4], slow=[2, 4]))
def test_ranks_agree(run_on, ranks):
    serial, parallel = serial_answers(), run_on(ranks, on_ranks.answers)
    assert len(serial) == 73
    for key, expected in serial.items():
        assert (
            np.abs(np.subtract(parallel[key], expected)).max() <= 1e-7 * np.abs(expected).max()
        ), key


def test_all_ranks_stop_sharing_their_quadrature_together(run_on):
    assert run_on(2, on_ranks.large_pressure) == 2


def test_work_and_data_are_shared_out(run_on):
    boxes, neighbourhoods, dofs = np.array(run_on(3, on_ranks.balance)).T
    assert (boxes.sum(), neighbourhoods.sum()) == (144, 169)
    assert boxes.max() <= 49
    assert neighbourhoods.max() <= 1.15 * 169 / 3
    assert dofs.max() < 0.45 * 97**2


@pytest.mark.parametrize("draws", [(5, 4), pytest.param((200, 100), marks=pytest.mark.slow)])
def test_multilevel_draws_on_three_ranks(run_on, draws, record_property):
    verdicts, shares = run_on(3, on_ranks.multilevel, *draws, timeout=1200)
    check(verdicts, record_property)
    assert np.max(shares) < 0.4


def test_bad_kappa_on_one_rank_reaches_all(run_on):
    messages = run_on(3, on_ranks.bad_kappa)
    assert len(messages) == 6
    assert all("κ is negative" in message for message in messages)


def test_no_stale_answer_on_two_ranks(run_on):
    assert run_on(2, on_ranks.changes) == "fresh"


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_3000_problems_exhaust_neither_communicators_nor_memory(run_on, ranks):
    assert run_on(ranks, on_ranks.many_problems, timeout=1200) < 30e6


@pytest.mark.parametrize("kind", ["grid", pytest.param("mesh", marks=pytest.mark.brief)])
def test_command(tmp_path, solve, kind):
    words = ["channels_2d", "--cells", 48, "--coarse", 4, "--probe", "0.5,0.5", "--reference"]
    if kind == "mesh":
        words = [generate("perforated_plate", tmp_path / "plate.msh", 2, 0.05), "--probe", "1,0.95"]
        words += ["--kappa", "plate=1", "--kappa", "strip=100", "--dirichlet", "holes=2"]
    output = tmp_path / ("u.vtu" if kind == "grid" else "u.xdmf")
    files = ["--output", output, "--plot", tmp_path / "u.png", "--json"]
    done = mpiexec(2, "-m", "edgems", "solve", *words, *files)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("fine dofs") == 1
    serial, parallel = solve(*words, "--plot", tmp_path / "serial.png"), json.loads(done.stdout)
    for key in ("energy", "estimate", "probes", "outflows", "coarse_dofs"):
        assert parallel[key] == pytest.approx(serial[key], rel=1e-7, abs=1e-10)
    assert unlikeness(tmp_path / "u.png", tmp_path / "serial.png") < 0.02
    assert pyvista.read(output).n_points == serial["fine_dofs"]


def test_command_refuses_once_and_ends_every_rank(tmp_path):
    (tmp_path / "k.txt").write_text("1 2\n3 -4\n")
    done = mpiexec(2, "-m", "edgems", "solve", tmp_path / "k.txt", timeout=60)
    assert done.returncode == 1
    assert done.stderr.count("κ is negative") == 1
    assert "Traceback" not in done.stderr
