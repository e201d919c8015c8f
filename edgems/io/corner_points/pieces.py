"""The cells that are meshed: a grid's own, parted into blocks and cut finer."""

from typing import NamedTuple

import numpy as np

from edgems.io.corner_points.faces import runs
from edgems.io.corner_points.grid import ROUNDING, CornerGrid, lerp, on_pillars


class Division(NamedTuple):
    """What to mesh. Sequences are by axis, i first.

    Attributes:
        parts: The even pieces that each cell is cut into.
        ends: The first cell of each block, and then the count. Blocks do not touch in the mesh.
        only: The blocks that are wanted, by flat number; or None for all.
        repeats: Whether opposite sides get the same facets, as if a fault lay between them.
        along_layers: Whether κ turns with the dip of the layers, as a simulator has it.
    """

    parts: tuple[int, ...]
    ends: list[np.ndarray]
    only: np.ndarray | None = None
    repeats: bool = False
    along_layers: bool = False

    @property
    def blocks(self) -> tuple[int, ...]:
        """How many there are."""
        return tuple(len(ends) - 1 for ends in self.ends)

    @property
    def places(self) -> list[np.ndarray]:
        """Each cell's block."""
        return [runs(np.diff(ends))[0] for ends in self.ends]

    def block_of(self) -> np.ndarray:
        """The flat number of each cell's block."""
        return np.arange(np.prod(self.blocks)).reshape(self.blocks[::-1])[
            np.ix_(*self.places[::-1])
        ]

    def around(self, blocks: np.ndarray) -> tuple[list[slice], "Division"]:
        """The least ranges of cells that hold some blocks, and how to mesh just those in them."""
        index = np.array(np.unravel_index(blocks, self.blocks[::-1]))[::-1]
        first, last = index.min(axis=1), index.max(axis=1)
        ends = [x[a : b + 2] for x, a, b in zip(self.ends, first, last, strict=True)]
        only = np.ravel_multi_index((index - first[:, None])[::-1], (last - first + 1)[::-1])
        ranges = [slice(int(x[0]), int(x[-1])) for x in ends]
        return ranges, self._replace(ends=[x - x[0] for x in ends], only=only)


class CutCells(NamedTuple):
    """They come column by column, and downwards in each.

    Attributes:
        cell: The grid's, by flat number.
        column: The number of the first of its four pillars in the `PillarLattice`.
        depths: Of its corners.
        on_ends: By axis and end: whether it lies at that end of its cell.
        on_sides: The same for its block.
        real: False for a copy that lies across a periodic side, and only shapes that side.
    """

    cell: np.ndarray
    column: np.ndarray
    depths: np.ndarray
    kappa: np.ndarray
    on_ends: np.ndarray
    on_sides: np.ndarray
    real: np.ndarray

    def take(self, some: np.ndarray) -> "CutCells":
        return CutCells(*(values[some] for values in self))


class PillarLattice:
    """The pillars of the pieces. Each block has its own, and a spare row surrounds them all.

    Attributes:
        lines: Along i and j, where they lie among the grid's pillars.
        steps: From a pillar's number to that of the next along i, and along j.
        size: The pillars of one layer of blocks. The next layer's follow them.
    """

    def __init__(self, grid: CornerGrid, division: Division) -> None:
        self._pillars, self.lines = grid.pillars, []
        for parts, ends in zip(division.parts[:2], division.ends, strict=False):
            cuts = np.arange(ends[-1] * parts + 1) / parts
            self.lines.append(np.sort(np.concatenate([cuts, ends])))
        self.steps, self.size = (1, len(self.lines[0])), len(self.lines[0]) * len(self.lines[1])

    def place(self, pillars: np.ndarray, axis: int) -> np.ndarray:
        """The index of each pillar along i or j."""
        return pillars // self.steps[axis] % len(self.lines[axis])

    def points(self, pillars: np.ndarray, depths: np.ndarray) -> np.ndarray:
        every = self._pillars
        for lines in self.lines[::-1]:
            cell = np.minimum(lines.astype(int), len(every) - 2)
            every = lerp(every[cell], every[cell + 1], (lines - cell)[:, None, None, None])
            every = every.swapaxes(0, 1)
        return on_pillars(every.reshape(-1, 2, 2)[pillars % self.size], depths)


def pieces_of(grid: CornerGrid, division: Division, lattice: PillarLattice) -> CutCells:
    chosen = grid.conducts & (division.only is None or np.isin(division.block_of(), division.only))
    parts, (j, i, k) = division.parts, np.nonzero(chosen.transpose(1, 2, 0))
    which, number = runs(np.full(len(k), np.prod(parts)))
    index, part = [x[which] for x in (i, j, k)], np.unravel_index(number, parts)
    cell, places = np.ravel_multi_index(index[::-1], chosen.shape), division.places
    depths, column = grid.depths.reshape(-1, 2, 2, 2)[cell], places[2][index[2]] * lattice.size
    on_ends = np.array([[x == 0, x == n - 1] for x, n in zip(part, parts, strict=True)])
    on_sides = on_ends.copy()
    for axis in range(3):
        if parts[axis] > 1:
            shares = (part[axis][:, None] + np.arange(2))[..., None, None] / parts[axis]
            along = np.moveaxis(depths, 3 - axis, 1)
            along[:] = lerp(along[:, :1], along[:, 1:], shares)
    for axis, ends in enumerate(division.ends[:2]):
        block = places[axis][index[axis]]
        column += lattice.steps[axis] * (1 + block + index[axis] * parts[axis] + part[axis])
        on_sides[axis] &= [index[axis] == ends[block], index[axis] + 1 == ends[block + 1]]
    on_sides[2] &= _outermost(grid, division).reshape(2, -1)[:, cell]
    kappa, real = grid.kappa.reshape(-1, 3)[cell], np.ones(len(cell), bool)
    on_ends, on_sides = np.moveaxis(on_ends, 2, 0), np.moveaxis(on_sides, 2, 0)
    pieces = CutCells(cell, column, depths, kappa, on_ends, on_sides, real)
    for axis in range(2 * division.repeats):
        pieces = _wrapped(pieces, axis, lattice.steps[axis] * grid.shape[axis] * parts[axis])
    return pieces.take(np.argsort(pieces.column, kind="stable"))


def _outermost(grid: CornerGrid, division: Division) -> np.ndarray:
    """Masks of the cells whose top is that of their block's column, and likewise the bottom."""
    gaps = np.abs(grid.depths - grid.outline(division.ends[2])[division.places[2]])
    return np.moveaxis(gaps.max(axis=(4, 5)), 3, 0) <= ROUNDING * grid.widths[..., 2]


def _wrapped(pieces: CutCells, axis: int, period: int) -> CutCells:
    """With a copy of the pieces on each side, beyond the opposite one."""
    sides = [np.flatnonzero(pieces.on_sides[:, axis, end]) for end in (0, 1)]
    count = len(pieces.cell)
    pieces = pieces.take(np.concatenate([np.arange(count), *sides]))
    pieces.column[count:] += np.repeat([period, -period], [len(side) for side in sides])
    pieces.real[count:] = False
    return pieces
