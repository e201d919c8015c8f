"""The cells along one axis: resampled, refined, cut into boxes, and each box given a border."""

from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.layout import Grid
from edgems.text import times


class Axis(NamedTuple):
    """All but the last two are by cell, borders included. A border is a cell of no width.

    Attributes:
        source: The file's cell. A border has that of the cell beside it.
        border: −1 below a box, 1 above it, and 0 within.
        box: The box's number along this axis.
        places: The cell's number in its box, from 0.
        offsets: Of the cell's low face from that of its box.
        lengths: Of the boxes.
        even: Whether all cells have one width.
    """

    source: np.ndarray
    border: np.ndarray
    box: np.ndarray
    places: np.ndarray
    widths: np.ndarray
    offsets: np.ndarray
    lengths: np.ndarray
    even: bool

    def cut(self, cells: np.ndarray) -> "Axis":
        by_cell = self.source, self.border, self.box, self.places, self.widths, self.offsets
        source, border, box, places, widths, offsets = (x[cells] for x in by_cell)
        return Axis(source, border, box, places, widths, offsets, self.lengths, self.even)


def axes_of(
    grid: Grid, cells: tuple[int, ...] | None, refine: int, blocks: tuple[int, ...] = (1,)
) -> list[Axis]:
    """x first. The ``blocks`` have as even a number of cells as can be."""
    shape = grid.counts(cells)
    counts = blocks * len(shape) if len(blocks) == 1 else blocks
    if counts[len(shape) :] not in ((), (1,)) or len(counts) < len(shape):
        raise InputError(f"--blocks has {len(counts)} counts, and the grid is {len(shape)}-D")
    if any(count > n for count, n in zip(counts, shape, strict=False)):
        raise InputError(
            f"--blocks counts the blocks, and {times(counts)} are more than the grid's "
            f"{times(shape)} cells: ask for fewer"
        )
    pairs = zip(grid.resampling(cells), counts, strict=False)
    return [_axis(lines, source, refine, count) for (lines, source), count in pairs]


def is_even(lines: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(lines)) <= 8 * np.spacing(np.abs(lines).max()))


def _axis(lines: np.ndarray, source: np.ndarray, refine: int, boxes: int) -> Axis:
    n, even = len(source), is_even(lines)
    widths = np.full(n, np.ptp(lines) / n) if even else np.diff(lines)
    ends = np.arange(boxes + 1) * n // boxes * refine
    box = np.repeat(np.arange(boxes), np.diff(ends) + 2)
    place = np.arange(len(box)) - 2 * box - 1
    inside = place.clip(ends[box], ends[box + 1] - 1)
    border = place - inside
    widths = widths[inside // refine] / refine * (border == 0)
    faces, first = np.cumsum(widths) - widths, np.flatnonzero(border < 0)
    offsets = faces - faces[first][box]
    by_cell = source[inside // refine], border, box, place - ends[box], widths, offsets
    return Axis(*by_cell, offsets[border > 0], even)
