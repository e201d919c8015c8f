"""The field among a file's named arrays."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_unpacking, diagonal, fold, pick
from edgems.io.arrays.placement import of_widths
from edgems.io.raster import Axis, Lazy, Raster, Values, Window
from edgems.io.request import Request
from edgems.text import option, times

WIDTHS = "dxv", "dyv", "dzv"


class Variable(NamedTuple):
    """Nothing is read of it until it is chosen.

    Attributes:
        describe: Adds what the file says of this array to a raster of it.
        auxiliary: Whether it only describes other arrays, as coordinates do.
    """

    shape: tuple[int, ...]
    open: Callable[[], Values]
    describe: Callable[[Raster], Raster] = lambda raster: raster
    auxiliary: bool = False

    def window(self, window: Window) -> np.ndarray:
        return self.open()[window]

    def whole(self) -> np.ndarray:
        return self.window(tuple(slice(0, n) for n in self.shape))


type Variables = dict[str, Variable]


def choose(path: Path, kind: str, variables: Variables, request: Request) -> Raster:
    """Arrays named as `WIDTHS` are its spacing, if they fit it."""
    chosen = _chosen(path, variables, _by_last_names(variables, request))
    first, *_ = arrays = [variables[name] for name in chosen]
    if any(array.shape != first.shape for array in arrays):
        raise InputError(
            f"{path}: {', '.join(chosen)} differ in shape: name one with {option('variable')}"
        )
    notes = [kind + (f", variable {', '.join(map(repr, chosen))}" if chosen != [""] else "")]
    raster = Raster([Lazy(array.shape, array.window) for array in arrays], notes)
    nodata = [value for array in arrays for value in array.describe(raster).nodata]
    raster = replace(first.describe(raster), nodata=tuple(nodata))
    if widths := _widths(path, variables, first.shape[::-1]):
        thin = len(widths) > len(first.shape)
        components = [_as_layer(values) if thin else values for values in raster.components]
        meaning = "kappa" if diagonal(chosen) else raster.kind
        return replace(raster, components=components, axes=of_widths(widths), kind=meaning)
    long = [n for n in first.shape[::-1] if n != 1]
    stated = any(axis.name or axis.widths is not None for axis in raster.axes)
    if len(long) < 2 and (request.shape or not stated or len(first.shape) < 2):
        check_unpacking(path, first.shape, 8, request)
        components = [fold(str(path), array.whole(), request.shape) for array in arrays]
        return replace(raster, components=components, axes=(Axis(),) * len(components[0].shape))
    if request.shape and not stated and [n for n in request.shape if n > 1] != long:
        raise InputError(
            f"{path}: the array is {times(first.shape[::-1])} (x first), not "
            f"{times(request.shape)}: leave {option('shape')} out, or transpose it with "
            f"{option('axes')}"
        )
    return raster


def _by_last_names(variables: Variables, request: Request) -> Request:
    """A name may begin with a slash, or leave out its groups if no other ends so."""
    if request.variable is None or request.variable in variables:
        return request
    names = []
    for name in (name.strip().strip("/") for name in request.variable.split(",")):
        ending = [other for other in variables if other.endswith(f"/{name}")]
        names.append(ending[0] if name not in variables and len(ending) == 1 else name)
    return request._replace(variable=",".join(names))


def _chosen(path: Path, variables: Variables, request: Request) -> list[str]:
    # Counts and spacings saved beside the field are no candidates, nor coordinates beside a grid.
    shapes = {name: array.shape for name, array in variables.items() if not array.auxiliary}
    shapes = {name: shape for name, shape in shapes.items() if name not in WIDTHS}
    names = [name for name, shape in shapes.items() if math.prod(shape) > 3]
    if request.shape is None:
        names = [name for name in names if sum(n > 1 for n in shapes[name]) > 1] or names
    spaced = any(name in variables for name in WIDTHS)
    if request.variable is not None or (spaced and diagonal(list(variables))):
        names = list(variables)
    if not (names := names or list(shapes) or list(variables)):
        raise InputError(f"{path}: no numeric array in it: save the values as a plain array")
    return pick(str(path), names, request)


def _widths(path: Path, variables: Variables, shape: tuple[int, ...]) -> list[np.ndarray]:
    """A 2-D array may have a third width, its thickness."""
    names = [name for name in WIDTHS if name in variables]
    counts = tuple(math.prod(variables[name].shape) for name in names)
    if len(shape) < 2 or counts not in (shape, (*shape, 1)):
        return []
    widths = [np.array(variables[name].whole(), dtype=float).ravel() for name in names]
    if not all(0 < w.min() <= w.max() < np.inf for w in widths):
        raise InputError(f"{path}: the widths {', '.join(names)} must be finite and positive")
    return widths


def _as_layer(values: Values) -> Lazy:
    return Lazy((1, *values.shape), lambda window: values[window[1:]][None])
