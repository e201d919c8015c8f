"""The one place that acts on what a raster states: which index is which axis, and which way."""

from dataclasses import replace

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_shape
from edgems.io.arrays.units import in_one_unit
from edgems.io.raster import Axis, Lazy, Raster, Values, Window, cropped
from edgems.io.request import Request
from edgems.text import counted, option, times

_SPACE = None, "x", "y", "z"


def as_stored(request: Request) -> Request:
    """With its shape as the readers take it: the fastest index first."""
    if request.shape is None:
        return request
    axes = _asked(request, len(request.shape))
    return request._replace(shape=tuple(request.shape["xyz".index(a)] for a in axes[::-1]))


def _asked(request: Request, dim: int) -> str:
    axes = request.axes or "zyx"
    return axes.replace("z", "") if dim == 2 else axes if "z" in axes else "z" + axes


def interpret(where: str, raster: Raster, request: Request) -> Raster:
    """The part that is asked for, indexed [(z,) y, x], with rising axes in one unit.

    No value is read yet. A layer stays 3-D.
    """
    counts, notes = raster.shape[::-1], list(raster.notes)
    kept = _in_space(where, raster, request, notes)
    names = _names(where, [raster.axes[i] for i in kept], request, notes)
    # From here on x comes first. A section, such as [z, x], has its two axes as x and y.
    order = [i for _, i in sorted(zip(names, kept, strict=True))]
    shape, components = [counts[i] for i in order], raster.components
    if len(order) == 2 and "z" in names:
        notes.append(f"{' and '.join(sorted(names))} taken as x and y")
        turn = sorted(range(3), key=lambda i: "xyz"[i] not in names)
        raster = replace(raster, directions=tuple(turn))
        components = [components[i] for i in turn] if len(components) == 3 else components
    if request.shape and [n for n in request.shape if n > 1] != [n for n in shape if n > 1]:
        raise InputError(f"{where}: it has {times(shape)} values: leave {option('shape')} out")
    ranges = index_ranges(where, shape, request)
    notes.append(f"{times(shape)} values")
    if request.crop:
        ends = (f"{r.start}:{r.stop}" for r in ranges[: len(request.crop)])
        notes.append(f"cropped to {','.join(ends)}")
    axes = [
        cropped(_rising(raster.axes[i], name), part)
        for i, name, part in zip(order, "xyz", ranges, strict=False)
    ]
    parts = list(zip(order, ranges, strict=True))[::-1]
    views = [_view(values, parts, raster.axes) for values in components]
    raster = replace(raster, components=views, axes=tuple(axes[::-1]), notes=notes)
    if raster.porosity is not None:
        raster.porosity = raster.porosity[tuple(ranges[::-1])]
    return in_one_unit(where, raster)


def load_whole(where: str, raster: Raster) -> Raster:
    """An interpreted raster in memory, if there is room to make a medium of it."""
    check_shape(where, raster.shape, cure=crop_advice())
    return raster.load(where)


def _in_space(where: str, raster: Raster, request: Request, notes: list[str]) -> list[int]:
    """The indices that are axes of the medium. The others have one entry."""
    counts, axes = raster.shape[::-1], raster.axes
    kept = [i for i, axis in enumerate(axes) if axis.name in _SPACE or counts[i] > 1]
    if len(kept) > 3:
        kept = [i for i in kept if counts[i] > 1]
    others = {i: counted(counts[i], str(axes[i].name)) for i in kept if axes[i].name not in _SPACE}
    if others:
        held, stack = " and ".join(others.values()), len(others) == 1 and len(kept) == 3
        if not (stack and (request.layer is not None or len(request.axes or "") == 3)):
            raise InputError(
                f"{where} holds {held}, and those are no axis of a medium: save just one"
                + (
                    f", or take one with {option('layer', 'K')}; if they are in truth slices, give "
                    f"{option('axes', 'zyx')}"
                )
                * stack
            )
        notes.append(f"its {held} taken as layers")
    if len(kept) not in (2, 3):
        raise InputError(f"{where}: {len(kept)} axes: save the values as [y, x] or [z, y, x]")
    return kept


def _names(where: str, axes: list[Axis], request: Request, notes: list[str]) -> str:
    """The axis of each index: the file's, and for those that it does not name, the user's."""
    asked = _asked(request, len(axes))
    stated = [axis.name if axis.name in _SPACE else None for axis in axes]
    if len({*stated} - {None}) < sum(map(bool, stated)):
        raise InputError(f"{where}: two of its indices run along one axis: name them x, y and z")
    # A section's other index runs along x.
    spare = iter("x" if stated == ["z", None] else [name for name in asked if name not in stated])
    names = "".join(name or next(spare) for name in stated)
    section = names.translate(str.maketrans("".join(sorted(names)), "xyz"[: len(names)]))
    if request.axes and asked != section:
        raise InputError(
            f"{where}: the file states its own axes, [{', '.join(names)}]: leave {option('axes')} "
            "out"
        )
    if not all(stated) or names != "zyx"[-len(names) :]:
        place = ("first", "second", "last")[names.find("z")]
        layers = f": a layer is a slice of the {place} index" * (len(names) == 3)
        notes.append(f"indexed [{', '.join(names)}]{layers}")
    return names


def _rising(axis: Axis, name: str) -> Axis:
    widths = axis.widths[::-1] if axis.falls and axis.widths is not None else axis.widths
    return replace(axis, name=name, widths=widths, falls=False)


def _view(values: Values, parts: list[tuple[int, slice]], axes: tuple[Axis, ...]) -> Lazy:
    """``parts`` has the stored index of each axis, z first, and its range as the axis rises."""
    order = [i for i, _ in parts]
    dropped = [i for i in range(len(axes)) if i not in order]

    def load(window: Window) -> np.ndarray:
        stored = [slice(0, 1)] * len(axes)
        for (i, part), wanted in zip(parts, window, strict=True):
            start, stop, n = part.start + wanted.start, part.start + wanted.stop, values.shape[i]
            stored[i] = slice(n - stop, n - start) if axes[i].falls else slice(start, stop)
        array = values[tuple(stored)]
        array = array.transpose(*dropped, *order, *range(len(axes), array.ndim))
        flips = (slice(None, None, -1 if axes[i].falls else 1) for i in order)
        return array[(0,) * len(dropped)][tuple(flips)]

    return Lazy(tuple(part.stop - part.start for _, part in parts), load)


def index_ranges(where: str, shape: list[int], request: Request) -> list[slice]:
    """What --crop and --layer leave of each axis, x first."""
    crop, layer = request.crop or (), request.layer
    if any(ends not in ((0, 1), (None, None)) for ends in crop[len(shape) :]):
        raise InputError(f"{option('crop')} has {len(crop)} ranges, and {where} is {len(shape)}-D")
    ranges = []
    for axis, n, (start, stop) in zip("xyz", shape, [*crop, *[(None, None)] * 3], strict=False):
        start, stop = start or 0, n if stop is None else stop
        if crop and not 0 <= start < stop <= n:
            raise InputError(
                f"the range {start}:{stop} of {option('crop')} is empty, or reaches past the {n:,} "
                f"cells that {where} has along {axis}: count from 0, and leave the end out"
            )
        ranges.append(slice(start, stop))
    if len(shape) == 2 and layer not in (None, 1):
        raise InputError(f"{where} is 2-D, so it has no layer {layer}: leave {option('layer')} out")
    if len(shape) == 3 and layer is not None:
        first, last = ranges[2].start + 1, ranges[2].stop
        if not first <= layer <= last:
            cropped = ", as cropped," * (len(crop) == 3)
            raise InputError(f"{where}{cropped} has layers {first} to {last}, not {layer}")
        ranges[2] = slice(layer - 1, layer)
    return ranges


def crop_advice() -> str:
    return f"take a part with {option('crop', [('X0', 'X1'), ('Y0', 'Y1'), ('Z0', 'Z1')])}"
