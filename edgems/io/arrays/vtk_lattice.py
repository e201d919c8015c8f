"""What a VTK image holds, as plain arrays that can leave the process which read it."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pyvista

_BOOKKEEPING = re.compile("vtk|ObjectId|SourceElement|(Pedigree|Global)(Element|Node)Id")
_HIDDEN_POINT, _HIDDEN_CELL = 2, 32  # bits of vtkGhostType


class Data(NamedTuple):
    """The arrays of the points or of the cells, x fastest, and a mask of those blanked."""

    arrays: dict[str, np.ndarray]
    hidden: np.ndarray


class Lattice(NamedTuple):
    """An image or a rectilinear grid.

    Attributes:
        counts: Of the points along each index, the fastest first.
        lines: A rectilinear grid's coordinates along each.
        matrix: For an image, the point of an index is at ``first + matrix @ index``.
    """

    suffix: str
    counts: tuple[int, ...]
    points: Data
    cells: Data
    lines: list[np.ndarray]
    matrix: np.ndarray
    first: np.ndarray


def lattice(suffix: str, grid: "pyvista.ImageData | pyvista.RectilinearGrid") -> Lattice:
    points = point_data(dict(grid.point_data.items()), grid.n_points)
    cells = cell_data(dict(grid.cell_data.items()), grid.n_cells)
    lines, matrix, first = [], np.eye(3), np.zeros(3)
    if hasattr(grid, "spacing"):
        matrix = np.array(grid.direction_matrix) * grid.spacing
        first = grid.origin + matrix @ grid.extent[::2]
    else:
        lines = [np.array(x) for x in (grid.x, grid.y, grid.z)]
    return Lattice(suffix, tuple(grid.dimensions), points, cells, lines, matrix, first)


def point_data(stored: dict[str, np.ndarray], count: int) -> Data:
    return _data(stored, count, _HIDDEN_POINT)


def cell_data(stored: dict[str, np.ndarray], count: int) -> Data:
    return _data(stored, count, _HIDDEN_CELL)


def _data(stored: dict[str, np.ndarray], count: int, bit: int) -> Data:
    found = {name: np.asarray(values) for name, values in stored.items()}
    hidden = np.zeros(count, dtype=bool)
    if "vtkGhostType" in found:
        hidden |= found["vtkGhostType"].astype(np.uint8) & bit > 0
    if "vtkValidPointMask" in found:  # ParaView's resampling marks what lay outside its source
        hidden |= ~found["vtkValidPointMask"].view(np.uint8).reshape(count, -1).any(axis=1)
    numeric = {n: a for n, a in found.items() if a.dtype.kind in "fiub"}
    return Data({n: a for n, a in numeric.items() if not _BOOKKEEPING.match(n)}, hidden)
