"""A coefficient on a rectangular grid, as a file gave it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io.request import Request
from edgems.runtime import memory
from edgems.text import times

MOST_CELLS = 10**9
KAPPA_NAMES = "kappa", "κ", "k", "perm", "permx", "permeability"


@dataclass(frozen=True)
class Lazy:
    """An array that is loaded a window at a time. Colours come as one more axis, last."""

    shape: tuple[int, ...]
    load: Callable[[tuple[slice, ...]], np.ndarray]

    def __getitem__(self, window: tuple[slice, ...]) -> np.ndarray:
        return self.load(window)


@dataclass
class Field:
    """Cell values indexed [y, x] or [z, y, x].

    Attributes:
        components: One array, or the diagonal of a tensor, x first. Until `window.cut` has made
            floats of them, they may be anything with a shape and slices.
        notes: How the file was read, for the summary. The first names the format.
        widths: The cells' widths along each axis, x first, if the file has them.
        active: False for cells that the file leaves out.
        not_a_box: What keeps the file's geometry from being a box, if anything.
        is_kappa: Whether the format says that the values are κ, and not labels.
        is_image: Whether it says that they are labels, if their type is a whole number's.
        oriented: Whether it says which index is which axis.
        origin: The box's lower corner, if the file has one.
        labels: How the values are written if they must be labels: "whole", "rgb" or "rgba".
    """

    components: list[Any]
    notes: list[str] = field(default_factory=list)
    widths: list[np.ndarray] | None = None
    active: np.ndarray | None = None
    not_a_box: str | None = None
    is_kappa: bool = False
    is_image: bool = False
    oriented: bool = False
    origin: list[float] | None = None
    labels: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Cells along each axis, x first."""
        return self.components[0].shape[::-1]


def check_shape(
    where: object, shape: tuple[int, ...], each: int = 80, cure: str = "cut the model down"
) -> None:
    """Refuse a grid that is empty, past the limit, or too large here at ``each`` bytes a cell."""
    if min(shape) < 1 or math.prod(shape) > MOST_CELLS:
        raise InputError(
            f"{where}: a grid must have 1 to {MOST_CELLS:,} cells, not {times(shape)}"
            + f": {cure}" * (min(shape) > 0)
        )
    what = f"{where}: reading a grid of {times(shape)}"
    memory.require(MPI.COMM_SELF, each * math.prod(shape), what, cure)


def check_unpacking(where: object, shape: tuple[int, ...], itemsize: int, request: Request) -> None:
    """Refuse, from its stated shape, an array that has to be unpacked whole."""
    cure = "save a part of it, or as a TIFF stack, HDF5 or .npy, of which --crop reads only a part"
    check_shape(where, shape or (1,), 3 * itemsize if request.cuts else 80, cure)


def fold(where: str, values: np.ndarray, shape: tuple[int, ...] | None) -> np.ndarray:
    """A flat list, x fastest, on its grid."""
    if shape is None:
        raise InputError(
            f"{where}: a flat list of {values.size:,} values has no grid: give --shape NX,NY[,NZ]"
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
    cure = f"name one of {', '.join(map(repr, names))} with --variable"
    raise InputError(f"{where}: {what}: {cure if names else 'it has none, so leave that flag out'}")
