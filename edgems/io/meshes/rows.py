"""Lines of numbers that are not all of one length."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edgems.io.decoding import TextFile, numbers


class TextRows(NamedTuple):
    """All the numbers, and how many there are on each line that has any."""

    values: np.ndarray
    lengths: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    def table(self, width: int) -> np.ndarray:
        """Each line, cut or filled with zeros to this width."""
        columns = np.arange(width)
        places = np.where(columns < self.lengths[:, None], self.starts[:, None] + columns, -1)
        return np.append(self.values, 0.0)[places]

    def by_first(self) -> Iterator[tuple[float, "TextRows"]]:
        """The lines that begin with each number."""
        firsts = self.values[self.starts]
        for first in np.unique(firsts):
            some = firsts == first
            yield first, TextRows(self.values[some.repeat(self.lengths)], self.lengths[some])


def rows(source: TextFile, text: str, first_line: int) -> TextRows:
    """As `numbers`."""
    values = numbers(source, text, first_line)
    codes = np.frombuffer(b"\n" + text.encode("ascii", errors="replace"), np.uint8)
    inked = (codes > ord(" ")) & (codes != ord("?"))  # any other letter here was a kind of blank
    words = np.flatnonzero(inked[1:] & ~inked[:-1]) + 1
    lengths = np.bincount(np.searchsorted(np.flatnonzero(codes == ord("\n")), words))
    if lengths.sum() != len(values):
        raise source.error(first_line, "control characters lie among the numbers that follow")
    return TextRows(values, lengths[lengths > 0])


def whole(source: TextFile, line: int, values: np.ndarray) -> np.ndarray:
    """Numbers of nodes, or tags, as integers."""
    if not ((np.abs(values) < 2**53) & (values == np.rint(values))).all():
        raise source.error(line, "a node's number or a tag that follows is not a whole number")
    return values.astype(np.int64)


def places(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted number last stands among the known ones, or −1."""
    if not len(known):
        return np.full(wanted.shape, -1)
    order = np.argsort(known, kind="stable")
    found = order[np.searchsorted(known[order], wanted, side="right") - 1]
    return np.where(known[found] == wanted, found, -1)
