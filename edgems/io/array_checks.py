"""What all readers ask of a field: whether it fits, and which variable it is."""

import math

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io.request import Request
from edgems.runtime import memory
from edgems.text import option, times

MOST_CELLS = 10**9
KAPPA_NAMES = "kappa", "κ", "k", "perm", "permx", "permeability"


def check_shape(
    where: object, shape: tuple[int, ...], each: int = 80, cure: str = "cut the model down",
    most: int = MOST_CELLS,
) -> None:  # fmt: skip
    """Refuse a grid that is empty, past the limit, or too large here at ``each`` bytes a cell."""
    if min(shape) < 1 or math.prod(shape) > most:
        raise InputError(
            f"{where}: a grid must have 1 to {most:,} cells, not {times(shape)}"
            + f": {cure}" * (min(shape) > 0)
        )
    what = f"{where}: reading a grid of {times(shape)}"
    memory.require(MPI.COMM_SELF, each * math.prod(shape), what, cure)


def check_unpacking(where: object, shape: tuple[int, ...], itemsize: int, request: Request) -> None:
    """Refuse, from its stated shape, an array that has to be unpacked whole."""
    cure = (
        f"save a part of it, or as a TIFF stack, HDF5 or .npy, of which {option('crop')} reads "
        "only a part"
    )
    each = 3 * itemsize if request.cuts or request.as_voxels else 80
    check_shape(where, shape or (1,), each, cure)


def fold(where: str, values: np.ndarray, shape: tuple[int, ...] | None) -> np.ndarray:
    """A flat list, x fastest, on its grid."""
    if shape is None:
        raise InputError(
            f"{where}: a flat list of {values.size:,} values has no grid: give "
            f"{option('shape', ('NX', 'NY', 'NZ'))}, or NX and NY alone"
        )
    if values.size != math.prod(shape):
        raise InputError(
            f"{where}: {values.size:,} values, but a grid of {times(shape)} needs "
            f"{math.prod(shape):,}: check the shape, and that the file is complete"
        )
    return values.reshape(shape[::-1])


def diagonal(names: list[str]) -> list[str]:
    """Those of the names that are a tensor's diagonal, as kx, ky and kz are; or none."""
    by_lower = {name.lower(): name for name in names}
    for stem in ("k", "perm"):
        x, y, z = (by_lower.get(stem + axis) for axis in "xyz")
        if x and (y or z):
            return [x, y or x, *([z] if z else [])]
    return []


def pick(where: str, names: list[str], request: Request) -> list[str]:
    """The variable that is κ, or the three that are its diagonal."""
    by_lower = {name.lower(): name for name in names}
    if request.variable is not None:
        asked = [request.variable] if request.variable in names else request.variable.split(",")
        found = [name if name in names else by_lower.get(name.strip().lower()) for name in asked]
        if None not in found and len(found) <= 3:
            return [name for name in found if name is not None]
    elif len(names) == 1:
        return names
    elif tensor := diagonal(names):
        return tensor
    what = "several variables" if request.variable is None else f"no variable {request.variable!r}"
    cure = f"name one of {', '.join(map(repr, names))} with {option('variable')}"
    raise InputError(f"{where}: {what}: {cure if names else 'it has none, so leave that flag out'}")
