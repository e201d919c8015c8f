"""Giving all the axes of a raster a spacing in one unit."""

import math
from dataclasses import replace

import numpy as np

from edgems.io.raster import Axis, Raster
from edgems.text import option

_PREFIXES = {
    "": 1.0, "k": 1e3, "kilo": 1e3, "d": 0.1, "deci": 0.1, "c": 1e-2, "centi": 1e-2, "m": 1e-3,
    "milli": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9,
    "p": 1e-12, "pico": 1e-12,
}  # fmt: skip
_METRES = {
    **{prefix + m: size for prefix, size in _PREFIXES.items() for m in ("m", "metre", "meter")},
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
    **dict.fromkeys(("å", "angstrom"), 1e-10),
    "micron": 1e-6,
}
_DEGREE = math.radians(6_371_000)  # of latitude, in metres, on a sphere of the Earth's mean radius


def metres(unit: str) -> float | None:
    """The length of a unit, if we know it. A word may be a plural, but ms is no length."""
    if unit in ("Mm", "Pm"):  # only their capitals tell these from mm and pm
        return None
    name = unit.lower()
    return _METRES.get(name, _METRES.get(name.removesuffix("s")) if len(name) > 4 else None)


def in_one_unit(where: str, raster: Raster) -> Raster:
    """That of x. An axis with no spacing gets that of the first which has one."""
    remarks = list(raster.remarks)
    axes = _projected(list(raster.axes[::-1]), remarks)
    spaced = [axis for axis in axes if axis.widths is not None]
    if not spaced:
        return raster
    unit, not_a_box = next((axis.unit for axis in spaced if axis.unit), None), raster.not_a_box
    for i, (axis, count) in enumerate(zip(axes, raster.shape, strict=True)):
        if axis.widths is None or not unit:
            continue
        own, common = metres(axis.unit or ""), metres(unit)
        if own and common:
            axes[i] = _scaled(axis, own / common, unit)
        elif not axis.unit and count > 1:
            remarks.append(
                f"the spacing along {axis.name} has no unit, and is taken to be in {unit}: give "
                f"{option('size')} if it is not"
            )
        elif axis.unit != unit and count > 1:
            not_a_box = not_a_box or f"{where}: axes in both {unit!r} and {axis.unit!r}"
    name, widths = next((axis.name, axis.widths) for axis in axes if axis.widths is not None)
    pairs = list(zip(axes, raster.shape, strict=True))
    if bare := [str(axis.name) for axis, count in pairs if axis.widths is None and count > 1]:
        remarks.append(
            f"the file has a spacing along {name} but none along {' or '.join(bare)}, where it is "
            f"taken to be the same: give {option('size')} if it is not"
        )
    for i, (axis, count) in enumerate(pairs):
        if axis.widths is None:
            axes[i] = replace(axis, widths=np.full(count, widths.mean()), unit=unit)
    notes = raster.notes + [f"lengths in {unit}"] * bool(unit)
    return replace(
        raster, axes=tuple(axes[::-1]), notes=notes, remarks=remarks, not_a_box=not_a_box
    )


def _scaled(axis: Axis, factor: float, unit: str) -> Axis:
    assert axis.widths is not None
    origin = axis.origin and axis.origin * factor
    return replace(axis, widths=axis.widths * factor, origin=origin, unit=unit)


def _projected(axes: list[Axis], remarks: list[str]) -> list[Axis]:
    """A degree of longitude is shorter than one of latitude, so degrees are no unit of length."""
    x, y = axes[:2]
    degrees = all((axis.unit or "").lower().startswith("degree") for axis in (x, y))
    if not degrees or x.widths is None or y.widths is None:
        return axes
    latitude = (y.origin or 0.0) + y.widths.sum() / 2
    if not abs(latitude) < 90:
        return axes
    remarks.append(
        f"degrees are turned into metres as at the middle latitude, {latitude:.4g}°: project a "
        "map that is more than a few degrees tall"
    )
    east = _DEGREE * math.cos(math.radians(latitude))
    return [_scaled(x, east, "m"), _scaled(y, _DEGREE, "m"), *axes[2:]]
