"""VTK's images and rectilinear grids. Of point data, each point is a voxel."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import pick
from edgems.io.arrays.placement import by_matrix, of_centres, of_faces
from edgems.io.arrays.vtk_lattice import Lattice
from edgems.io.raster import Axis, Lazy, Raster, Values
from edgems.io.request import Request


def read_lattice(path: Path, lattice: Lattice, request: Request) -> Raster:
    arrays = lattice.points.arrays | lattice.cells.arrays
    if not arrays:
        raise InputError(f"{path}: a VTK grid with no array for its cells: save κ as cell data")
    chosen = pick(str(path), list(arrays), request)
    if len({name in lattice.cells.arrays for name in chosen}) > 1:
        raise InputError(f"{path}: {', '.join(chosen)} mix point and cell data: save them alike")
    of_cells = chosen[0] in lattice.cells.arrays
    hidden = _hidden_cells(lattice) if of_cells else _hidden_points(lattice)
    if any(len(arrays[name]) != hidden.size for name in chosen):
        raise InputError(f"{path}: {', '.join(chosen)} do not fill the grid: is it truncated?")
    stack = np.concatenate([arrays[name].reshape(*hidden.shape, -1) for name in chosen], axis=-1)
    if hidden.any():
        stack = np.ma.masked_array(stack, np.broadcast_to(hidden[..., None], stack.shape))
    components: list[Values] = [stack[..., i] for i in range(stack.shape[-1])]
    if stack.dtype == np.uint8 and len(chosen) == 1:  # perhaps colours
        components = [Lazy(hidden.shape, stack.__getitem__)]
    if len(components) > 3:
        raise InputError(f"{path}: {chosen[0]!r} is no number or diagonal: pose it in Python")
    notes = [f"VTK {lattice.suffix}, variable {', '.join(map(repr, chosen))}"]
    raster = Raster(components, notes, kind="image" if len(components) == 1 else "array")
    if not lattice.lines:
        corner = lattice.first - lattice.matrix.sum(axis=1) * (0 if of_cells else 0.5)
        return by_matrix(path, raster, lattice.matrix, corner)
    axes = [
        (of_faces if of_cells else of_centres)(path, name, x)
        if len(x) > 1
        else Axis(name, np.ones(1), origin=float(x[0]))
        for name, x in zip("xyz", lattice.lines, strict=True)
    ]
    return replace(raster, axes=tuple(axes[::-1]))


def _hidden_points(lattice: Lattice) -> np.ndarray:
    return lattice.points.hidden.reshape(lattice.counts[::-1])


def _hidden_cells(lattice: Lattice) -> np.ndarray:
    """VTK also hides a cell if any of its points is hidden."""
    hidden = _hidden_points(lattice)
    for axis, count in enumerate(hidden.shape):
        if count > 1:
            hidden = np.delete(hidden, 0, axis) | np.delete(hidden, -1, axis)
    return hidden | lattice.cells.hidden.reshape(hidden.shape)
