"""The voxel size that OME's XML, ImageJ's description or a picture's resolution states."""

import math
import re
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

import numpy as np

from edgems.io.raster import Axis

if TYPE_CHECKING:
    import tifffile


class Step(NamedTuple):
    """A voxel's width along one axis. ``zero`` is the index of the face at the coordinate 0."""

    width: float
    unit: str | None
    zero: float | None = None
    falls: bool = False

    def axis(self, count: int) -> Axis:
        lowest = self.zero and (self.zero - count if self.falls else -self.zero) * self.width
        return Axis(None, np.full(count, self.width), self.unit, lowest, self.falls)


type Steps = dict[str, Step]  # by "X", "Y" and "Z"


def of_tiff(tiff: "tifffile.TiffFile", notes: list[str]) -> Steps:
    if tiff.is_ome and (steps := _of_ome(tiff)):
        notes.append("OME's voxel size")
        return steps
    page = tiff.pages.first
    if tiff.is_imagej and (steps := _of_imagej(tiff)):
        notes.append("ImageJ's voxel size")
        return steps
    x, y = page.resolution
    unit = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}.get(page.resolutionunit)
    return of_resolution(x, y, unit, notes)


def of_resolution(x: float, y: float, unit: str | None, notes: list[str]) -> Steps:
    """Pixels a unit. Most programs write a screen's or a printer's, which is no voxel size."""
    if not (_is_length(x) and _is_length(y)) or (x == y and (unit is None or x == 1)):
        return {}
    dpi = x * {"cm": 2.54, "mm": 25.4, "µm": 25_400}.get(unit or "", 1)
    # A printer's is a whole number. 254 and its like are round sizes in millimetres.
    whole = dpi <= 2400 and abs(dpi - round(dpi)) < 0.03 and round(dpi) % 127
    if x == y and (whole or round(dpi / 2.54, 2) in (28, 37, 38, 118)):
        notes.append(f"{dpi:.0f} dpi taken to be for printing")
        return {}
    notes.append("its resolution gives the pixel size")
    return {"X": Step(1 / x, unit), "Y": Step(1 / y, unit)}


def ome_pixels(tiff: "tifffile.TiffFile") -> list[ElementTree.Element]:
    """One for each image that the file describes."""
    return ElementTree.fromstring(tiff.ome_metadata or "<OME/>").findall("{*}Image/{*}Pixels")


def _of_ome(tiff: "tifffile.TiffFile") -> Steps:
    steps = {}
    for pixels in ome_pixels(tiff)[:1]:
        for axis in "XYZ":
            if _is_length(width := float(pixels.get(f"PhysicalSize{axis}", 0))):
                steps[axis] = Step(width, pixels.get(f"PhysicalSize{axis}Unit", "µm"))
    return steps


def _of_imagej(tiff: "tifffile.TiffFile") -> Steps:
    """ImageJ leaves out the units of y and z if they are x's.

    It shows a stack with no spacing as one unit deep, but that is also what it shows for a stack
    whose depth nobody has set. So no depth is stated here, and z takes the pixels' size.
    """
    stated, page = tiff.imagej_metadata or {}, tiff.pages.first
    widths = [1 / n if n else 0.0 for n in page.resolution]
    widths += [abs(float(stated["spacing"]))] if "spacing" in stated else []
    unit = stated.get("unit", "pixel")
    if not all(map(_is_length, widths)) or (_unit(unit) is None and set(widths) == {1}):
        return {}
    steps = {
        axis.upper(): Step(w, _unit(stated.get(f"{axis}unit", unit)), stated.get(f"{axis}origin"))
        for axis, w in zip("xyz", widths, strict=False)
    }
    if stated.get("inverty"):
        steps["Y"] = steps["Y"]._replace(zero=steps["Y"].zero or page.imagelength, falls=True)
    return steps


def _unit(text: object) -> str | None:
    """ImageJ writes µ as an escape."""
    unit = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(text)).strip()
    return None if unit in ("", "pixel", "pixels") else unit


def _is_length(value: float) -> bool:
    return 0 < value < math.inf
