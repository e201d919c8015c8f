"""Finding a round core in a 3-D scan, from the sums of its columns of cells. Collective."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import ndimage

from edgems.io.arrays.layout import Grid
from edgems.runtime.parallel import allreduce

_LEAST = 6  # cells: a circle of a smaller radius cannot be told from a polygon
_SPECKS = 0.1  # a column with less than this share of a full one's matter is air
_DIRECTIONS = 48  # in which the rim is sought
_ROUGH = 0.04  # of the radius: how far most of a core's rim may lie within its circle
_WIDEST = 0.9  # of the box's section: a circle that covers more is only a box with bare corners
_NO_BALL = 0.85  # of the radius. By the last eighth of its length, a ball has narrowed to 0.66
_MIDDLE = 0.4  # of the radius: the part that is surely the core's own
# A ring is no part of the core if its mean κ is so far from the middle's, towards the most or zero.
_GAP, _SLEEVE = 0.25, 0.6
_CHANCE = 0.15  # of the largest κ: a rise that a ring of the core itself may have


class Cylinder(NamedTuple):
    """It runs ``along`` one index of the grid's arrays. Lengths are in cells."""

    along: int
    centre: np.ndarray
    radius: float

    @property
    def axis(self) -> str:
        return "zyx"[self.along]

    def distances(self, shape: tuple[int, ...]) -> np.ndarray:
        """From its axis, of the cells of a slice."""
        return np.linalg.norm(np.indices(shape).T - self.centre, axis=-1).T


def fitted(comm: MPI.Comm, grid: Grid) -> Cylinder | None:
    """The cylinder that holds all that is unlike the box's corner, if that is round and no ball."""
    matter = _unlike_corner(comm, grid)[grid.codes]
    for along, length in enumerate(grid.counts(None)[::-1]):
        if length < 4 or not (core := _circle(along, _summed(comm, matter, along))):
            continue
        places, eighth = np.arange(matter.shape[along]) + grid.first * (along == 0), -(-length // 8)
        ends = (places < eighth) | (places >= length - eighth)
        filled = _filled(_summed(comm, matter.compress(ends, along), along))
        if core.distances(filled.shape)[filled].max(initial=0) > _NO_BALL * core.radius:
            return core
    return None


def varies(comm: MPI.Comm, grid: Grid, core: Cylinder) -> bool:
    """Whether much of its middle changes from slice to slice, as a fibre's or a pipe's does not."""
    material, length = grid.table[:, 0], grid.counts(None)[2 - core.along]
    unlike = _unlike_corner(comm, grid)
    total, count = allreduce(comm, [material[unlike].sum(), unlike.sum()])
    # A column changes if it has some cells of a kind, and not all.
    sums = (
        _summed(comm, rows[grid.codes], core.along) for rows in (unlike, material > total / count)
    )
    changes = np.any([x % length > 0 for x in sums], axis=0)
    return bool(changes[core.distances(changes.shape) <= 2 * _MIDDLE * core.radius].mean() > 0.3)


def trimmed(comm: MPI.Comm, grid: Grid, core: Cylinder) -> Cylinder:
    """Without a sleeve, or a gap of air, which would carry more than all the core."""
    material = grid.table[:, 0] / comm.allreduce(grid.table[:, 0].max(initial=0), MPI.MAX)
    means = _summed(comm, material.astype(np.float32)[grid.codes], core.along)
    means /= grid.counts(None)[2 - core.along]
    distances = core.distances(means.shape)
    inside, first = distances <= core.radius, int(_MIDDLE * core.radius) + 1
    rings = distances[inside].astype(int).clip(first - 1)
    counts = np.bincount(rings)[first - 1 :]
    middle, *others = np.bincount(rings, means[inside])[first - 1 :] / counts.clip(1)
    above = max(_GAP * (1 - middle), _CHANCE)
    odd = (others > middle + above) | (others < (1 - _SLEEVE) * middle)
    odd &= counts[1:] > 2 * first  # the last ring may have only a few cells
    # From the outside in, as far as the first three rings in a row that are like the middle.
    like = np.flatnonzero(~(odd[:-2] | odd[1:-1] | odd[2:]))
    kept = like[-1] + 3 if len(like) else len(odd)
    return core if kept >= len(odd) else core._replace(radius=first + kept - 1.0)


def _unlike_corner(comm: MPI.Comm, grid: Grid) -> np.ndarray:
    """A mask of the table's rows. The corner's value is the median of a few cells, for noise."""
    corner = np.concatenate(comm.allgather(grid.table[grid.codes[:2, :2, :2].ravel()]))[:7]
    return (grid.table != corner[corner[:, 0].argsort()[len(corner) // 2]]).any(axis=1)


def _summed(comm: MPI.Comm, values: np.ndarray, along: int) -> np.ndarray:
    sums = values.sum(axis=along, dtype=float)
    return allreduce(comm, sums) if along == 0 else np.concatenate(comm.allgather(sums))


def _filled(columns: np.ndarray) -> np.ndarray:
    """A mask of the columns that hold more matter than noise puts into the air, and not alone."""
    air = columns[np.ix_([0, 1, -2, -1], [0, 1, -2, -1])].mean()
    filled = columns > air + 4 * air**0.5 + _SPECKS * (np.quantile(columns, 0.97) - air)
    return filled & (ndimage.convolve(1 * filled, np.ones((3, 3), int), mode="constant") > 3)


def _circle(along: int, columns: np.ndarray) -> Cylinder | None:
    """Through the rim of the columns that hold matter."""
    shape = np.array(columns.shape)
    if shape.min() < 2 * _LEAST or len(points := np.argwhere(filled := _filled(columns))) == 0:
        return None
    turns = np.exp(2j * np.pi * (np.arange(_DIRECTIONS) + 0.3) / _DIRECTIONS)
    rim = points[[np.argmax(points @ [turn.real, turn.imag]) for turn in turns]]
    rim = np.unique(rim[((rim > 0) & (rim < shape - 1)).all(axis=1)], axis=0)
    if len(rim) < 8:  # a box has four corners
        return None
    fit = np.linalg.lstsq(np.column_stack([2 * rim, np.ones(len(rim))]), (rim**2).sum(axis=1))[0]
    distances = (core := Cylinder(along, fit[:2], 0.0)).distances(columns.shape)
    radius = float(distances[filled].max())
    inside, shortfall = distances <= radius, radius - np.quantile(distances[*rim.T], 0.2)
    is_round = shortfall < 0.5 + _ROUGH * radius and filled[inside].mean() > 0.6
    return (
        core._replace(radius=radius)
        if is_round and radius >= _LEAST and inside.mean() < _WIDEST
        else None
    )
