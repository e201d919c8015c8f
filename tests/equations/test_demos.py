"""The demos of other equations, at a small size."""

import pytest

from demos import newton, photonic_crystal, plume
from tests.equations.truth import complex_only


def test_newton(out):
    steps, gap = newton.main(64, out)
    assert len(steps) <= 8
    assert steps[-2] < 3 * steps[-3] ** 2
    assert gap < 0.01


def test_plume(out):
    share, error = plume.main(128, out)
    assert share == pytest.approx(1, abs=0.02)
    assert error < 1e-3


@complex_only
def test_photonic_crystal(out):
    (in_gap, error), (below, other_error) = photonic_crystal.main(0.1, out)
    assert in_gap > 0.85 > 0.4 > below
    assert max(error, other_error) < 1e-3
