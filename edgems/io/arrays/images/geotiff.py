"""GeoTIFF's place on the map, and GDAL's tags for missing and packed values."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from edgems.io.arrays.placement import by_matrix
from edgems.io.raster import Lazy, Raster, Window, marked

if TYPE_CHECKING:
    import tifffile

_SCALE, _TIEPOINTS, _MATRIX, _METADATA, _NODATA = 33550, 33922, 34264, 42112, 42113
_UNITS = {9001: "m", 9002: "ft", 9003: "US survey ft", 9036: "km"}  # by their EPSG codes
_GEOGRAPHIC = _PIXEL_IS_POINT = 2


def placed(path: Path, page: "tifffile.TiffPage", raster: Raster) -> Raster:
    """The raster, whose last indices are the rows and the columns, on the map if it has one."""
    scale, ties, affine = (
        np.array(page.tags.valueof(code, ()), dtype=float) for code in (_SCALE, _TIEPOINTS, _MATRIX)
    )
    if affine.size == 16:
        matrix, corner = affine.reshape(4, 4)[:2, :2], affine.reshape(4, 4)[:2, 3]
    elif scale.size:
        matrix = np.diag([scale[0], -scale[1]])
        corner = ties[3:5] - matrix @ ties[:2] if ties.size else np.zeros(2)
    elif ties.size:
        return replace(raster, not_a_box=f"{path}: control points in place of a pixel size")
    else:
        return raster
    keys = page.geotiff_tags or {}
    if keys.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT:
        corner = corner - matrix.sum(axis=1) / 2
    unit = _UNITS.get(keys.get("ProjLinearUnitsGeoKey", 0))
    unit = "degree" if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC else unit
    return by_matrix(path, replace(raster, notes=[*raster.notes, "on a map"]), matrix, corner, unit)


def decoded(page: "tifffile.TiffPage", raster: Raster) -> Raster:
    """With its NODATA value, and unpacked if it has a scale or an offset."""
    text = page.tags.valueof(_NODATA, "").strip().replace(",", ".")
    nodata = (float(text),) if text else ()
    items = ElementTree.fromstring(page.tags.valueof(_METADATA, "<none/>")).iter("Item")
    stated = {item.get("role"): item.text for item in items if item.get("sample") == "0"}
    scale, offset = float(stated.get("scale") or 1), float(stated.get("offset") or 0)
    if (scale, offset) == (1, 0):
        return replace(raster, nodata=nodata)
    (stored,) = raster.components

    def unpacked(window: Window) -> np.ndarray:
        packed = stored[window]
        missing = np.ma.getmaskarray(packed) | marked(np.ma.getdata(packed), nodata)
        return np.where(missing, math.nan, np.ma.getdata(packed).astype(float) * scale + offset)

    notes = [*raster.notes, f"values times {scale:g} plus {offset:g}"]
    components = [Lazy(stored.shape, unpacked)]
    return replace(raster, components=components, notes=notes, nodata=(math.nan,))
