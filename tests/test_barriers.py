"""Multipliers, PINCH and MINPV against closed forms."""

import numpy as np
import pytest

import edgems
from edgems import InputError
from tests.decks import level, random_grid, upright
from tests.test_corner_points import FLOW

LINES = [0, 10, 40, 60], [0, 20, 30, 70], [100, 101, 104, 106]
KAPPA = np.array([3.0, 50.0, 7.0])


def along(axis, values):
    return np.reshape(values, (-1, *[1] * axis))


def in_series(widths, kappa, multipliers):
    halves = np.divide(widths, kappa) / 2
    with np.errstate(divide="ignore"):
        return np.sum(widths) / (
            halves[0] + halves[-1] + np.sum((halves[1:] + halves[:-1]) / multipliers)
        )


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(("plus", "minus"), [(0.5, 1), (1, 1e-3), (1e-5, 0.2), (0, 1)])
def test_multipliers_in_series(deck, axis, plus, minus):
    name = f"MULT{'XYZ'[axis]}"
    given = {name: along(axis, [plus, 0.9, 0.1]), name + "_": along(axis, [0.1, minus, 1])}
    result = edgems.upscale(level(*LINES).write(deck, PERMX=along(axis, KAPPA), **given), refine=1)
    expected = np.full(3, np.average(KAPPA, weights=(widths := np.diff(LINES[axis]))))
    expected[axis] = in_series(widths, KAPPA, [plus * minus, 0.9])
    assert np.transpose(result.bounds) == pytest.approx(np.tile(expected, (2, 1)), rel=1e-3)


def test_barriers_that_cross(deck):
    multipliers = {f"MULT{name}": along(axis, [0.1, 0.01, 1]) for axis, name in enumerate("XYZ")}
    result = edgems.upscale(level(*LINES).write(deck, PERMX=4, **multipliers), refine=1)
    expected = [in_series(np.diff(x), 4, [0.1, 0.01]) for x in LINES]
    assert np.transpose(result.bounds) == pytest.approx(np.tile(expected, (2, 1)), rel=1e-3)


FAULT = "FAULTS\n'F1' 1 1 1 2 1 3 X /\n'F1' 2 2 3 3 1 3 'I-' /\nOTHER 2 2 1 3 1 3 X+ /\n/\n"


@pytest.mark.parametrize(
    ("more", "multipliers"),
    [
        ("", [1, 1]),
        ("MULTFLT\nF1 0.1 /\n/", [0.1, 1]),
        ("MULTFLT\nF1 0.5 /\n/\nMULTFLT\n'F*' 0.1 /\nOTHER 0.2 /\n/", [0.1, 0.2]),
        ("MULTFLT\nF1 0.5 /\n/\nEDIT\nMULTFLT\nF1 0.1 /\n/", [0.05, 1]),
        ("MULTX\n27*0.5 /\nMULTFLT\nF1 0.1 /\n/\nEDIT\nMULTX\n27*0.4 /", [0.02, 0.2]),
        ("MULTFLT\n'*' 0 /\n/", [0, 0]),
    ],
)
def test_faults_by_name(deck, solve, more, multipliers):
    found = solve(level(*LINES).write(deck, FAULT + more, PERMX=KAPPA), *FLOW)
    expected = in_series(np.diff(LINES[0]), KAPPA, multipliers)
    assert found["effective_permeability"] == pytest.approx(expected, rel=1e-3, abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_a_multiplier_on_a_true_fault(deck, seed):
    """The layers on its two sides cross each other, but the box is uniform."""
    grid = random_grid(seed, box=True)
    widths, multipliers = np.diff(grid.coord[0, :, 0, 0]), np.resize([0.05, 1], grid.shape[2])
    result = edgems.upscale(grid.write(deck, PERMX=4, MULTX=multipliers), refine=1)
    expected = [in_series(widths, 4, multipliers[:-1]), 4, 4]
    assert np.transpose(result.bounds) == pytest.approx(np.tile(expected, (2, 1)), rel=2e-3)


def test_a_seal_one_face_wide_is_not_lost_and_is_no_boundary(deck, solve):
    """Half of the box is a strip of unit width, narrowed by a plate to the share a of it."""
    multipliers = np.array([[1, 1], [0, 1], [1, 1]])
    level([0, 3, 6], [0, 0.5, 1.5, 2], [0, 1]).write(deck, MULTX=multipliers)
    expected = 6 / (6 - 4 / np.pi * np.log(np.sin(np.pi / 4)))
    low, high = edgems.upscale(deck, cells=(24, 12, 1), directions="x").bounds[0]
    assert low < expected < high < 0.96
    sealed = solve(deck, "--cells=12,9,2", "--probe=2.99,1,0.5")["probes"][0]
    assert sealed == pytest.approx(1 / 8, rel=0.3)


def test_a_barrier_holds_under_a_wedge(deck):
    """The middle layer pinches out, and all the drop is across the barrier under it."""
    surfaces = np.array([[0, 0, 0], [2, 2, 1], [2, 2, 2], [4, 4, 4.0]])[:, None]
    multipliers = np.array([[1e-6, 1], [1, 1e-6], [1, 1]])[:, None]
    grid = upright([0, 10, 20], [0, 10], surfaces).write(deck, MULTZ=multipliers)
    expected = 4e-6 * (1 / 2 + 1 / 1.25) / 2
    bounds = edgems.upscale(grid, directions="z", refine=2).bounds[2]
    assert bounds == pytest.approx([expected] * 2, rel=2e-3)


@pytest.mark.parametrize(("top", "wedge"), [(0, 2), (0, 0.02), (-1e-3, 2)])
def test_a_barrier_holds_under_a_wedge_at_the_top(deck, top, wedge):
    surfaces = np.array([[0, top], [0, wedge], [4, 4.0]])[:, None]
    grid = upright([0, 100], [0, 10], surfaces).write(deck, MULTZ=along(2, [1e-6, 1]))
    bounds = edgems.upscale(grid, directions="z", refine=2).bounds[2]
    assert bounds == pytest.approx([2e-6] * 2, rel=2e-3)
    found = edgems.effective_tensor(edgems.read(deck).kappa, "no-flow")
    assert found[2, 2] == pytest.approx(2e-6, rel=2e-3)


@pytest.mark.parametrize("corner", [0, 1e-5, 1e-3, 1e-2])
def test_a_barrier_holds_under_a_corner_that_is_nearly_pinched(deck, corner):
    surfaces = np.array([0.0, 5, 10, 15])[:, None, None] * np.ones((2, 2))
    surfaces[1, 0, 0] = 10 - corner
    upright([0, 10], [0, 10], surfaces).write(deck, MULTZ=along(2, [1, 1e-6, 1]))
    bounds = edgems.upscale(deck, directions="z", refine=1).bounds[2]
    assert bounds == pytest.approx([15e-6 / ((3.75 + 5) / 2)] * 2, rel=2e-3)


def test_a_component_of_zero_seals(deck):
    grid = upright([0, 5, 9], [0, 4], np.array([0.0, 1, 2, 3])[:, None, None] + [0, 1, 1])
    result = edgems.upscale(grid.write(deck, PERMX=5, PERMZ=along(2, [5, 0, 5])), refine=1)
    assert result.bounds[2] == [0, 0] and result.bounds[1] == pytest.approx([5, 5], rel=1e-3)


THIN = level([0, 10, 20], [0, 10], [0, 4, 4.5, 10])
INACTIVE, SMALL = "ACTNUM\n2*1 2*0 2*1 /\n", "MINPV\n20 /\n"
OPEN = 4 / 2 + 5.5 / 11


@pytest.mark.parametrize(
    ("more", "resistance"),
    [
        (INACTIVE, np.inf),
        (INACTIVE + "PINCH\n0.4 /", np.inf),
        (INACTIVE + "PINCH\n0.6 /", OPEN),
        (SMALL, np.inf),
        (SMALL + "PINCH\n/", OPEN),
        (SMALL + "PINCH\n0.1 NOGAP /", np.inf),
        (SMALL + "PINCH\n3* ALL /", OPEN + 0.5 / 0.1),
        (SMALL + "MULTZ\n2*0.5 2*0.1 2*1 /\nPINCH\n/", OPEN * 1.5),
        (SMALL + "MULTZ\n2*0.5 2*0.1 2*1 /\nPINCH\n4* ALL /", OPEN * 5.5),
    ],
)
def test_pinch_and_minpv(deck, more, resistance):
    THIN.write(deck, more, PERMX=along(2, [2, 0.1, 11]), PORO=0.2)
    expected = [(4 * 2 + 5.5 * 11) / 10] * 2 + [10 / resistance]
    assert edgems.upscale(deck).effective_tensor.diagonal() == pytest.approx(expected, rel=1e-3)


def test_a_void_between_layers(deck):
    grid = level([0, 10], [0, 10], [0, 4, 10])
    grid.depths[1, :, :, 0] = 5
    for more, kz in {"": 0, "PINCH\n/": 10 / 9, "PINCH\n2* 0.5 /": 0}.items():
        found = edgems.upscale(grid.write(deck, more)).effective_tensor.diagonal()
        assert found == pytest.approx([0.9, 0.9, kz])
    deck.write_text("DIMENS\n1 1 2 /\nDZ\n4 5 /\nTOPS\n0 5 /\nPERMX\n2*1 /\n")
    assert edgems.upscale(deck).nodal[2, 2] == pytest.approx(10 / 9)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (
            "MULTY-\n13*1 2 13*1 /",
            r"MULTY- is 2 in the cell \(2, 2, 2\): it must lie between 0 and 1",
        ),
        ("MULTZ\n-1 26*1 /", r"MULTZ is -1 in the cell \(1, 1, 1\)"),
        (FAULT + "MULTFLT\nF1 3 /\n/", "MULTFLT must lie between 0 and 1"),
        (FAULT + "MULTFLT\nF2 0.5 /\n/", "MULTFLT names 'F2', which no FAULTS before it has"),
        ("FAULTS\nF 1 2 1 1 1 1 X /\n/", "whose box must be one cell thick"),
        ("FAULTS\nF 1 1 1 1 1 1 /\n/", "and a face such as X or Y-"),
        ("NNC\n1 1 1 3 3 3 0.5 /\n/", r"line \d+: NNC sets a simulator's link"),
        ("EDIT\nTRANX\n27*1 /", r"line \d+: TRANX sets a simulator's link"),
        ("PINCH\n0.1 WIDE /", "PINCH has 'WIDE' where it takes GAP or NOGAP"),
        ("ADDZCORN\n1 /\n/", "ADDZCORN shapes the grid in a way that edgems does not read"),
    ],
)
def test_what_has_no_meaning_in_a_medium(deck, more, message):
    with pytest.raises(InputError, match=message):
        edgems.read(level(*LINES).write(deck, more))


@pytest.mark.parametrize(("multiplier", "kept"), [(1e-9, 1e-9), (1e-20, 0)])
def test_a_tiny_multiplier(deck, multiplier, kept):
    result = edgems.upscale(level(*LINES).write(deck, MULTX=[multiplier, 1, 1]), refine=1)
    assert result.bounds[0] == pytest.approx([3 * kept] * 2, rel=1e-2, abs=0)


def test_a_saved_mesh_in_which_two_films_meet_reads_back(deck, tmp_path, solve):
    level(*LINES).write(deck, MULTX=[0.1, 1, 1], MULTY=along(1, [0.1, 1, 1]))
    flow = "--source=0", "--dirichlet=xmin=1", "--dirichlet=xmax=0"
    solve(deck, *flow, "--output", tmp_path / "u.vtu")
    found = edgems.upscale(tmp_path / "u.vtu", directions="x").effective_tensor[0, 0]
    assert found == pytest.approx(in_series(np.diff(LINES[0]), 1, [0.1, 1]), rel=1e-3)
