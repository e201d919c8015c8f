"""The cells along one axis: resampled, refined, cut into boxes, and each box given a border."""

from typing import NamedTuple

import numpy as np

from edgems.io.arrays.layout import Grid, block_ends
from edgems.text import times


class Cut(NamedTuple):
    """The parts of each cell along each axis. ``graded`` ones get thinner towards its faces."""

    parts: tuple[int, ...]
    graded: bool = False

    def shares(self, axis: int) -> np.ndarray:
        """Of a cell's width."""
        ends = np.linspace(-1, 1, self.parts[axis] + 1)
        return np.diff(np.sign(ends) * (1 - (1 - np.abs(ends)) ** 3)) / 2

    def __str__(self) -> str:
        return f"cut {times(self.parts)}"


class CutAxis(NamedTuple):
    """The first six are by cell, borders included. A border is a cell of no width.

    Attributes:
        source: The file's cell. A border has that of the cell beside it.
        border: −1 below a box, 1 above it, and 0 within.
        box: The box's number along this axis.
        places: The cell's number in its box, from 0.
        offsets: Of the cell's low face from that of its box.
        lengths: Of the boxes.
        even: Whether all cells have one width.
        uncut_source: Before the cells were cut into parts, the file's cell for each.
        cell_widths: Their widths.
        ends: The first of them in each box, and then their count.
    """

    source: np.ndarray
    border: np.ndarray
    box: np.ndarray
    places: np.ndarray
    widths: np.ndarray
    offsets: np.ndarray
    lengths: np.ndarray
    even: bool
    uncut_source: np.ndarray
    cell_widths: np.ndarray
    ends: np.ndarray

    def only(self, cells: np.ndarray) -> "CutAxis":
        by_cell = "source", "border", "box", "places", "widths", "offsets"
        return self._replace(**{name: getattr(self, name)[cells] for name in by_cell})


def axes_of(
    grid: Grid, cells: tuple[int, ...] | None, cut: Cut, blocks: tuple[int, ...] = ()
) -> list[CutAxis]:
    """x first."""
    ends, axes = block_ends(grid.counts(cells), blocks), []
    for axis, (lines, source) in enumerate(grid.resampling(cells)):
        n = len(source)
        widths = np.full(n, np.ptp(lines) / n) if is_even(lines) else np.diff(lines)
        axes.append(axis_of(widths, source, ends[axis], cut, axis))
    return axes


def is_even(lines: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(lines)) <= 8 * np.spacing(np.abs(lines).max()))


def axis_of(
    cell_widths: np.ndarray, cells: np.ndarray, box_ends: np.ndarray, cut: Cut, axis: int
) -> CutAxis:
    parts = cut.parts[axis]
    ends, graded = box_ends * parts, cut.graded and parts > 2
    box = np.repeat(np.arange(len(ends) - 1), np.diff(ends) + 2)
    place = np.arange(len(box)) - 2 * box - 1
    inside = place.clip(ends[box], ends[box + 1] - 1)
    border = place - inside
    widths = cell_widths[inside // parts] * (border == 0)
    widths = widths * cut.shares(axis)[inside % parts] if graded else widths / parts
    faces, first = np.cumsum(widths) - widths, np.flatnonzero(border < 0)
    offsets, even = faces - faces[first][box], not (graded or np.ptp(cell_widths))
    by_cell = cells[inside // parts], border, box, place - ends[box], widths, offsets
    return CutAxis(*by_cell, offsets[border > 0], even, cells, cell_widths, box_ends)
