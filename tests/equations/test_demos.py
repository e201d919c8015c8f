"""The demos of other equations, at a small size."""

import numpy as np
import pytest

from demos import (
    adaptive_refinement,
    fibre_composite,
    fibre_modes,
    newton,
    periodic_cell,
    photonic_crystal,
    plume,
    tracer,
)
from tests.equations.truth import complex_only


def test_newton(out):
    steps, gap = newton.main(64, out)
    assert len(steps) <= 8
    assert steps[-2] < 3 * steps[-3] ** 2
    assert gap < 0.01


def test_fibre_composite(out):
    force, deflection, error = fibre_composite.main(0.05, out)
    assert force == pytest.approx([0, -1], abs=1e-6)
    assert error < 1e-3
    # Timoshenko's beam, between the Reuss modulus for 41 % of glass and twice that.
    modulus = 1 / (0.59 / 3.5e3 + 0.41 / 72e3) / (1 - 0.3**2)
    assert 0.5 < deflection / (108 * (1 + 0.85 / 9) / modulus) < 1


def test_fibre_modes(out):
    bending, _, stretching = fibre_modes.main(0.05, out)[:3]
    # A bar and a beam of length 3 share their speed of sound. Shear takes 7 % off Euler's frequency
    # for so short a beam, and its skin of resin a little more.
    speed = 4 * 3 * stretching
    assert 0.85 < bending / (3.516 / (2 * np.pi * 9) * speed / 12**0.5) < 0.93
    modulus = 1 / (0.59 / 3.5e3 + 0.41 / 72e3) / (1 - 0.3**2)
    assert 1 < speed**2 * (0.59 * 1.2e-9 + 0.41 * 2.55e-9) / modulus < 2


@pytest.mark.scalars
def test_periodic_cell(out):
    K, C, again = periodic_cell.main(0.03, out)
    # Maxwell Garnett's formula is within 1e-3 of this array's series (Perrins and others, 1979).
    assert K.ravel() == pytest.approx([0.4, 0, 0, 0.4], abs=1e-3)
    assert again == pytest.approx(K[0, 0], 1e-5)
    assert [C[1, 1], C[2, 2]] == pytest.approx([C[0, 0], (C[0, 0] - C[0, 1]) / 2], 2e-3)
    # So is Hill's lower bound on the bulk modulus in the plane.
    shear, bulks = 3.5 / 2.7, (3.5 / 2.7 / 0.3, 72 / 2.44 / 0.56)
    assert C[:2, :2].mean() == pytest.approx(2 / sum(1 / (k + shear) for k in bulks) - shear, 3e-3)


@pytest.mark.scalars
def test_tracer(out):
    lost, least, most, curve = tracer.main(64, out)
    assert lost < 1e-12 and least >= -1e-13 and most < 1 + 1e-11
    assert curve[0] == 0 and (np.diff(curve) > -1e-13).all() and 0.7 < curve[-1] < 1


def test_adaptive_refinement(out):
    even, adaptive = adaptive_refinement.main(out=out)
    slopes = [np.polyfit(*np.log(rows[-3:, :2].T), 1)[0] for rows in (even, adaptive)]
    assert slopes[1] < -0.45 < -0.4 < slopes[0]
    # The exact energy lies within every one of the brackets.
    _, bounds, energies = np.vstack([even, adaptive]).T
    assert (energies * (1 - bounds**2)).max() < energies.min()


def test_plume(out):
    share, error = plume.main(128, out)
    assert share == pytest.approx(1, abs=0.02)
    assert error < 1e-3


@complex_only
def test_photonic_crystal(out):
    (in_gap, error), (below, other_error) = photonic_crystal.main(0.1, out)
    assert in_gap > 0.85 > 0.4 > below
    assert max(error, other_error) < 1e-3
