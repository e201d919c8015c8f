"""The field among a file's named arrays."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from edgems.exceptions import InputError
from edgems.io.field import Field, Lazy, check_unpacking, diagonal, fold, pick
from edgems.io.request import Request
from edgems.text import times

# The shape, and what gives an array, or anything else with a shape and slices.
type Variables = dict[str, tuple[tuple[int, ...], Callable[[], Any]]]

WIDTHS = "dxv", "dyv", "dzv"


def choose(path: Path, kind: str, variables: Variables, request: Request) -> Field:
    """Arrays named as `WIDTHS` are its spacing, if they fit it."""
    # Counts and spacings saved beside the field are no candidates, nor coordinates beside a grid.
    shapes = {name: shape for name, (shape, _) in variables.items()}
    names = [name for name, shape in shapes.items() if math.prod(shape) > 3]
    if request.shape is None:
        names = [name for name in names if sum(n > 1 for n in shapes[name]) > 1] or names
    spaced = [name for name in WIDTHS if name in variables]
    if request.variable is not None or not names or (spaced and diagonal(list(variables))):
        names = list(variables)
    if not names:
        raise InputError(f"{path}: no numeric array in it: save κ as a plain array")
    chosen = pick(str(path), names, request)
    shape = shapes[chosen[0]][::-1]
    if any(shapes[name][::-1] != shape for name in chosen):
        raise InputError(f"{path}: {', '.join(chosen)} differ in shape: name one with --variable")
    named = f", variable {', '.join(map(repr, chosen))}" if chosen != [""] else ""
    widths = None
    if len(shape) > 1 and tuple(math.prod(shapes[name]) for name in spaced) == shape:
        widths = [np.array(variables[name][1](), dtype=float).ravel() for name in spaced]
        if not all(0 < w.min() <= w.max() < np.inf for w in widths):
            raise InputError(f"{path}: the widths {', '.join(spaced)} must be finite and positive")
        request = request._replace(shape=request.shape or shape)
    components = [_grid(path, *variables[name], request) for name in chosen]
    return Field(components, [kind + named], widths, is_kappa=bool(widths and diagonal(chosen)))


def _grid(path: Path, shape: tuple[int, ...], load: Callable[[], Any], request: Request) -> Any:
    long = tuple(n for n in shape if n != 1)
    if len(long) < 2:
        check_unpacking(path, shape, 8, request)
        return fold(str(path), np.asarray(load()), request.shape)
    if len(long) > 3:
        raise InputError(f"{path}: {len(long)} axes: save κ as [y, x] or [z, y, x]")
    if request.shape and [n for n in request.shape if n > 1] != [*long[::-1]]:
        raise InputError(
            f"{path}: the array is {times(shape[::-1])} (x first), not "
            f"{times(request.shape)}: leave --shape out, or transpose it with --axes"
        )

    def part(window: tuple[slice, ...]) -> np.ndarray:
        slices = iter(window)
        return load()[tuple(0 if n == 1 and len(shape) > 3 else next(slices) for n in shape)]

    return Lazy(long if len(shape) > 3 else shape, part)
