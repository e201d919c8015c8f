"""VTK's images and rectilinear grids. Of point data, each point is a voxel.

VTKHDF ones are read with h5py. VTK's own reader takes an extent that does not start at zero for an
offset into the arrays, up to 9.7.0, and in 9.7.3 still fails on some that are one layer thick.
"""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_unpacking, pick
from edgems.io.arrays.placement import by_matrix, of_centres, of_faces
from edgems.io.meshes.listing import StructuredPoints, numeric
from edgems.io.raster import Axis, Lazy, Raster, Values
from edgems.io.request import Request
from edgems.text import times

_HIDDEN_POINT, _HIDDEN_CELL = 2, 32  # bits of vtkGhostType


def read_lattice(path: Path, title: str, lattice: StructuredPoints, request: Request) -> Raster:
    arrays = numeric(lattice.points | lattice.cells)
    if not arrays:
        raise InputError(
            f"{path}: a VTK grid with no array for its cells: save the values as cell data"
        )
    chosen = pick(str(path), list(arrays), request)
    if len({name in lattice.cells for name in chosen}) > 1:
        raise InputError(f"{path}: {', '.join(chosen)} mix point and cell data: save them alike")
    hidden = _hidden(lattice.points, lattice.counts[::-1], _HIDDEN_POINT)
    if of_cells := chosen[0] in lattice.cells:
        for axis in np.flatnonzero(np.array(hidden.shape) > 1):  # a hidden point hides its cells
            hidden = np.delete(hidden, 0, axis) | np.delete(hidden, -1, axis)
        hidden |= _hidden(lattice.cells, hidden.shape, _HIDDEN_CELL)
    if any(len(arrays[name]) != hidden.size for name in chosen):
        raise InputError(f"{path}: {', '.join(chosen)} do not fill the grid: is it truncated?")
    stack = np.concatenate([arrays[name].reshape(*hidden.shape, -1) for name in chosen], axis=-1)
    if hidden.any():
        stack = np.ma.masked_array(stack, np.broadcast_to(hidden[..., None], stack.shape))
    components: list[Values] = [stack[..., i] for i in range(stack.shape[-1])]
    if stack.dtype == np.uint8 and len(chosen) == 1:  # grey levels or colours
        components = [Lazy(hidden.shape, stack.__getitem__)]
    if len(components) > 3:
        raise InputError(f"{path}: {chosen[0]!r} is no number or diagonal: pose it in Python")
    notes = [f"{title}, variable {', '.join(map(repr, chosen))}"]
    raster = Raster(components, notes, kind="image" if len(components) == 1 else "array")
    if not lattice.lines:
        corner = lattice.first - lattice.matrix.sum(axis=1) * (0 if of_cells else 0.5)
        return by_matrix(path, raster, lattice.matrix, corner)
    axes = [
        (of_faces if of_cells else of_centres)(path, name, x) if len(x) > 1 else Axis(name)
        for name, x in zip("xyz", lattice.lines, strict=True)
    ]
    return replace(raster, axes=tuple(axes[::-1]))


def _hidden(arrays: dict[str, np.ndarray], shape: tuple[int, ...], bit: int) -> np.ndarray:
    hidden = np.zeros(math.prod(shape), dtype=bool)
    if "vtkGhostType" in arrays:
        hidden |= arrays["vtkGhostType"].ravel().astype(np.uint8) & bit > 0
    if "vtkValidPointMask" in arrays:  # ParaView's resampling marks what lay outside its source
        hidden |= ~arrays["vtkValidPointMask"].view(np.uint8).reshape(len(hidden), -1).any(axis=1)
    return hidden.reshape(shape)


def read_vtkhdf(path: Path, grid: Any, request: Request) -> Raster:
    """``grid`` is the file's group VTKHDF. Of a series in time the first step is read."""

    def stated(name: str) -> np.ndarray:
        if name not in grid.attrs:
            raise InputError(f"{path}: its group VTKHDF lacks the attribute {name}: add it")
        return np.asarray(grid.attrs[name])

    def start(name: str) -> int:
        return int(grid.get(f"Steps/{name}", [0])[0])

    def line(name: str, count: int) -> np.ndarray:
        found = grid[name][start(f"{name}Offsets") :][: count + ("Steps" not in grid)]
        if found.shape != (count,):
            raise InputError(
                f"{path}: {name} has {grid[name].size} values, and Dimensions needs {count}: "
                "correct one of them"
            )
        return found

    def arrays(group: str, counts: tuple[int, ...]) -> dict[str, np.ndarray]:
        """With a row for each point or cell. They are stored [t, z, y, x, component]."""
        found = {}
        for name, dataset in grid.get(group, {}).items():
            if hasattr(dataset, "dtype") and dataset.dtype.kind in "fiub":
                step = (start(f"{group}Offsets/{name}"),) if "Steps" in grid else ()
                shape = dataset.shape[len(step) :]
                # Writers differ in whether they keep an index that has only one value.
                stored = [count for count in shape if count != 1]
                if [count for count in counts[::-1] if count > 1] not in (stored, stored[:-1]):
                    raise InputError(
                        f"{path}: {group}/{name} has the shape {times(shape)}, and the grid needs "
                        f"{times(counts[::-1])}, with z first: correct one of them"
                    )
                check_unpacking(path, shape, dataset.dtype.itemsize, request)
                found[name] = np.reshape(dataset[step], (math.prod(counts), -1))
        return found

    lines, matrix, first = [], np.eye(3), np.zeros(3)
    if "XCoordinates" in grid:
        counts = tuple(stated("Dimensions").tolist())
        lines = list(map(line, (f"{axis}Coordinates" for axis in "XYZ"), counts))
    else:
        low, high = stated("WholeExtent").reshape(3, 2).T.astype(np.int64)
        counts = tuple((high - low + 1).tolist())
        matrix = stated("Direction").reshape(3, 3) * stated("Spacing").astype(float)
        first = stated("Origin") + matrix @ low
    check_unpacking(path, counts, 8, request)
    cells = arrays("CellData", tuple(max(count - 1, 1) for count in counts))
    lattice = StructuredPoints(counts, arrays("PointData", counts), cells, lines, matrix, first)
    name = request.variable and re.sub(r"/?(VTKHDF/)?(Point|Cell)Data/", "", request.variable)
    return read_lattice(path, "VTKHDF", lattice, request._replace(variable=name))
