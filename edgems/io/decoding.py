"""The one place where bytes become text, and text becomes numbers."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import chardet
import numpy as np

from edgems.exceptions import InputError
from edgems.io.request import EVERY

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_FORTRAN = str.maketrans("dD", "ee")
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_PLAIN = {0xFEFF: None, 0x200B: None, 0x2212: "-", 0xA0: " "}  # as word processors write them


@dataclass(frozen=True)
class TextFile:
    """Text with "\\n" for every line end. It is included ``within`` those files, the job first."""

    path: Path
    text: str
    within: tuple[Path, ...] = ()

    def error(self, line: int, message: str) -> InputError:
        """A refusal that names the file and a line, counted from 1."""
        return InputError(f"{self.path}, line {line}: {message}")

    def line_at(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    @property
    def end(self) -> str:
        """The file and its last line, for a message."""
        return f"{self.path}, line {self.line_at(len(self.text.rstrip()))}"

    def xml(self) -> ElementTree.Element:
        if "<!ENTITY" in self.text:
            raise InputError(f"{self.path}: XML entities are not read: save the mesh again")
        try:
            return ElementTree.fromstring(self.text.lstrip())
        except ElementTree.ParseError as error:
            raise self.error(error.position[0], f"truncated or damaged XML ({error})") from None

    def without(self, comments: str) -> "TextFile":
        return replace(self, text=re.sub(comments, "", self.text, flags=re.M))

    def sections(self, heading: re.Pattern[str]) -> Iterator[tuple[re.Match[str], int, str]]:
        """Each heading, its line, and the text from there to the next heading."""
        heads, line, counted = list(heading.finditer(self.text)), 1, 0
        for head, end in zip(heads, [*(head.start() for head in heads[1:]), None], strict=False):
            line, counted = line + self.text.count("\n", counted, head.start()), head.start()
            yield head, line, self.text[head.end() : end]


def decode(data: bytes) -> str:
    """Text in any usual encoding. Binary data come out with control characters in them."""
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    text = data.decode(found["encoding"] or "ascii", errors="replace").rstrip("\0\x1a")
    text = text if text.isascii() else text.translate(_PLAIN)
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text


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
    return sorted(given, key=lambda pair: (pair[0] != EVERY, ".." not in pair[0]))


def numbers(source: TextFile, text: str, first_line: int) -> np.ndarray:
    """The blank-separated numbers in ``text``, which starts at that line of the source."""
    try:
        if "_" not in text and text.isascii():  # Python reads 1_0 as ten
            return _floats(text)
    except ValueError:
        pass
    for line, content in enumerate(text.split("\n"), first_line):
        for token in content.split():
            if not is_number(token):
                raise source.error(line, f"{token[:40]!r} is not a number")
    return _floats(text)


def _floats(text: str) -> np.ndarray:
    """A part at a time, as a word takes eight times the memory of its number."""
    parts = (x[0].translate(_FORTRAN).split() for x in re.finditer(r"(?s).{0,200000}\S*", text))
    return np.concatenate([np.array(words, dtype=float) for words in parts])
