"""The sides of a mesh's box, and the conditions that drive a flow through it."""

from itertools import chain

from mpi4py import MPI

import numpy as np

from edgems import rounding
from edgems.runtime.parallel import allreduce
from edgems.space import FineSpace


class Sides:
    """Arrays by dof hold the ghosts too. Collective.

    ``box`` has the lower and the upper corner as rows. None stands for the mesh's bounding box,
    whose sides are found to within the rounding of its coordinates.

    Attributes:
        touched: Connected parts × axes × ends: whether the part has a facet on that side.
    """

    def __init__(self, space: FineSpace, box: np.ndarray | None) -> None:
        halo, dim, x = space.halo, space.dim, _snapped(space).T
        ends = np.array([space.lower, space.upper] if box is None else box).T[..., None]
        self.volume, self._offsets = float(np.ptp(ends, axis=1).prod()), x - ends[:, 0]
        near = np.abs(x[:, None] - ends) <= 4 * np.spacing(np.abs(ends).max(axis=1, keepdims=True))
        self._on = _on_facets(space, near)
        count, part = space.parts
        self.part = halo.gather(part)
        self.touched = np.zeros((count, dim, 2), dtype=bool)
        for axis, end in np.ndindex(dim, 2):
            self.touched[self.part[self._on[axis, end]], axis, end] = True
        self.touched = allreduce(space.comm, self.touched, MPI.LOR)
        # One dof of each part, on a side if it has any, holds it where nothing else does.
        on_any = self._on.any(axis=(0, 1))
        keys = halo.to_global(np.arange(halo.size)) + space.size * ~on_any
        least = np.full(count, 2 * space.size)
        np.minimum.at(least, self.part, keys)
        self._pins = keys == allreduce(space.comm, least, MPI.MIN)[self.part]
        self._all = on_any | self._pins

    def crossing(self, axis: int) -> np.ndarray:
        """A mask of the parts that join the two sides across an axis."""
        return self.touched[:, axis].all(axis=1)

    def flowing(self, axis: int, linear: bool) -> np.ndarray:
        """A mask of the dofs in parts whose conditions are not all one value. The rest get zero."""
        beside = np.delete(self.touched, axis, axis=1).any(axis=(1, 2))
        return (self.crossing(axis) | (beside & linear))[self.part]

    def conditions(self, axis: int, linear: bool) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the dofs held, and values that rise along the axis with slope 1."""
        loose = ~self.touched[:, axis].any(axis=1)
        held = self._all if linear else self._on[axis].any(axis=0) | (self._pins & loose[self.part])
        return held, self._offsets[axis] * self.flowing(axis, linear)


def _snapped(space: FineSpace) -> np.ndarray:
    """The dofs' coordinates, with those that rounding took off a side put back. Collective."""
    x, box = space.x.copy(), np.array([space.lower, space.upper])
    near = rounding.on_sides(x, space.vertices, box, lambda n: space.comm.allreduce(n, op=MPI.MAX))
    for axis, end in np.ndindex(space.dim, 2):
        off = space.halo.reduce(~near[axis, end], MPI.LOR)  # by any rank's cells
        x[~space.halo.gather(off), axis] = box[end, axis]
    return x


def _on_facets(space: FineSpace, near: np.ndarray) -> np.ndarray:
    """A cell that has only a corner on a side does not conduct to it."""
    cells = space.vertices[near.any(axis=(0, 1))[space.vertices].any(axis=1)]
    needed = 2 if space.dim == 2 else 3
    for mask in chain(*near):
        lying = cells[mask[cells].sum(axis=1) >= needed]
        kept = np.zeros_like(mask)
        kept[lying] = mask[lying]
        mask[:] = space.halo.gather(space.halo.reduce(kept, MPI.LOR))
    return near
