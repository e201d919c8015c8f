"""The geometry of a DREAM.3D file, which belongs to a group above its arrays."""

from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from edgems.io.arrays.placement import by_matrix, of_faces
from edgems.io.raster import Axis, Raster

if TYPE_CHECKING:
    import h5py


def placed(path: Path, item: "h5py.Dataset", raster: Raster) -> Raster | None:
    """None unless it is a cell array of DREAM.3D, which is indexed [z, y, x, component]."""
    stated = _geometry(item)
    if "DIMENSIONS" not in stated or item.shape[:3] != tuple(stated["DIMENSIONS"][::-1]):
        return None
    grid = Raster([np.broadcast_to(0, item.shape[:3])], axes=tuple(map(Axis, "zyx")))
    if "SPACING" in stated:
        grid = by_matrix(path, grid, np.diag(stated["SPACING"]), stated.get("ORIGIN", np.zeros(3)))
    elif tuple(len(stated.get(f"{name}Bounds", ())) - 1 for name in "xyz") == grid.shape:
        grid.axes = tuple(of_faces(path, name, stated[f"{name}Bounds"]) for name in "zyx")
    else:
        grid.not_a_box = f"{path}: a rectilinear grid of DREAM3D-NX, whose bounds are not read"
    axes = grid.axes + (Axis("component"),) * (item.ndim - 3)
    notes = [*raster.notes, "DREAM.3D's geometry"]
    return replace(raster, axes=axes, notes=notes, not_a_box=grid.not_a_box)


def _geometry(item: "h5py.Dataset") -> dict[str, np.ndarray]:
    """Format 7 has it as the datasets of a group, and format 8 as attributes."""
    keys = "DIMENSIONS", "SPACING", "ORIGIN", "xBounds", "yBounds", "zBounds"
    for name in PurePosixPath(item.name).parents:
        group = item.file[str(name)]
        if (old := group.get("_SIMPL_GEOMETRY")) is not None:
            return {key: _as_typed(old[key]) for key in keys if key in old}
        if "_DIMENSIONS" in (new := group.attrs):
            return {key: _as_typed(new[f"_{key}"]) for key in keys if f"_{key}" in new}
    return {}


def _as_typed(values: ArrayLike) -> np.ndarray:
    """Single precision makes 0.1 into 0.100000001, and its shortest decimal is 0.1 again."""
    return np.ravel(values).astype(str).astype(float)
