"""The face-connected parts of a medium, in groups that the cell problem treats alike."""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from edgems.runtime.halo import Halo
from edgems.upscaling import spans
from edgems.upscaling.cell_problem import CellProblem
from edgems.upscaling.voxels.axes import CutAxis


class Groups(NamedTuple):
    """Parts of one box that touch the same sides. Group 0 is the voids.

    In a periodic box, each part that wraps around is a group, and all the others are one more.

    Attributes:
        of_cell: For this rank's layers.
        box: Each group's, numbered with x fastest.
        loose: The number of loose parts.
    """

    of_cell: np.ndarray
    box: np.ndarray
    reach: spans.Reach
    loose: int


def find_groups(
    conducts: np.ndarray, passing: dict[int, np.ndarray], axes: list[CutAxis], layers: Halo,
    problem: CellProblem,
) -> Groups:  # fmt: skip
    """``axes`` are cut to this rank's ``layers``, whose last ghost is the one below. Collective.

    Along each axis in ``passing``, only the cells of its mask conduct.
    """
    comm, periodic = layers.comm, problem.periodic_axes(len(axes))
    parts, count = _labelled(conducts, passing)
    # By axis, the parts of the cells that a flow along it can leave.
    open_ = [parts * passing[a] if a in passing else parts for a in range(len(axes))]
    starts = np.cumsum([0, *comm.allgather(count + 1)])
    links = np.concatenate(
        comm.allgather(np.concatenate([*_links(open_, axes, layers, starts, periodic)]))
    )
    names, pairs = np.unique(links[:, :2], return_inverse=True)
    whole, winding = spans.around(len(names), pairs.reshape(-1, 2), links[:, 2:])
    mine = (names >= starts[comm.rank]) & (names < starts[comm.rank + 1])
    linked = names[mine] - starts[comm.rank]
    # A part's *sort* is its row in the table `reach`: the sides that it touches and, after those
    # rows, one for each whole that winds around a periodic axis.
    sorts, reach = _by_sides(open_, count, axes, problem)
    sides = np.zeros(len(winding.spans), np.int64)
    np.bitwise_or.at(sides, whole, np.concatenate(comm.allgather(sorts[linked])))
    wholes = len(reach.spans) + np.arange(len(sides))
    sorts[linked] = np.where(winding.loose, sides, wholes)[whole[mine]]
    both = zip(reach, reach.of(sides), winding, strict=True)
    reach = spans.Reach(*(np.concatenate([plain, x + y]) for plain, x, y in both))
    counted = np.arange(count + 1) > 0  # each whole once
    counted[linked] = np.isin(np.flatnonzero(mine), np.unique(whole, return_index=True)[1])
    loose = comm.allreduce(int(np.count_nonzero(reach.loose[sorts] & counted)))
    keys = _boxes(parts, count, axes) * len(reach.spans) + sorts
    keys[0] = -1
    known = np.unique(np.concatenate(comm.allgather(np.unique(keys))))
    group = np.searchsorted(known, keys).astype(np.uint8 if len(known) <= 256 else np.int32)
    box, sort = np.divmod(known.clip(0), len(reach.spans))
    reach = reach.of(sort)
    if periodic:
        index = np.unravel_index(box, [len(axis.lengths) for axis in axes], order="F")
        reach = spans.stretched(
            reach, np.transpose([x.lengths[i] for x, i in zip(axes, index, strict=True)])
        )
    return Groups(group[parts], box, reach, loose)


def _labelled(conducts: np.ndarray, passing: dict[int, np.ndarray]) -> tuple[np.ndarray, int]:
    """Along an axis that may be sealed, the faces are labelled too, between the cells."""
    if not conducts.size:
        return conducts.astype(np.int32), 0
    steps = [1 + (a in passing) for a in reversed(range(conducts.ndim))]
    cells = tuple(slice(None, None, step) for step in steps)
    spread = conducts
    if passing:
        spread = np.zeros(np.multiply(conducts.shape, steps), bool)
        spread[cells] = conducts
    for a, mask in passing.items():
        index = conducts.ndim - 1 - a
        spread[*cells[:index], 1::2, *cells[index + 1 :]] = mask & np.roll(mask, -1, index)
    parts, count = ndimage.label(spread)
    return np.ascontiguousarray(parts[cells]), count


def _by_sides(
    parts: list[np.ndarray], count: int, axes: list[CutAxis], problem: CellProblem
) -> tuple[np.ndarray, spans.Reach]:
    """A bit for each side that a part touches on this rank, and the reach of each such number."""
    sides, dim, linear = np.zeros(count + 1, np.int64), len(axes), problem.boundary == "linear"
    for a, end in product(problem.held_axes(dim), (0, 1)):
        sides[_beside(parts[a], axes, a, end)] |= 1 << 2 * a + end
    touched = np.arange(4**dim)[:, None] >> np.arange(2 * dim) & 1 == 1
    return sides, spans.between_sides(touched.reshape(-1, dim, 2), linear)


def _beside(parts: np.ndarray, axes: list[CutAxis], a: int, end: int) -> np.ndarray:
    """The cells along the low (0) or the high (1) side of each box."""
    step = 2 * end - 1
    return parts.take(np.flatnonzero(axes[a].border == step) - step, axis=len(axes) - 1 - a)


def _boxes(parts: np.ndarray, count: int, axes: list[CutAxis]) -> np.ndarray:
    boxes, counts = np.zeros(count + 1, np.int64), [len(axis.lengths) for axis in axes]
    if max(counts) > 1:
        *within, last = (axis.box * math.prod(counts[:a]) for a, axis in enumerate(axes))
        in_layer = reduce(np.add.outer, within[::-1])
        for layer, offset in zip(parts, last, strict=True):
            boxes[layer] = in_layer + offset
    return boxes


def _links(
    open_: list[np.ndarray], axes: list[CutAxis], layers: Halo, starts: np.ndarray,
    periodic: tuple[int, ...],
) -> Iterator[np.ndarray]:  # fmt: skip
    """Rows of two parts that meet, numbered over all ranks, and the periods between them."""
    comm, dim, parts = layers.comm, len(axes), open_[-1]

    def named(cells: np.ndarray, rank: int) -> np.ndarray:
        return np.where(cells > 0, cells + starts[rank], 0)

    def meeting(first: np.ndarray, second: np.ndarray, shift: np.ndarray) -> np.ndarray:
        keys = np.unique((first * starts[-1] + second)[(first > 0) & (second > 0)])
        return np.column_stack([*np.divmod(keys, starts[-1]), np.tile(shift, (len(keys), 1))])

    below = layers.ghost_rows(parts)[-1:][: len(parts)]
    lower = layers.owners(layers.ghosts[-1:]).sum()
    yield meeting(named(below, lower), named(parts[: len(below)], comm.rank), np.zeros(dim, int))
    for a in periodic:
        low, high = (named(_beside(open_[a], axes, a, end), comm.rank) for end in (0, 1))
        if a == dim - 1:
            low, high = (np.concatenate(comm.allgather(side)) for side in (low, high))
        yield meeting(high, low, np.eye(dim, dtype=int)[a])
