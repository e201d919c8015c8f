"""The face-connected parts of a medium, in groups that the cell problem treats alike."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from edgems.runtime.halo import Halo
from edgems.upscaling.voxels.axes import Axis


class Groups(NamedTuple):
    """Parts of one box that touch the same kinds of side. Group 0 is the voids.

    Attributes:
        of_cell: For this rank's layers.
        box: Each group's, numbered with x fastest.
        crossing: Groups × axes: whether its parts join the two sides across the axis.
        open: The same for whether they touch either of those sides.
    """

    of_cell: np.ndarray
    box: np.ndarray
    crossing: np.ndarray
    open: np.ndarray

    def flowing(self, axis: int, linear: bool) -> np.ndarray:
        """A mask of the groups whose conditions are not all one value. The rest stay at zero."""
        return self.crossing[:, axis] | linear & np.delete(self.open, axis, axis=1).any(axis=1)


def find_groups(conducts: np.ndarray, axes: list[Axis], layers: Halo) -> Groups:
    """``axes`` are cut to this rank's ``layers``, whose last ghost is the one below. Collective."""
    comm, dim = layers.comm, len(axes)
    parts, count = ndimage.label(conducts) if conducts.size else (conducts.astype(np.int32), 0)
    touched = np.zeros((count + 1, dim, 2), dtype=bool)
    for a, axis in enumerate(axes):
        for end, step in enumerate((1, -1)):
            beside = np.flatnonzero(axis.border == -step) + step
            touched[parts.take(beside, axis=dim - 1 - a), a, end] = True
    if comm.size > 1:
        _join_across_ranks(parts, touched, layers)
    keys, counts = np.zeros(count + 1, np.int64), [len(axis.lengths) for axis in axes]
    if max(counts) > 1:
        *within, last = (axis.box * math.prod(counts[:a]) for a, axis in enumerate(axes))
        in_layer = reduce(np.add.outer, within[::-1])
        for layer, offset in zip(parts, last, strict=True):
            keys[layer] = in_layer + offset
    flags = np.hstack([touched.all(axis=2), touched.any(axis=2)])
    keys = keys << 2 * dim | flags @ (1 << np.arange(2 * dim))
    keys[0] = -1
    known = np.unique(np.concatenate(comm.allgather(np.unique(keys))))
    group = np.searchsorted(known, keys).astype(np.uint8 if len(known) <= 256 else np.int32)
    known[0] = 0
    flags = known[:, None] >> np.arange(2 * dim) & 1 == 1
    return Groups(group[parts], known >> 2 * dim, flags[:, :dim], flags[:, dim:])


def _join_across_ranks(parts: np.ndarray, touched: np.ndarray, layers: Halo) -> None:
    """Give each part the sides that it touches on any rank."""
    from scipy.sparse.csgraph import connected_components

    comm = layers.comm
    starts = np.cumsum([0, *comm.allgather(len(touched))])
    pairs, start = np.empty((0, 2), np.int64), starts[comm.rank]
    below = layers.ghost_rows(parts)
    if len(below) and len(parts):
        both = (parts[0] > 0) & (below[-1] > 0)
        keys = np.unique(below[-1][both] * np.int64(len(touched)) + parts[0][both])
        theirs = starts[layers.owners(layers.ghosts[-1:])[0]]
        pairs = np.column_stack(np.divmod(keys, len(touched))) + np.array([theirs, start])
    names, pairs = np.unique(np.concatenate(comm.allgather(pairs)), return_inverse=True)
    links = np.ones(pairs.size // 2), pairs.reshape(-1, 2).T
    count, whole = connected_components(sparse.coo_array(links, (len(names),) * 2))
    mine = (names >= start) & (names < starts[comm.rank + 1])
    sides = np.zeros((count, *touched.shape[1:]), dtype=bool)
    np.logical_or.at(sides, whole, np.concatenate(comm.allgather(touched[names[mine] - start])))
    touched[names[mine] - start] = sides[whole[mine]]
