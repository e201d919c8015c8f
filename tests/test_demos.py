"""Every demo runs at a small size, draws its picture, and gives the right number."""

import csv

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from PIL import Image
from scipy.sparse.linalg import splu

import edgems
from demos import (
    convergence_rates,
    edge_wavelets,
    heat_equation,
    local_basis_functions,
    monte_carlo_inclusion,
    pumping_test,
    recover_kappa,
    reproduce_paper,
    reservoir,
    sample_size,
    skeleton_and_estimate,
    wave_in_channels,
    well_placement,
)
from tests import plain
from tests.equations import test_demos as in_either_build
from tests.helpers import ROOT, box, diffusion, direct, distance, energy, integrate
from tests.pictures import colours_by_panel


def test_every_demo_is_listed_and_tested():
    for path in (ROOT / "demos").glob("[a-z]*.py"):
        if path.stem != "unit_box":
            assert path.name in (ROOT / "docs" / "demos.md").read_text()
            assert f"test_{path.stem}" in globals() | vars(in_either_build)


def test_edge_wavelets(out):
    assert edge_wavelets.main(out) == pytest.approx([1, 2], abs=0.02)


def test_local_basis_functions(out):
    values, panels = local_basis_functions.main(32, out)
    chi, _, _, extension, *modes = panels.values()
    # The middle quarter of the field, on a mesh of its own.
    middle = edgems.gallery.channels_2d()[136:384:16, 136:384:16]
    setup = diffusion(box(16, size=0.5), middle)
    A, u, v = plain.assemble(setup.a), ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
    M = plain.assemble(u * v * ufl.ds).toarray()
    exact = 1 / scipy.linalg.eigvalsh(M, A.toarray() + M)[::-1][:6] - 1
    assert values == pytest.approx(exact, rel=1e-6, abs=1e-6)
    order = np.lexsort(chi.function_space.tabulate_dof_coordinates().round(9).T)
    order = order[np.argsort(np.lexsort(setup.V.tabulate_dof_coordinates().round(9).T))]
    for mode, value in zip(modes, exact[[1, 5]], strict=True):
        w = mode.x.array[order]
        assert np.abs(A @ w - value * M @ w).max() < 1e-6 * value
    x = setup.V.tabulate_dof_coordinates()
    hat = (1 - np.abs(4 * x[:, 0] - 1)) * (x[:, 1] < 1e-9)
    expected = plain.harmonic(A, M.diagonal() < 1e-9, hat[:, None])[:, 0]
    assert extension.x.array[order] == pytest.approx(expected, abs=1e-9)


def test_skeleton_and_estimate(out):
    assert skeleton_and_estimate.main(128, out) > 30


def test_well_placement(out):
    needed = well_placement.main(64, 3, out)
    setup = diffusion(box(64), edgems.gallery.lognormal(contrast=1e4))
    x, y = ufl.SpatialCoordinate(setup.V.mesh)
    well = ufl.exp(-((x - 0.5) ** 2 + (y - 0.3) ** 2) / 4e-4) / (np.pi * 4e-4)
    u = direct(setup._replace(L=well * ufl.TestFunction(setup.V) * ufl.dx(degree=3)))
    assert needed[1] == pytest.approx(energy(setup.a, u), rel=1e-4)


def test_monte_carlo_inclusion(out):
    means = monte_carlo_inclusion.main(96, 4, out)
    setup, rng = diffusion(box(96), edgems.gallery.channels_2d()), np.random.default_rng(0)
    x, background = (
        setup.kappa.function_space.tabulate_dof_coordinates(),
        setup.kappa.x.array.copy(),
    )
    for mean in means:
        setup.kappa.x.array[:] = monte_carlo_inclusion.draw(rng, x, background)
        assert mean == pytest.approx(energy(setup.a, direct(setup)), rel=1e-6)
    assert np.ptp(means) > 1e-3 * means[0]


def test_heat_equation(out):
    kept, square = heat_equation.main(64, 10, out)
    setup = diffusion(box(64), edgems.gallery.channels_2d())
    u, v, T = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V), fem.Function(setup.V)
    T.interpolate(lambda x: np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.5) ** 2) / 0.01))
    step = setup._replace(a=1e3 * u * v * ufl.dx + setup.a, L=1e3 * T * v * ufl.dx, bcs=[])
    for _ in range(10):
        T.x.array[:] = direct(step).x.array
    assert kept == pytest.approx(1, rel=1e-3)
    assert square == pytest.approx(integrate(T**2 * ufl.dx), rel=1e-3)


def test_wave_in_channels(out):
    last, setup = (
        wave_in_channels.main(48, 6, out),
        diffusion(box(48), edgems.gallery.channels_2d(contrast=9)),
    )
    start, m = (
        fem.Function(setup.V),
        ufl.TrialFunction(setup.V) * ufl.TestFunction(setup.V) * ufl.dx,
    )
    start.interpolate(wave_in_channels.pulse)
    A, M, dt = plain.assemble(setup.a), splu(plain.assemble(m).tocsc()), 0.3 / 1000
    u, v = start.x.array, dt / 2 * M.solve(A @ start.x.array)
    for _ in range(1000):  # leapfrog
        u = u + dt * (v := v - dt * M.solve(A @ u))
    assert np.linalg.norm(last.x.array - u) < 0.01 * np.linalg.norm(u)
    with Image.open(out / "wave_in_channels.gif") as animation:
        assert animation.n_frames == 7


def test_pumping_test(out):
    drawdowns, error = pumping_test.main(96, 8, out)
    assert drawdowns.shape == (200, 8, 8) and error < 1e-3


def test_recover_kappa(out):
    assert recover_kappa.main(24, 25, out) < 0.7
    survey, (weights, step) = recover_kappa.Survey(24), np.random.default_rng(0).random((2, 144))
    less, (_, gradient), more = (
        survey.misfit(weights + h * step, [0, 0]) for h in (-0.01, 0, 0.01)
    )
    assert gradient @ step == pytest.approx((more[0] - less[0]) / 0.02, 1e-2)


@pytest.mark.slow
def test_convergence_rates(tmp_path):
    rates = convergence_rates.main(64, tmp_path)
    curves = colours_by_panel(tmp_path / "convergence_rates.png", 2, 2)
    assert (curves >= [4, 2, 2, 4]).all()  # In the last panel, one curve may hide another.
    setup = diffusion(box(64), edgems.gallery.lognormal())
    u, u_h = fem.Function(setup.V), direct(setup)

    def slope(x, runs):
        errors = []
        for coarse, level in runs:
            u.x.array[:] = plain.solve(setup, coarse, edgems.Haar(level), "paper")
            errors.append(distance(setup.a, u, u_h))
        return pytest.approx(np.polyfit(np.log(x), np.log(errors), 1)[0], rel=1e-3)

    assert rates["2^ℓ: lognormal"] == slope(2 ** np.arange(5), [(4, level) for level in range(5)])
    assert rates["H: lognormal, level 0"] == slope([4, 4, 2, 1], [(n, 0) for n in (2, 2, 4, 8)])
    # The paper's bounds.
    assert min(rates[f"H: {field}, level 3"] for field in ("channels", "lognormal")) > 0.9
    assert max(rates["Λ: channels"], rates["Λ: lognormal"], rates["2^ℓ: channels"]) < -0.5
    assert max(abs(rate) for name, rate in rates.items() if "paper" in name) < 0.06
    assert len(rates) == 13


@pytest.mark.slow
def test_reproduce_paper(tmp_path):
    layer = edgems.gallery.lognormal(220)[:, :60]
    np.savetxt(tmp_path / "layer.txt", layer)
    reproduce_paper.main(tmp_path / "layer.txt", {2: (16, (2, 4)), 3: (6, (2,))}, tmp_path)
    assert len(list(tmp_path.glob("*.tex"))) == 10
    rows = list(csv.DictReader((tmp_path / "model_2_SPE10_wemsfem.csv").read_text().splitlines()))
    setup = diffusion(box(16), layer)
    u = setup.problem(coarse=2, basis=edgems.Haar(0), formulation="paper").solve()
    assert float(rows[0]["error_energy"]) == pytest.approx(distance(setup.a, u, direct(setup)))
    for model in ("1_stand-in", "2_SPE10", "3_stand-in"):
        assert colours_by_panel(tmp_path / f"model_{model}.png", 2, 2).min() > 0


def test_sample_size(out):
    rows, windows = sample_size.main(cells=48, out=out)
    assert [row["porosity"] for row in rows] == pytest.approx([0.3, 0.38, 0.45], abs=0.02)
    assert rows[0]["upper"] < rows[1]["lower"] < rows[1]["upper"] < rows[2]["lower"]
    assert windows[1] == pytest.approx([rows[0]["kz"]]) and windows[6].std() > 2 * windows[2].std()
    assert len((out / "samples.csv").read_text().splitlines()) == 4


def test_reservoir(out):
    kappa, curve, result = reservoir.main((18, 12, 6), out)
    assert kappa == pytest.approx(result.bounds[0][0], rel=0.15)
    assert curve[0] == 0 and (np.diff(curve) > -1e-9).all() and 0.5 < curve[-1] <= 1
