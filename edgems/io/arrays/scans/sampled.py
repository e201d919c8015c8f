"""What NRRD, MetaImage and NIfTI have in common: voxels placed by their centres."""

from pathlib import Path

import numpy as np

from edgems.io.arrays.placement import by_matrix
from edgems.io.raster import Raster


def placed(
    path: Path, raster: Raster, steps: np.ndarray, centre: np.ndarray, unit: str | None = None
) -> Raster:
    """``steps`` has a column for each of its fastest indices, and ``centre`` is the first voxel's.

    A slice may lie in a space of three axes. It keeps those along which it runs, if they are two.
    """
    dim = steps.shape[1]
    if len(steps) > dim:
        along = np.flatnonzero(np.abs(steps).max(axis=1) > 1e-6 * np.abs(steps).max())
        if len(along) == dim:
            steps, centre = steps[along], centre[along]
        else:
            steps, centre = np.linalg.qr(steps, mode="r"), np.zeros(dim)
            steps *= np.sign(steps.diagonal())[:, None]
    return by_matrix(path, raster, steps, centre - steps.sum(axis=1) / 2, unit)
