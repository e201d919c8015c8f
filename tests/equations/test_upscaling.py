"""Upscaling works in either build."""

import numpy as np
import pytest

import edgems

pytestmark = pytest.mark.scalars


@pytest.mark.brief
def test_a_laminate_and_its_blocks(tmp_path, solve):
    np.save(path := tmp_path / "k.npy", np.tile([1.5, 6.0], (4, 2)))
    result = solve(path, "--blocks=2", command="upscale")
    assert np.allclose(result["effective_tensor"], np.diag([2.4, 3.75]))
    assert np.allclose(result["block_tensors"], np.diag([2.4, 3.75]))
    kappa = edgems.read(path).kappa
    assert edgems.effective_tensor(kappa, "linear")[1, 1] == pytest.approx(3.75)
    words = (
        "--source=0",
        "--dirichlet=xmin=1",
        "--dirichlet=xmax=0",
        "--output",
        tmp_path / "u.xdmf",
    )
    solve(path, *words)
    assert solve(tmp_path / "u.xdmf", *words[:3])["effective_permeability"] == pytest.approx(2.4)
