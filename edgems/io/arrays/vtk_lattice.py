"""What a VTK image holds, as plain arrays that can leave the process which read it."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pyvista

_BOOKKEEPING = re.compile("vtk|ObjectId|SourceElement|(Pedigree|Global)(Element|Node)Id")


class Lattice(NamedTuple):
    """The format's suffix, and for each array its values, widths and origin."""

    suffix: str
    arrays: dict[str, tuple[np.ndarray, list[np.ndarray], np.ndarray]]


def _numeric(arrays: "pyvista.DataSetAttributes") -> dict[str, np.ndarray]:
    found = {name: np.array(arrays[name]) for name in arrays.keys()}  # noqa: SIM118
    return {n: a for n, a in found.items() if a.dtype.kind in "fiub" and not _BOOKKEEPING.match(n)}


def lattice(suffix: str, grid: "pyvista.ImageData | pyvista.RectilinearGrid") -> Lattice:
    """A point of an image is a voxel."""
    cells, origin = _numeric(grid.cell_data), np.array(grid.bounds[::2])
    if not hasattr(grid, "spacing"):
        widths = [np.diff(x) if len(x) > 1 else np.ones(1) for x in (grid.x, grid.y, grid.z)]
        return Lattice(suffix, {name: (values, widths, origin) for name, values in cells.items()})
    steps, counts = np.abs(grid.spacing), np.array(grid.dimensions)
    around, between = (list(map(np.full, n, steps)) for n in (counts, np.maximum(counts - 1, 1)))
    points = {n: (a, around, origin - steps / 2) for n, a in _numeric(grid.point_data).items()}
    return Lattice(suffix, points | {name: (a, between, origin) for name, a in cells.items()})
