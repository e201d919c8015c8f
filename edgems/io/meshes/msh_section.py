"""One section of a gmsh .msh, ASCII or binary."""

import re
from pathlib import Path

import numpy as np

from edgems.exceptions import InputError
from edgems.io.decoding import TextFile, numbers


class Section:
    """The numbers of one section, taken in turn."""

    def __init__(self, path: Path, data: bytes, name: str, order: str | None, size: int) -> None:
        self._path, self._name, self._size, self.order = path, name, size, order
        start = re.search(rb"^[ \t]*\$%s[ \t]*\r?\n" % name.encode(), data, re.M)
        self.found, self._at = start is not None, 0
        self.body, self._line = b"", 1
        if start is not None:
            self._line = data.count(b"\n", 0, start.start()) + 1
            end = data.find(b"$End" + name.encode(), start.end())
            if end < 0:
                raise self.error("is never closed: the file is truncated")
            self.body = data[start.end() : end]
        self._numbers: np.ndarray | None = None

    def error(self, message: str) -> InputError:
        return InputError(f"{self._path}, line {self._line}: ${self._name} {message}")

    def left(self, kind: str) -> np.ndarray:
        """All that remains, read as ints ("i"), sizes ("u") or doubles ("f")."""
        if self.order is None:
            if self._numbers is None:
                text = self.body.decode(errors="replace")
                self._numbers = numbers(TextFile(self._path, ""), text, self._line + 1)
            return self._numbers[self._at :]
        dtype = np.dtype(f"{self.order}{kind}{ {'i': 4, 'u': self._size, 'f': 8}[kind] }")
        return np.frombuffer(
            self.body, dtype, (len(self.body) - self._at) // dtype.itemsize, self._at
        )

    def take(self, kind: str, count: int) -> np.ndarray:
        values = self.left(kind)
        if not 0 <= count <= len(values):
            raise self.error("holds less than its counts say: the file is damaged")
        values = values[:count]
        self._at += count * (1 if self.order is None else values.itemsize)
        if kind != "f" and not (np.abs(values) < 2**62).all():
            raise self.error("has a count or tag out of range: the file is damaged")
        return values.astype(float if kind == "f" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def text_count(self) -> int:
        """Version 2.2 writes a section's count as text even in a binary file."""
        if self.order is None:
            return self.one("i")
        count = re.match(rb"\s*(\d{1,18})[ \t\r]*\n", self.body)
        if count is None:
            raise self.error("does not begin with a count")
        self._at = count.end()
        return int(count[1])

    def finish(self) -> None:
        if len(self.left("i")):
            raise self.error("holds more than its counts say: the file is damaged")
