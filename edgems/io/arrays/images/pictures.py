"""PNG, BMP and GIF, with the values that they hold: by Pillow, unless it would change them."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from edgems.io.array_checks import check_unpacking
from edgems.io.arrays.images.calibration import of_resolution
from edgems.io.arrays.images.stack import stacked
from edgems.io.opening import File, damage
from edgems.io.raster import Axis, Raster
from edgems.io.request import Request

if TYPE_CHECKING:
    from PIL.Image import Image


def is_picture(head: bytes) -> bool:
    return re.match(rb"\x89PNG|BM(?s:.){4}\0{4}|GIF8[79]a", head) is not None


@contextmanager
def _pillow() -> Iterator[None]:
    from PIL import Image

    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # we have our own
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _open(file: File) -> "Image":
    from PIL import Image

    with damage(file.path, "image"), _pillow():
        return Image.open(file.open())


def frames(file: File, request: Request) -> Iterator["Image"]:
    image = _open(file)
    check_unpacking(file.path, image.size, 4, request)
    for number in range(getattr(image, "n_frames", 1)):
        with damage(file.path, "image"), _pillow():
            image.seek(number)
            if image.mode == "P":
                image.load()
        yield image


def is_indexed(pages: Iterable["Image"]) -> bool:
    """Whether labels are a palette's indices: all pages share it, and some cell is not grey.

    A palette of greys is only a way to store them.
    """
    known, coloured = np.full((256, 3), -1), False
    for image in pages:
        if image.mode != "P":
            return False
        palette = np.zeros((256, 3), dtype=int)
        entries = image.getpalette() or []
        palette.flat[: len(entries)] = entries
        used = np.array(image.histogram()) > 0
        if (known != palette)[used & (known[:, 0] >= 0)].any():
            return False
        known[used] = palette[used]
        coloured |= bool(np.ptp(palette[used], axis=1).any())
    return coloured


def read_picture(file: File, request: Request, indexed: Callable[[], bool] | None = None) -> Raster:
    """``indexed`` is `is_indexed` of all the slices, for one that lies in a folder."""
    image = _open(file)
    with damage(file.path, "image"), _pillow():
        count, plane = getattr(image, "n_frames", 1), (image.height, image.width)
    by_index = indexed or cache(lambda: is_indexed(frames(file, request)))
    depth, colour_type = file.head[24:26] if image.format == "PNG" else (8, 0)

    @cache
    def by_imagecodecs() -> np.ndarray:
        import imagecodecs

        check_unpacking(file.path, (count, *plane), 8, request)
        decode = imagecodecs.gif_decode if image.format == "GIF" else imagecodecs.apng_decode
        return decode(file.data).reshape(count, *plane, -1)

    def page(number: int) -> np.ndarray:
        # Pillow keeps only the upper byte of deep colours, and mixes up a GIF's later palettes.
        if (depth == 16 and colour_type) or (image.format == "GIF" and count > 1):
            return by_imagecodecs()[number]
        check_unpacking(file.path, plane, 4, request)
        with _pillow():
            image.seek(number)
            pixels = np.asarray(image)
            if depth in (2, 4) and not colour_type:  # Pillow has spread them over 0 to 255
                return pixels // (255 // (2**depth - 1))
            if image.mode != "P" or by_index():
                return pixels
            colours = np.asarray(image.convert("RGB"))
        return colours[..., 0] if (colours == colours[..., :1]).all() else colours

    notes, counts = [f"{image.format} image"], (count,) * (count > 1)
    x, y = image.info.get("dpi", (0, 0))
    steps = of_resolution(x / 25.4, y / 25.4, "mm", notes)
    axes = [steps[a].axis(n) if steps else Axis() for a, n in zip("YX", plane, strict=True)]
    voxels = stacked(file.path, counts, plane, page)
    return Raster([voxels], notes, (*[Axis()] * len(counts), *axes), kind="image")
