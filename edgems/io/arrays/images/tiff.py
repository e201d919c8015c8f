"""TIFF stacks. tifffile finds their pages and axes, and imagecodecs unpacks them."""

import logging
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_unpacking
from edgems.io.arrays.images import calibration, geotiff
from edgems.io.arrays.images.stack import stacked
from edgems.io.opening import File, damage
from edgems.io.raster import Axis, Raster, Values
from edgems.io.request import Request

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

type Page = TiffPage | TiffFrame
type Index = tuple[str, int]  # tifffile's letter for it, and its length

_UNKNOWN = "QI"  # tifffile's letters for an index of which the file says nothing
_NOT_SPACE = {"T": "time", "C": "channel", "S": "channel", "R": "image", "E": "wavelength"}


def is_tiff(head: bytes) -> bool:
    return re.match(rb"II[*+]\0|MM\0[*+]", head) is not None


class _Complaints(logging.Handler):
    """tifffile only logs a broken chain of pages, and goes on with those that it has."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.grave: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if re.search("offset|corrupt|missing|series|no pages", message := record.getMessage()):
            self.grave.append(re.sub(r"<.*> ", "", message))


def read_tiff(file: File, request: Request, as_slice: bool = False) -> Raster:
    """A slice of a folder has an index for z too, which holds its thickness."""
    import tifffile

    logger, complaints = logging.getLogger("tifffile"), _Complaints()
    logger.addHandler(complaints)
    file.callback(logger.removeHandler, complaints)
    with damage(file.path, "TIFF"):
        tiff = file.enter_context(tifffile.TiffFile(file.open(), _multifile=False))
        apart = _is_part_of_a_set(file, tiff, as_slice)
        series = [] if apart else [s for s in tiff.series if not _is_extra(_key(s))]
        pages = [page for page in tiff.pages if not _is_extra(_key(page))]
        if complaints.grave:
            raise ValueError(complaints.grave[0])
        return _raster(file, tiff, series, pages, request, as_slice)


def _key(item: "Page | TiffPageSeries") -> "TiffPage":
    """The page whose tags hold for it."""
    assert item.keyframe is not None
    return item.keyframe


def _is_extra(page: "TiffPage") -> bool:
    return page.is_reduced or page.is_mask


def _is_part_of_a_set(file: File, tiff: "TiffFile", as_slice: bool) -> bool:
    """Each file of an OME set describes them all."""
    for pixels in calibration.ome_pixels(tiff)[:1] if tiff.is_ome else ():
        if len({uuid.text for uuid in pixels.iterfind("{*}TiffData/{*}UUID")}) < 2:
            return False
        if any(pixels.get(f"Size{axis}", "1") != "1" for axis in "CT"):
            raise InputError(f"{file.path} is part of a set of channels or times: save just one")
        if not as_slice:
            raise InputError(f"{file.path} is one of several OME files: give their folder")
        return True
    return False


def _raster(
    file: File, tiff: "TiffFile", series: "list[TiffPageSeries]", pages: list[Page],
    request: Request, as_slice: bool,
) -> Raster:  # fmt: skip
    first = _key(pages[0])
    outer, inner = _indices(file, series, pages)
    samples = _samples(first)
    coloured, bands = samples == "colours", samples == "bands"
    if samples == "space" and '"axes"' not in str(first.shaped_description):
        inner = [("Q", n) for _, n in inner]
    if coloured or bands:
        index = inner.pop(first.axes.index("S"))
        inner = [index] * bands + inner
    if len(series) == 1 and series[0].kind == "ome":  # its XML says which page lies where
        pages = [page for page in series[0].pages if page is not None]
    masks = [page for page in tiff.pages if _key(page).is_mask and not _key(page).is_reduced]

    def page(number: int) -> np.ndarray:
        check_unpacking(file.path, first.shape, np.dtype(first.dtype).itemsize, request)
        pixels = pages[number].asarray(maxworkers=1)
        if coloured or bands:
            pixels = np.moveaxis(pixels, first.axes.index("S"), -1 if coloured else 0)
        if len(masks) == len(pages):
            hidden = masks[number].asarray(maxworkers=1) == 0
            hidden = np.broadcast_to(hidden[..., None] if coloured else hidden, pixels.shape)
            return np.ma.masked_array(pixels, hidden)
        return pixels

    outer = outer or [("Z", 1)] * as_slice
    counts, plane = (tuple(n for _, n in some) for some in (outer, inner))
    voxels: Values = stacked(file.path, counts, plane, page)
    offset = series[0].dataoffset if len(series) == 1 else None
    if offset is not None and not (coloured or bands or masks):
        voxels = file.array(
            np.dtype(first.dtype).newbyteorder(tiff.byteorder), voxels.shape, offset
        )
    return _described(file, tiff, first, voxels, outer + inner)


def _samples(page: "TiffPage") -> Literal["colours", "bands", "space", None]:
    """What the several samples of a pixel are."""
    if "S" not in page.axes:
        return None
    # tifffile's own writer takes three or four planes, or columns of floats, for colours.
    if page.shaped_description and (page.axes[0] == "S" or np.dtype(page.dtype).kind == "f"):
        return "space"
    with_alpha = {1, 2} & set(page.extrasamples)
    return "colours" if page.photometric > 1 or with_alpha else "bands"


def _described(
    file: File, tiff: "TiffFile", first: "TiffPage", voxels: Values, indices: list[Index]
) -> Raster:
    raster = Raster([voxels], ["TIFF"], _axes(indices, {}), "image")
    placed = geotiff.placed(file.path, first, raster)
    if placed.axes[-1].widths is None:
        steps = calibration.of_tiff(tiff, placed.notes)
        placed.axes = _axes(indices, steps)
    if first.tags.valueof("Orientation", 1) != 1:
        placed.notes.append("rows and columns as stored, not as its Orientation tag shows them")
    if "cf" in (tiff.imagej_metadata or {}):
        placed.notes.append("grey levels as stored, not as ImageJ's calibration shows them")
    return geotiff.decoded(first, placed)


def _indices(
    file: File, series: "list[TiffPageSeries]", pages: list[Page]
) -> tuple[list[Index], list[Index]]:
    """Those that count the pages, and those within a page."""
    first = _key(pages[0])
    inner = list(zip(first.axes, first.shape, strict=True))
    if len({(page.shape, page.dtype) for page in pages}) > 1:
        raise InputError(f"{file.path}: its pages differ in size or depth: save them alike")
    if len(series) != 1:  # as from a program that appends slices
        ome = any(some.kind == "ome" for some in series)
        letters = {a for some in series for a in some.axes[: -len(inner)]}
        if letters - set("" if ome else f"Z{_UNKNOWN}"):
            raise InputError(f"{file.path} holds {len(series)} separate images: save just one")
        return [("R" if ome else "Z", len(pages))] * (len(pages) > 1), inner
    long = [index for index in zip(series[0].axes, series[0].shape, strict=True) if index[1] > 1]
    for i in reversed(range(len(inner))):
        if long and long[-1][1] == inner[i][1]:
            inner[i] = long.pop()
    return long, inner


def _axes(indices: list[Index], steps: calibration.Steps) -> tuple[Axis, ...]:
    """Pages, rows and columns are left unnamed, so that --axes may say that they are others."""
    letters = "".join(letter for letter, _ in indices if letter in "ZYX")
    usual = letters == "".join(sorted(letters, reverse=True))
    axes = []
    for i, (letter, count) in enumerate(indices):
        step = steps.get("ZYX"[max(i - len(indices), -3)] if usual else letter)
        name = None if usual else letter.lower()
        if letter not in "ZYX":
            name = None if letter in _UNKNOWN else _NOT_SPACE.get(letter, "image")
        axes.append(replace(step.axis(count) if step else Axis(), name=name))
    return tuple(axes)
