"""The one place where a file becomes bytes or text, and text becomes numbers."""

import codecs
import gzip
import os
import re
import sys
import zlib
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from edgems.exceptions import InputError

MOST_BYTES = 2**32  # after unpacking; the whole SPE10 model is 1 % of it
MOST_CELLS = 10**9

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_FORTRAN = str.maketrans("dD", "ee")
# UTF-32's mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The file's bytes, unpacked if they are gzip's."""
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            chunks, size = [], path.stat().st_size if stream is file else 0
            while size <= MOST_BYTES and (chunk := stream.read(2**24)):
                chunks.append(chunk)
                size += 0 if stream is file else len(chunk)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the gzip file is truncated or damaged: copy it again") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if size > MOST_BYTES:
        raise InputError(f"{path}: larger than the limit of {MOST_BYTES >> 30} GB: split the model")
    if not chunks:
        raise InputError(f"{path}: the file is empty")
    return b"".join(chunks)


def open_hdf5(file: Any) -> Any:
    """An h5py File, bound to h5py's own HDF5 even if SLEPc has exposed dolfinx's."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        h5py = import_module("h5py")
    except ImportError:
        raise InputError("reading HDF5 data needs h5py: pip or conda install h5py") from None
    finally:
        sys.setdlopenflags(flags)
    return h5py.File(file)


@dataclass(frozen=True)
class Source:
    """A text file, with "\\n" for every line end."""

    path: Path
    text: str

    def error(self, line: int, message: str) -> InputError:
        """A refusal that names the file and a line, counted from 1."""
        return InputError(f"{self.path}, line {line}: {message}")

    def line_at(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    @property
    def end(self) -> str:
        """The file and its last line, for a message."""
        return f"{self.path}, line {self.line_at(len(self.text.rstrip()))}"


def decode(path: Path, data: bytes) -> Source:
    """Text in any usual encoding. Only comments and names can tell code pages apart."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:400]
    if encoding == "utf-8" and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path}: not a known format, or truncated {encoding} text") from None
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(
            f"{path}: binary data of no known format: use text, .npy, .npz, .mat, .msh or .xdmf "
            "(save a spreadsheet as CSV)"
        )
    if not text.isascii():
        text = re.sub("[\ufeff\u200b]", "", text).replace("\u2212", "-").replace("\xa0", " ")
    return Source(path, re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text)


def is_number(token: str) -> bool:
    return _NUMBER.fullmatch(token) is not None


def number(token: str) -> float:
    """The value of a token that `is_number`."""
    return float(token.translate(_FORTRAN))


def numbers(source: Source, text: str, first_line: int) -> np.ndarray:
    """The blank-separated numbers in ``text``, which starts at that line of the source."""
    try:
        if "_" not in text and text.isascii():  # Python reads 1_0 as ten
            return np.array(text.translate(_FORTRAN).split(), dtype=float)
    except ValueError:
        pass
    for line, content in enumerate(text.split("\n"), first_line):
        for token in content.split():
            if not is_number(token):
                raise source.error(line, f"{token[:40]!r} is not a number")
    return np.array(text.translate(_FORTRAN).split(), dtype=float)
