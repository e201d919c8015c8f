"""Which index is which axis, and the part of an array that is loaded."""

from dataclasses import replace
from typing import Any

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.labels import from_colours
from edgems.io.field import Field, check_shape
from edgems.io.request import Request
from edgems.text import times


def as_stored(request: Request) -> Request:
    """With its shape as the readers take it: the fastest index first."""
    if request.shape is None:
        return request
    axes = _axes(request, len(request.shape))
    return request._replace(shape=tuple(request.shape["xyz".index(a)] for a in axes[::-1]))


def _axes(request: Request, dim: int) -> str:
    axes = request.axes or "zyx"
    return axes.replace("z", "") if dim == 2 else axes if "z" in axes else "z" + axes


def cut(where: str, field: Field, request: Request) -> Field:
    """The part that is asked for, as floats indexed [(z,) y, x]. A layer stays 3-D."""
    dim = len(field.shape)
    axes, notes = _axes(request, dim), list(field.notes)
    if field.oriented and axes != "zyx"[-dim:]:
        raise InputError(f"{where}: the file states its own axes: leave --axes out")
    index = [axes.index(axis) for axis in "xyz"[:dim]]
    shape = [field.shape[dim - 1 - i] for i in index]
    if not field.oriented:
        place = ("first", "second", "last")[index[-1]]
        layers = f": a layer is a slice of the {place} index" * (dim == 3)
        notes.append(f"indexed [{', '.join(axes)}]{layers}")
    ranges = _ranges(where, shape, request)
    notes.append(f"{times(shape)} values")
    if request.crop:
        kept = ranges[: len(request.crop)]
        notes.append(f"cropped to {','.join(f'{r.start}:{r.stop}' for r in kept)}")
    counts = tuple(r.stop - r.start for r in ranges)
    check_shape(where, counts, cure="take a part with --crop X0:X1,Y0:Y1,Z0:Z1")
    window, labels = tuple(ranges["xyz".index(axis)] for axis in axes), None

    def load(stored: Any) -> np.ndarray:
        nonlocal labels
        array = np.asarray(stored[window])
        if array.ndim > dim:
            array, labels = from_colours(where, array)
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        if array.dtype.kind not in "fiub":
            raise InputError(f"{where}: κ must be real numbers, not {array.dtype}")
        if field.is_image and array.dtype.kind != "f":
            labels = labels or "whole"
        return np.array(array.transpose(index[::-1]), dtype=float, order="C")

    field = replace(field, components=list(map(load, field.components)), notes=notes)
    field.labels = labels
    if field.active is not None:
        field.active = field.active[window].transpose(index[::-1])
    if field.widths:
        widths = list(zip((field.widths[dim - 1 - i] for i in index), ranges, strict=True))
        field.widths = [w[r] for w, r in widths]
        if field.origin:
            starts = zip(field.origin, widths, strict=True)
            field.origin = [x + w[: r.start].sum() for x, (w, r) in starts]
    return field


def _ranges(where: str, shape: list[int], request: Request) -> list[slice]:
    crop, layer = request.crop or (), request.layer
    if any(ends not in ((0, 1), (None, None)) for ends in crop[len(shape) :]):
        raise InputError(f"--crop has {len(crop)} ranges, and {where} is {len(shape)}-D")
    ranges = []
    for axis, n, (start, stop) in zip("xyz", shape, [*crop, *[(None, None)] * 3], strict=False):
        start, stop = start or 0, n if stop is None else stop
        if crop and not 0 <= start < stop <= n:
            raise InputError(
                f"--crop {start}:{stop} is empty, or reaches past the {n:,} cells that {where} has "
                f"along {axis}: count from 0, and leave the end out"
            )
        ranges.append(slice(start, stop))
    if len(shape) == 2 and layer not in (None, 1):
        raise InputError(f"{where} is 2-D, so it has no layer {layer}: leave --layer out")
    if len(shape) == 3 and layer is not None:
        first, last = ranges[2].start + 1, ranges[2].stop
        if not first <= layer <= last:
            cropped = ", as cropped," * (len(crop) == 3)
            raise InputError(f"{where}{cropped} has layers {first} to {last}, not {layer}")
        ranges[2] = slice(layer - 1, layer)
    return ranges
