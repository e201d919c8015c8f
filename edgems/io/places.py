"""Where conditions lie: on a side of the box, on a group, or on the whole boundary."""

from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.text import SIDES


class Place(NamedTuple):
    """Some points of a mesh file, else a side of the box, else the whole boundary."""

    side: tuple[int, int] | None  # axis and end
    points: np.ndarray | None


def on_side(x: np.ndarray, box: np.ndarray, side: tuple[int, int]) -> np.ndarray:
    """A mask of the points on a side of the box. Reading a mesh puts them exactly on it."""
    axis, end = side
    return np.abs(x[:, axis] - box[end, axis]) <= 4 * np.spacing(np.abs(box[:, axis]).max())


def named_place(name: str, dim: int, others: str = "") -> Place:
    """A side, or the boundary. xmin is imin too, and so on. A refusal lists the ``others``."""
    sides, plain = SIDES[: 2 * dim], name.lower()
    if plain[1:] in ("min", "max"):
        plain = plain[0].translate(str.maketrans("ijk", "xyz")) + plain[1:]
    if plain not in (*sides, "boundary"):
        raise InputError(f"unknown side {name!r}: use {', '.join(sides)}, boundary{others}")
    return Place(divmod(sides.index(plain), 2) if plain in sides else None, None)
