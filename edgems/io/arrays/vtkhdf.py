"""VTKHDF images and rectilinear grids, through h5py.

VTK's own reader fails on sound files: up to 9.7.0 on every extent that does not start at zero,
which it takes for an offset into the arrays, and in 9.7.3 still on some that are one layer thick.
"""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_unpacking
from edgems.io.arrays.vtk_image import read_lattice
from edgems.io.arrays.vtk_lattice import Lattice, cell_data, point_data
from edgems.io.raster import Raster
from edgems.io.request import Request
from edgems.text import times

if TYPE_CHECKING:
    import h5py

_OF_AN_IMAGE = {"WholeExtent", "Spacing", "Direction"}


def is_grid(root: "h5py.File") -> bool:
    """Whether the file holds an image or a rectilinear grid."""
    return "VTKHDF/XCoordinates" in root or (
        "VTKHDF" in root and bool(_OF_AN_IMAGE & set(root["VTKHDF"].attrs))
    )


def read_grid(path: Path, grid: "h5py.Group", request: Request) -> Raster:
    """Of a series in time, the first step is read, as VTK does."""

    def stated(name: str) -> np.ndarray:
        if name not in grid.attrs:
            raise InputError(f"{path}: its group VTKHDF lacks the attribute {name}: add it")
        return np.asarray(grid.attrs[name])

    lines, matrix, first = [], np.eye(3), np.zeros(3)
    if "XCoordinates" in grid:
        counts = tuple(stated("Dimensions").tolist())
        check_unpacking(path, counts, 8, request)
        lines = [_line(path, grid, axis, count) for axis, count in zip("XYZ", counts, strict=True)]
    else:
        low, high = stated("WholeExtent").reshape(3, 2).T.astype(np.int64)
        counts = tuple((high - low + 1).tolist())
        matrix = stated("Direction").reshape(3, 3) * stated("Spacing").astype(float)
        first = stated("Origin") + matrix @ low
        check_unpacking(path, counts, 8, request)
    cell_counts = tuple(max(count - 1, 1) for count in counts)
    points = point_data(_arrays(path, grid, "PointData", counts, request), math.prod(counts))
    cells = cell_data(_arrays(path, grid, "CellData", cell_counts, request), math.prod(cell_counts))
    lattice = Lattice(".vtkhdf", counts, points, cells, lines, matrix, first)
    name = request.variable and re.sub(r"/?(VTKHDF/)?(Point|Cell)Data/", "", request.variable)
    return read_lattice(path, lattice, request._replace(variable=name))


def _line(path: Path, grid: "h5py.Group", axis: str, count: int) -> np.ndarray:
    """The coordinates along an axis. A series in time holds those of its steps in a row."""
    name = f"{axis}Coordinates"
    start = _first_offset(grid, f"{name}Offsets")
    line = grid[name][start : start + count] if "Steps" in grid else grid[name][: count + 1]
    if line.shape != (count,):
        raise InputError(
            f"{path}: {name} has {grid[name].size} values, and Dimensions needs {count}: "
            "correct one of them"
        )
    return line


def _first_offset(grid: "h5py.Group", name: str) -> int:
    return int(grid.get(f"Steps/{name}", [0])[0])


def _arrays(
    path: Path, grid: "h5py.Group", group: str, counts: tuple[int, ...], request: Request
) -> dict[str, np.ndarray]:
    """A group's numbers, with a row for each point or cell. They are stored [t, z, y, x, part]."""
    arrays, wanted = {}, [count for count in counts[::-1] if count > 1]
    for name, dataset in grid.get(group, {}).items():
        if not hasattr(dataset, "dtype") or dataset.dtype.kind not in "fiub":
            continue
        step = (_first_offset(grid, f"{group}Offsets/{name}"),) if "Steps" in grid else ()
        shape = dataset.shape[len(step) :]
        # Writers differ in whether they keep an index that has only one value.
        stored = [count for count in shape if count != 1]
        if wanted not in (stored, stored[:-1]):
            raise InputError(
                f"{path}: {group}/{name} has the shape {times(shape)}, and the grid needs "
                f"{times(counts[::-1])}, with z first: correct one of them"
            )
        check_unpacking(path, shape, dataset.dtype.itemsize, request)
        values = np.reshape(dataset[step], (math.prod(counts), -1))
        arrays[name] = values[:, 0] if values.shape[1] == 1 else values
    return arrays
