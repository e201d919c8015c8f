"""TIFF stacks by tifffile, other pictures by Pillow, and folders of either."""

import logging
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from edgems.exceptions import InputError
from edgems.io.field import Field, Lazy, check_unpacking
from edgems.io.file import File, damage
from edgems.io.request import Request
from edgems.text import times

_TIFF = re.compile(rb"II[*+]\0|MM\0[*+]")
_PICTURE = re.compile(rb"\x89PNG|BM(?s:.){4}\0{4}|GIF8[79]a|P[1-6]\s+(#.*\n\s*)*\d+\s+\d+\s")
_SLICES = ".tif", ".tiff", ".png", ".bmp", ".pgm", ".pbm", ".gif"


def is_image(head: bytes) -> bool:
    return bool(_TIFF.match(head) or _PICTURE.match(head[:300]))


def read_image(file: File, request: Request) -> Field:
    """A page is [y, x], with its first row at the origin."""
    request.refuse_variable(file.path, "an image")
    field = (_tiff if _TIFF.match(file.head) else _picture)(file, request)
    field.is_image = True
    return field


def _stack(where: Path, shape: tuple[int, ...], page: Callable[[int], np.ndarray]) -> Lazy:
    """Pages × rows × columns, of which only the pages that are wanted are unpacked."""

    def load(window: tuple[slice, ...]) -> np.ndarray:
        pages = [page(z)[window[-2:]].copy() for z in range(shape[0])[window[0]]]
        if len({(page.shape, page.dtype) for page in pages}) > 1:
            raise InputError(f"{where}: the slices differ in depth or colour: save them alike")
        return np.stack(pages)

    return Lazy(shape, load) if shape[0] > 1 else Lazy(shape[1:], lambda window: page(0)[window])


@contextmanager
def _pillow() -> Iterator[Any]:
    from PIL import Image

    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # we have our own
    try:
        yield Image
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _picture(file: File, request: Request) -> Field:
    with damage(file.path, "image"), _pillow() as pillow:
        image = pillow.open(file.open())
        shape = getattr(image, "n_frames", 1), image.height, image.width

    def page(z: int) -> np.ndarray:
        check_unpacking(file.path, shape[1:], 4, request)
        with _pillow():
            image.seek(z)
            pixels = np.asarray(image)
            if image.mode != "P":
                return pixels
            colours = np.asarray(image.convert("RGB"))
        # A palette of greys is only a way to store them; any other names its labels by number.
        return colours[..., 0] if (colours == colours[..., :1]).all() else pixels

    return Field([_stack(file.path, shape, page)], [f"{image.format} image"])


class _Complaints(logging.Handler):
    """tifffile only logs a broken chain of pages, and goes on with those that it has."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.grave: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if re.search("offset|corrupt|missing|series|no pages", message := record.getMessage()):
            self.grave.append(re.sub(r"<.*> ", "", message))


def _tiff(file: File, request: Request) -> Field:
    import tifffile

    logger, complaints = logging.getLogger("tifffile"), _Complaints()
    logger.addHandler(complaints)
    file.callback(logger.removeHandler, complaints)
    with damage(file.path, "TIFF"):
        tiff: Any = file.enter_context(tifffile.TiffFile(file.open(), _multifile=False))
        series, first = tiff.series[0], tiff.series[0].keyframe
        pages = [page for page in tiff.pages if not page.keyframe.is_reduced]
        if complaints.grave:
            raise ValueError(complaints.grave[0])
        whole = series.shape if len(tiff.series) == 1 else (len(pages), *first.shape)
    if len({(page.shape, page.dtype) for page in pages}) > 1:
        raise InputError(f"{file.path}: its pages differ in size or depth: save them alike")
    # tifffile's own writer calls any array with three or four planes, or columns, a coloured one.
    own = series.kind == "shaped" and (first.axes[0] == "S" or first.dtype.kind == "f")
    coloured = "S" in first.axes and not own
    plane = (first.imagelength, first.imagewidth) if coloured else first.shape
    stack = tuple(n for n in whole[: len(whole) - len(first.shape)] if n > 1)
    if len(shape := stack + plane) > 3:
        raise InputError(
            f"{file.path}: {len(shape)} axes ({series.axes}: {times(whole)}): save one channel at "
            "one time, as [z, y, x]"
        )

    def page(z: int) -> np.ndarray:
        check_unpacking(file.path, first.shape, first.dtype.itemsize, request)
        pixels = _unpacked(file, pages[z])
        return np.moveaxis(pixels, first.axes.index("S"), -1) if coloured else pixels

    if series.dataoffset is not None and not coloured and len(tiff.series) == 1:
        voxels: Any = file.array(first.dtype.newbyteorder(tiff.byteorder), shape, series.dataoffset)
    elif len(plane) == 3:
        voxels = Lazy(shape, lambda window: page(0)[window])
    else:
        voxels = _stack(file.path, (math.prod(stack), *plane), page)
    spacing = list(map(np.full, shape[::-1], _calibration(tiff, first)))
    return Field([voxels], ["TIFF", *["ImageJ's voxel size"] * bool(spacing)], spacing or None)


def _unpacked(file: File, page: Any) -> np.ndarray:
    try:
        return page.asarray(maxworkers=1)
    except (ValueError, KeyError, ImportError, NotImplementedError) as error:
        if "imagecodecs" not in str(error):
            raise
    # Pillow has LZW and the fax codes, for which tifffile wants one more package.
    with _pillow() as pillow, file.open() as stream, pillow.open(stream) as image:
        image.seek(page.index)
        pixels = np.asarray(image)
    if page.keyframe.photometric == 0 and pixels.dtype.itemsize == 1:  # Pillow has turned it over
        pixels = ~pixels
    return np.moveaxis(pixels, -1, 0) if page.keyframe.axes[0] == "S" else pixels


def _calibration(tiff: Any, first: Any) -> list[float]:
    """Other programs state a resolution that is only for printing."""
    stated = tiff.imagej_metadata or {}
    if stated.get("unit", "pixel") in ("pixel", "pixels"):
        return []
    widths = [*(1 / n if n else 0 for n in first.resolution), abs(float(stated.get("spacing", 1)))]
    return widths if all(0 < width < np.inf for width in widths) else []


def read_folder(folder: Path, request: Request) -> Field:
    """One slice a file, in the order of their numbers."""
    request.refuse_variable(folder, "a folder of slices")
    paths = _slices(folder)

    def opened[T](path: Path, use: Callable[[Field], T]) -> T:
        with File(path) as file, damage(path, "image"):
            if not is_image(file.head):
                raise InputError(f"{path}: not an image, though it lies among the slices")
            return use(read_image(file, request))

    plane = opened(paths[0], lambda field: field.shape[::-1])

    def page(z: int) -> np.ndarray:
        def whole(field: Field) -> np.ndarray:
            if len(plane) > 2 or field.shape[::-1] != plane:
                raise InputError(
                    f"{paths[z]} is {times(field.shape)}, and {paths[0].name} is "
                    f"{times(plane[::-1])}: each slice must be one page, of one size"
                )
            return np.array(field.components[0][:, :])

        return opened(paths[z], whole)

    note = f"{len(paths):,} slices, {paths[0].name} to {paths[-1].name}"
    return Field([_stack(folder, (len(paths), *plane[-2:]), page)], [note], is_image=True)


def _slices(folder: Path) -> list[Path]:
    paths = [p for p in folder.iterdir() if p.suffix.lower() in _SLICES and p.name[0] != "."]
    if not paths:
        raise InputError(f"{folder} is a folder with no slices in it ({', '.join(_SLICES)})")
    numbers = {p: [int(n) for n in re.findall("[0-9]+", p.name)] for p in paths}
    paths.sort(key=lambda p: (numbers[p], p.name))
    kinds = {re.sub("[0-9]+", "#", p.name.lower()): p.name for p in paths}
    if len(kinds) > 1 and any(numbers.values()):
        raise InputError(
            f"{folder}: the images are not one series ({', '.join(list(kinds.values())[:4])}): "
            "move out those that are not slices"
        )
    steps = np.diff(np.array([numbers[p] for p in paths], dtype=float), axis=0)
    if (odd := (steps != steps[np.abs(steps).sum(axis=1).argsort()[:1]]).any(axis=1)).any():
        before, after = paths[odd.argmax() :][:2]
        raise InputError(
            f"{folder}: the numbers jump from {before.name} to {after.name}: put back the missing "
            "slices, or number them evenly"
        )
    return paths
