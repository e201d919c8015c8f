"""TIFF stacks. tifffile finds their pages and axes, and imagecodecs unpacks them."""

import logging
import re
from dataclasses import replace
from typing import Literal
from xml.etree import ElementTree

import numpy as np
from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

from edgems.exceptions import InputError
from edgems.io.array_checks import check_unpacking
from edgems.io.arrays.images import calibration
from edgems.io.arrays.images.stack import stacked
from edgems.io.opening import File, damage
from edgems.io.raster import Axis, Raster, Values
from edgems.io.request import Request
from edgems.text import option

type Page = TiffPage | TiffFrame
type Index = tuple[str, int]  # tifffile's letter for it, and its length

_UNKNOWN = "QI"  # tifffile's letters for an index of which the file says nothing
_NOT_SPACE = {"T": "time", "C": "channel", "S": "channel", "R": "image", "E": "wavelength"}
_ON_A_MAP = 33550, 33922, 34264  # the tags of GeoTIFF's pixel size, tie points and matrix
_METADATA, _NODATA = 42112, 42113  # GDAL's tags
# tifffile's names for the kinds of TIFF that state nothing but what is applied here. Any other is
# some maker's, whose own tags may hold the distance between the slices.
_PLAIN = """
    contiguous final imagej jfif memmappable micromanager multipage ome shaped subifd subsampled
    tiled volumetric
""".split()  # noqa: SIM905


class _Complaints(logging.Handler):
    """tifffile only logs a broken chain of pages, and goes on with those that it has."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.grave: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if re.search("offset|corrupt|missing|series|no pages", message := record.getMessage()):
            self.grave.append(re.sub(r"<.*> ", "", message))


def read_tiff(file: File, request: Request) -> Raster:
    """If the file is a slice of a folder, it gets a z axis of one entry, for its thickness."""
    logger, complaints = logging.getLogger("tifffile"), _Complaints()
    logger.addHandler(complaints)
    file.callback(logger.removeHandler, complaints)
    with damage(file.path, "TIFF"):
        tiff = file.enter_context(TiffFile(file.open(), _multifile=False))
        if _is_a_map(file, tiff):
            from edgems.io.arrays.images.geotiff import read_map  # GDAL is slow to load

            return read_map(file, request)
        ome = ElementTree.fromstring(tiff.ome_metadata or "<OME/>").find("{*}Image/{*}Pixels")
        apart = ome is not None and _is_part_of_a_set(file, ome, bool(request.shared_palette))
        series = [] if apart else [some for some in tiff.series if not _keyframe(some).is_reduced]
        pages = [page for page in tiff.pages if not _keyframe(page).is_reduced]
        if complaints.grave:
            raise ValueError(complaints.grave[0])
        voxels, indices = _voxels(file, tiff, series, pages, request)
        return _described(file, tiff, ome, voxels, indices, request)


def _keyframe(item: Page | TiffPageSeries) -> TiffPage:
    """The page whose tags hold for it."""
    assert item.keyframe is not None
    return item.keyframe


def _is_a_map(file: File, tiff: TiffFile) -> bool:
    """GDAL's mask is a second page, and a world file may lie beside the image."""
    masked = len(tiff.pages) > 1 and _keyframe(tiff.pages[1]).is_mask
    beside = calibration.is_placed_by_another_file(file.path)
    tags = tiff.pages.first.tags
    packed = 'role="scale"' in tags.valueof(_METADATA, "")
    return masked or beside or packed or any(code in tags for code in _ON_A_MAP)


def _is_part_of_a_set(file: File, pixels: ElementTree.Element, as_slice: bool) -> bool:
    """Whether OME's metadata list other files too."""
    if len({uuid.text for uuid in pixels.iterfind("{*}TiffData/{*}UUID")}) < 2:
        return False
    if any(pixels.get(f"Size{axis}", "1") != "1" for axis in "CT"):
        raise InputError(f"{file.path} is part of a set of channels or times: save just one")
    if not as_slice:
        raise InputError(f"{file.path} is one of several OME files: give their folder")
    return True


def _voxels(
    file: File, tiff: TiffFile, series: list[TiffPageSeries], pages: list[Page], request: Request
) -> tuple[Values, list[Index]]:
    first = _keyframe(pages[0])
    (outer, inner), samples = _indices(file, series, pages), _samples(first)
    coloured, bands = samples == "colours", samples == "bands"
    if samples == "space" and '"axes"' not in str(first.shaped_description):
        inner = [("Q", n) for _, n in inner]
    if coloured or bands:
        index = inner.pop(first.axes.index("S"))
        inner = [index] * bands + inner
    if len(series) == 1 and series[0].kind == "ome":  # its XML says which page lies where
        pages = [page for page in series[0].pages if page is not None]

    def page(number: int) -> np.ndarray:
        check_unpacking(file.path, first.shape, np.dtype(first.dtype).itemsize, request)
        pixels = pages[number].asarray(maxworkers=1)
        if coloured or bands:
            return np.moveaxis(pixels, first.axes.index("S"), -1 if coloured else 0)
        return pixels

    outer = outer or [("Z", 1)] * bool(request.shared_palette)
    counts, plane = (tuple(n for _, n in some) for some in (outer, inner))
    offset = series[0].dataoffset if len(series) == 1 else None
    if offset is None or coloured or bands:
        return stacked(file.path, counts, plane, page), outer + inner
    dtype = np.dtype(first.dtype).newbyteorder(tiff.byteorder)
    return file.array(dtype, (*counts, *plane), offset), outer + inner


def _samples(page: TiffPage) -> Literal["colours", "bands", "space", None]:
    """What the several samples of a pixel are."""
    if "S" not in page.axes:
        return None
    # tifffile's own writer takes three or four planes, or columns of floats, for colours.
    if page.shaped_description and (page.axes[0] == "S" or np.dtype(page.dtype).kind == "f"):
        return "space"
    with_alpha = {1, 2} & set(page.extrasamples)
    return "colours" if page.photometric > 1 or with_alpha else "bands"


def _described(
    file: File, tiff: TiffFile, ome: ElementTree.Element | None, voxels: Values,
    indices: list[Index], request: Request,
) -> Raster:  # fmt: skip
    """Pages, rows and columns are left unnamed, so that --axes may say that they are others."""
    first, imagej = tiff.pages.first, tiff.imagej_metadata or {}
    own = "".join(letter for letter, _ in indices if letter in "ZYX")
    usual = own == "".join(sorted(own, reverse=True))
    letters = ("ZYX".rjust(len(indices)) if usual else [x for x, _ in indices])[-len(indices) :]
    counts = {letter: n for letter, (_, n) in zip(letters, indices, strict=True) if letter in "ZYX"}
    unit = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}.get(first.resolutionunit)
    stated = {} if ome is None else calibration.of_ome(ome, counts)
    if imagej and not stated:
        stated = calibration.of_imagej(imagej, *first.resolution, counts)
    stated = stated or calibration.of_resolution(*first.resolution, unit, counts)
    makers = sorted(first.flags - {*_PLAIN})
    if makers and counts.get("Z", 1) > 1 and "Z" not in stated and not request.size:
        raise InputError(
            f"{file.path} has the tags of {makers[0].upper()}, whose spacing is not read: give "
            f"{option('size')}, or save it again with Fiji"
        )
    axes = []
    for place, (letter, _) in zip(letters, indices, strict=True):
        name = None if usual else letter.lower()
        if letter not in "ZYX":
            name = None if letter in _UNKNOWN else _NOT_SPACE.get(letter, "image")
        axes.append(replace(stated.get(place, Axis()), name=name))
    raster = Raster([voxels], ["TIFF", *["its own voxel size"] * bool(stated)], (*axes,), "image")
    raster.nodata = tuple(map(float, first.tags.valueof(_NODATA, "").replace(",", ".").split()))
    raster = calibration.with_imagejs_values(file.path, raster, imagej)
    return calibration.oriented(raster, first.tags.valueof("Orientation", 1))


def _indices(
    file: File, series: list[TiffPageSeries], pages: list[Page]
) -> tuple[list[Index], list[Index]]:
    """The indices that run across the pages, and the indices within a page."""
    first = _keyframe(pages[0])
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
