"""Tables with one row a cell and named columns, which may turn out to be scattered samples."""

import re

import numpy as np

from edgems.exceptions import InputError
from edgems.io.field import Field, Request, fold, pick

_AXES = "x|east(ing)?|lon(g|gitude)?", "y|north(ing)?|lat(itude)?", "z|depth|elev(ation)?"
_SUFFIX = r"[ _-]?(loc(ation)?|coord(inate)?|pos(ition)?|cent(re|er))?\s*([(\[].*)?"


def coordinates(names: list[str]) -> list[int]:
    """The columns of x, y and perhaps z; none unless there are both x and y."""
    found = []
    for axis in _AXES:
        alike = [i for i, name in enumerate(names) if re.fullmatch(f"(?i)({axis}){_SUFFIX}", name)]
        if not alike:
            break
        found.append(alike[0])
    return found if len(found) > 1 else []


def from_columns(
    where: str, names: list[str], rows: np.ndarray, shape: tuple[int, ...] | None, request: Request
) -> tuple[Field, list[str]]:
    """The field in the chosen columns, and their names."""
    axes = coordinates(names)
    if axes and not (shape and np.prod(shape) == len(rows) and _in_order(rows[:, axes], shape)):
        raise InputError(
            f"{where}: a list of points ({', '.join(names[i] for i in axes)}, ...), and scattered "
            "samples are not a grid: interpolate them onto one, save its values with x fastest and "
            "rising, and give --shape"
        )
    chosen = pick(where, [name for i, name in enumerate(names) if i not in axes], request)
    return Field([fold(where, rows[:, names.index(name)], shape) for name in chosen]), chosen


def _in_order(points: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether each coordinate rises along its own axis of the grid, and along no other."""
    shape = (*shape, 1)[:3]
    for axis, x in enumerate(points.T):
        slabs = np.moveaxis(x.reshape(shape[::-1]), 2 - axis, 0).reshape(shape[axis], -1)
        if not ((slabs == slabs[:, :1]).all() and (np.diff(slabs[:, 0]) > 0).all()):
            return False
    return True
