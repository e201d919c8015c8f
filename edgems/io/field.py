"""A coefficient on a rectangular grid, as a file gave it."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io.source import MOST_CELLS
from edgems.runtime import memory
from edgems.text import times

KAPPA_NAMES = "kappa", "κ", "k", "perm", "permx", "permeability"


class Request(NamedTuple):
    """What the user has said about a file."""

    shape: tuple[int, ...] | None = None  # x first
    variable: str | None = None
    labelled: bool = False  # whether κ is given by label or group

    def refuse_variable(self, where: object, what: str) -> None:
        """For a file that has no named arrays."""
        if self.variable is not None:
            raise InputError(
                f"{where}: {what} has no variable {self.variable!r}: leave --variable out"
            )


@dataclass
class Field:
    """Cell values indexed [y, x] or [z, y, x].

    Attributes:
        components: One array, or the diagonal of a tensor, x first.
        notes: How the file was read, for the summary.
        widths: The cells' widths along each axis, x first, if the file has them.
        active: False for cells that the file leaves out.
        not_a_box: What keeps the file's geometry from being a box, if anything.
        is_kappa: Whether the format says that the values are κ, and not labels.
    """

    components: list[np.ndarray]
    notes: list[str] = field(default_factory=list)
    widths: list[np.ndarray] | None = None
    active: np.ndarray | None = None
    not_a_box: str | None = None
    is_kappa: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """Cells along each axis, x first."""
        return self.components[0].shape[::-1]


def check_shape(where: str, shape: tuple[int, ...]) -> None:
    """Refuse a grid that is empty, past the limit, or too large to read here."""
    if min(shape) < 1 or math.prod(shape) > MOST_CELLS:
        raise InputError(f"{where}: a grid must have 1 to {MOST_CELLS:,} cells, not {times(shape)}")
    what = f"{where}: reading a grid of {times(shape)}"
    memory.require(MPI.COMM_SELF, 80 * math.prod(shape), what, "cut the model down")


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
