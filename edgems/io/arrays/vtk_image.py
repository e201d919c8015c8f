"""VTK's images and rectilinear grids."""

from pathlib import Path
from typing import Any

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.vtk_lattice import Lattice
from edgems.io.field import Field, Lazy, pick
from edgems.io.request import Request


def read_lattice(path: Path, lattice: Lattice, request: Request) -> Field:
    suffix, arrays = lattice
    if not arrays:
        raise InputError(f"{path}: a VTK grid with no array for its cells: save κ as cell data")
    chosen = pick(str(path), list(arrays), request)
    _, widths, origin = arrays[chosen[0]]
    shape = tuple(map(len, widths))[::-1]
    if any(len(arrays[name][0]) != np.prod(shape) for name in chosen):
        raise InputError(f"{path}: {', '.join(chosen)} do not fill the grid: is it truncated?")
    if not all(0 < w.min() <= w.max() < np.inf for w in widths):
        raise InputError(f"{path}: the grid's coordinates must rise along each axis")
    stack = np.concatenate([arrays[name][0].reshape(*shape, -1) for name in chosen], axis=-1)
    components: list[Any] = list(np.moveaxis(stack, -1, 0))
    if stack.dtype == np.uint8 and len(chosen) == 1:  # perhaps colours
        components = [Lazy(shape, stack.__getitem__)]
    if len(components) > 3:
        raise InputError(f"{path}: {chosen[0]!r} is no number or diagonal: pose it in Python")
    note = f"VTK {suffix}, variable {', '.join(map(repr, chosen))}"
    image = len(components) == 1
    return Field(components, [note], widths, is_image=image, oriented=True, origin=list(origin))
