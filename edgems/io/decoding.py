"""The one place where bytes become text, and text becomes numbers."""

import codecs
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgems.exceptions import InputError
from edgems.io.request import EVERY

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_FORTRAN = str.maketrans("dD", "ee")
# UTF-32's mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class TextFile:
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


def _encoding(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:400]
    if encoding == "utf-8" and head.count(0) > len(head) // 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def is_binary(head: bytes) -> bool:
    """Whether a file that begins so is text in no encoding."""
    text = head.decode(_encoding(head), errors="replace").rstrip("\0\x1a")
    if not text or "\0" in text or 10 * len(re.findall("[\x01-\x08\x0e-\x1f]", text)) > len(text):
        return True
    return not re.search("[0-9]", text) and 2 * len(re.findall("[^\0-~]", text)) > len(text)


def unknown_binary(path: Path) -> InputError:
    return InputError(
        f"{path}: binary data of no known format: for raw voxels give --shape NX,NY,NZ and "
        "--dtype; else save it as TIFF, HDF5, .npy or text"
    )


def decode(path: Path, data: bytes) -> TextFile:
    """Text in any usual encoding. Only comments and names can tell code pages apart."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path}: not a known format, or truncated {encoding} text") from None
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise unknown_binary(path)
    if not text.isascii():
        text = re.sub("[\ufeff\u200b]", "", text).replace("\u2212", "-").replace("\xa0", " ")
    return TextFile(path, re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text)


def is_number(token: str) -> bool:
    return _NUMBER.fullmatch(token) is not None


def number(token: str) -> float:
    """The value of a token that `is_number`."""
    return float(token.translate(_FORTRAN))


def number_range(token: str) -> tuple[float, float] | None:
    """The ends of FROM..TO, either of which may be left out."""
    low, mark, high = token.partition("..")
    ends = low or "-inf", high or "inf"
    return (number(ends[0]), number(ends[1])) if mark and all(map(is_number, ends)) else None


def in_turn[T](given: Iterable[tuple[str, T]]) -> list[tuple[str, T]]:
    """Values by label in the order to assign them: for all, for ranges, and then for one each."""
    return sorted(given, key=lambda pair: (pair[0] != EVERY, number_range(pair[0]) is None))


def numbers(source: TextFile, text: str, first_line: int) -> np.ndarray:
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
