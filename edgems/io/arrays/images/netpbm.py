"""PBM, PGM and PPM, with the numbers that they hold. Pillow rescales and inverts them."""

import math
import re

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_unpacking
from edgems.io.decoding import TextFile, numbers
from edgems.io.opening import File
from edgems.io.raster import Lazy, Raster, Window
from edgems.io.request import Request

_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d{1,18})"
_HEADER = re.compile(rb"P(?:([14])|([2356]))%s%s(?(2)%s)\s" % ((_NUMBER,) * 3))


def is_netpbm(head: bytes) -> bool:
    return _HEADER.match(head) is not None


def read_netpbm(file: File, request: Request) -> Raster:
    header = _HEADER.match(file.head)
    assert header is not None
    kind, width, height = int(header[1] or header[2]), int(header[3]), int(header[4])
    shape, start = (height, width, *[3] * (kind in (3, 6))), header.end()
    dtype = np.dtype("u1" if int(header[5] or 1) < 256 else ">u2")
    if kind <= 4 or not file.plain:
        check_unpacking(file.path, shape, 8, request)
    if kind < 4:
        text = re.sub(r"#.*", "", file.data[start:].decode("latin-1"))
        text = text.replace("0", "0 ").replace("1", "1 ") if kind == 1 else text
        values = numbers(TextFile(file.path, text), text, header[0].count(b"\n") + 1)
        if values.size != math.prod(shape) or (values != values.astype(dtype)).any():
            raise InputError(
                f"{file.path}: truncated or damaged: it needs {math.prod(shape):,} whole numbers"
            )
        pixels = Lazy(shape, values.astype(dtype).reshape(shape).__getitem__)
    else:
        stored = (height, -(-width // 8)) if kind == 4 else shape
        pixels = file.array(dtype, stored, start)
        with file.open() as stream:
            stream.seek(start + math.prod(stored) * dtype.itemsize)
            if is_netpbm(stream.read(1000).lstrip()):
                raise InputError(f"{file.path} holds several pictures: save them as a TIFF stack")

    def load(window: Window) -> np.ndarray:
        if kind == 4:
            return np.unpackbits(pixels[window[:1]], axis=1)[:, window[1]]
        return pixels[window]

    name = ("PPM", "PBM", "PGM")[kind % 3]
    return Raster([Lazy(shape[:2], load)], [f"{name} image"], kind="image")
