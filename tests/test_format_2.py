"""The files of `solve --output` and `upscale --output`, as an earlier release wrote them."""

import numpy as np
import pytest

import edgems
from edgems.io.formats import read
from edgems.io.opening import import_h5py
from edgems.io.request import Request
from tests.helpers import ROOT

pytestmark = pytest.mark.brief

STORED = ROOT / "tests" / "format_2"
FLOW = "--source=0", "--dirichlet=xmin=1", "--dirichlet=xmax=0", "--rtol=1e-9"
# The deck that was upscaled is even within each block, so these are its own values.
KX = np.array([[[10, 40], [20, 80]], [[30, 120], [50, 200]]])


def test_a_solution_with_its_velocity(solve):
    """The figures are those that the run which wrote the file printed."""
    result = solve(STORED / "flow.xdmf", *FLOW)
    assert result["energy"] == pytest.approx(400.2014468735, 1e-9)
    assert result["effective_permeability"] == pytest.approx(800.4028937471, 1e-9)
    with import_h5py().File(STORED / "flow.h5") as file:
        kappa, velocity = (file[f"Function/{name}/0"][:] for name in ("kappa", "velocity"))
    assert sorted(edgems.read(STORED / "flow.xdmf").kappa.x.array) == sorted(kappa.ravel())
    assert velocity[:, 0].mean() == pytest.approx(result["outflows"]["xmax"])


@pytest.mark.parametrize("suffix", ["inc", "npz"])
def test_upscaled_blocks(solve, suffix):
    raster = read(STORED / f"blocks.{suffix}", Request())
    assert np.allclose(raster.arrays, [KX, KX + 1, KX / 10], 1e-9, 0)
    assert [widths.tolist() for widths in raster.widths] == [[3, 7], [5, 7], [0.5, 1.5]]
    layer = read(STORED / f"layer.{suffix}", Request())
    assert np.allclose(np.squeeze(layer.arrays), [KX[1], KX[1] + 1, KX[1] + 0.5], 1e-9, 0)
    assert [widths.tolist() for widths in layer.widths[:2]] == [[3, 7], [5, 7]]
    rows = 10 / (3 / KX[1, :, 0] + 7 / KX[1, :, 1])  # in series, and then side by side
    found = solve(STORED / f"layer.{suffix}", *FLOW)["effective_permeability"]
    assert found == pytest.approx(rows @ [5, 7] / 12)
