"""What an image's header says of its pixels: their size, their orientation and their values."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from edgems.exceptions import InputError
from edgems.io.raster import Axis, Raster, rescaled

type Axes = dict[str, Axis]  # by "X", "Y" and "Z"

# The keys that ImageJ's FileSaver writes, and those that tifffile adds from its other tags.
_IMAGEJ = re.compile(
    r"ImageJ|SCIFIO|images|channels|slices|frames|hyperstack|mode|order|axes|cf|c\d|[tvyz]?unit|"
    r"spacing|finterval|fps|loop|min|max|[xyz]origin|inverty|zeroclip|\w+_\w+|8bitcolor|[A-Z]\w+"
)


def is_placed_by_another_file(path: Path) -> bool:
    """By a world file, such as k.tfw or k.pgw, or by GDAL's k.png.aux.xml."""
    end, aux = path.suffix[1:], Path(f"{path}.aux.xml")
    ends = f".{end[:1]}{end[-1:]}w", f".{end}w", ".wld"
    beside = any(path.with_suffix(case(x)).exists() for x in ends for case in (str, str.upper))
    return beside or (aux.is_file() and b"<GeoTransform" in aux.read_bytes())


def of_resolution(x: float, y: float, unit: str | None, counts: dict[str, int]) -> Axes:
    """Axes from a resolution in pixels a unit; none for a screen's or a printer's resolution."""
    if not min(x, y) > 0 or (x == y and (unit is None or x == 1)):
        return {}
    dpi = x * {"cm": 2.54, "mm": 25.4, "µm": 25_400}.get(unit or "", 1)
    # A whole dpi is a printer's, but for multiples of 127, which are round sizes in millimetres.
    # 28, 37, 38 and 118 pixels a centimetre are 72, 96 and 300 dpi, rounded.
    whole = dpi <= 2400 and abs(dpi - round(dpi)) < 0.03 and round(dpi) % 127
    if x == y and (whole or round(dpi / 2.54, 2) in (28, 37, 38, 118)):
        return {}
    return {"X": Axis.even(counts["X"], 1 / x, unit), "Y": Axis.even(counts["Y"], 1 / y, unit)}


def of_ome(pixels: ElementTree.Element, counts: dict[str, int]) -> Axes:
    sizes = {a: float(pixels.get(f"PhysicalSize{a}", 0)) for a in counts}
    units = {a: pixels.get(f"PhysicalSize{a}Unit", "µm") for a in counts}
    return {a: Axis.even(n, sizes[a], units[a]) for a, n in counts.items() if sizes[a]}


def of_imagej(stated: dict[str, Any], x: float, y: float, counts: dict[str, int]) -> Axes:
    """ImageJ leaves out the units of y and z if they are x's.

    It shows a stack with no spacing as one unit deep, but that is also what it shows for a stack
    whose depth nobody has set. So no depth is stated here, and z takes the pixels' size.
    """
    widths = {"X": x and 1 / x, "Y": y and 1 / y, "Z": abs(float(stated.get("spacing", 0)))}
    axes = {}
    for letter, count in counts.items():
        text = str(stated.get(f"{letter.lower()}unit", stated.get("unit", ""))).strip()
        unit = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), text)  # µ
        axis = Axis.even(count, widths[letter], None if unit in ("", "pixel", "pixels") else unit)
        zero = stated.get(f"{letter.lower()}origin")  # the index at the coordinate 0
        if letter == "Y" and stated.get("inverty"):
            axis, zero = replace(axis, falls=True), count - (zero or count)
        axes[letter] = replace(axis, origin=zero and -zero * widths[letter])
    bare = {*widths.values()} <= {0, 1} and not any(a.unit or a.falls for a in axes.values())
    return {} if bare else axes


def with_imagejs_values(path: Path, raster: Raster, stated: dict[str, Any]) -> Raster:
    """As Fiji shows them. Its signed images, for one, are stored with 32,768 added."""
    unknown = [key for key in stated if not _IMAGEJ.fullmatch(key)]
    if unknown or stated.get("cf", 0) != 0:
        what = f"the key {unknown[0]!r}" if unknown else "a calibration that is no straight line"
        raise InputError(
            f"{path}: ImageJ's description has {what}, which is not applied: save the stack again "
            "with Fiji, as 32-bit if it is calibrated"
        )
    return rescaled(raster, float(stated.get("c1", 1)), float(stated.get("c0", 0)))


def oriented(raster: Raster, orientation: int) -> Raster:
    """As viewers show it, by the Orientation of TIFF and Exif. TextRows and columns come last."""
    raster = replace(raster, downward=None if raster.axes[-2].falls else "y")
    if orientation not in range(2, 9):
        return raster
    *outer, rows, columns = raster.axes
    rows = replace(rows, falls=rows.falls != (orientation in (3, 4, 6, 7)))
    columns = replace(columns, falls=columns.falls != (orientation in (2, 3, 7, 8)))
    if orientation > 4:
        rows, columns = replace(rows, name="x"), replace(columns, name="y")
    notes = [*raster.notes, f"turned as its Orientation of {orientation} says"]
    return replace(raster, axes=(*outer, rows, columns), notes=notes)
