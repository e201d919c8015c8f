"""The sides of some boxes, and the conditions that drive a flow through each."""

from mpi4py import MPI

import numpy as np

from edgems.io.meshes import rounding
from edgems.runtime.parallel import allreduce
from edgems.space import FineSpace


class Sides:
    """Boxes that share no dof, on a lattice. Arrays by dof hold the ghosts too. Collective.

    ``spans`` has, for each axis, the boxes' lower and upper ends as rows. None stands for the
    mesh's bounding box. The sides of that are found to within the rounding of its coordinates.

    Attributes:
        of_cell: The box of each owned cell, x fastest.
        volumes: Of the boxes.
        touched: Connected parts × axes × ends: whether the part has a facet on that side.
    """

    def __init__(self, space: FineSpace, spans: list[np.ndarray] | None) -> None:
        halo, dim = space.halo, space.dim
        spans = spans or list(np.column_stack([space.lower, space.upper])[:, None])
        x = _snapped(space)
        box, self.volumes = np.zeros(halo.size, dtype=np.int64), np.ones(1)
        self._offsets, near = np.empty((dim, halo.size)), np.empty((dim, 2, halo.size), dtype=bool)
        for axis, (along, ends) in enumerate(zip(x.T, spans, strict=True)):
            tolerance, widths = 4 * np.spacing(np.abs(ends).max()), np.ptp(ends, axis=1)
            index = np.searchsorted(ends[1:, 0] - tolerance, along)
            self._offsets[axis] = along - ends[index, 0]
            near[axis] = np.abs(along - ends.T[:, index]) <= tolerance
            box += len(self.volumes) * index
            self.volumes = np.outer(widths, self.volumes).ravel()
        self.of_cell = box[space.vertices[:, 0]]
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
    for mask in near.reshape(-1, near.shape[2]):
        lying = cells[mask[cells].sum(axis=1) >= needed]
        kept = np.zeros_like(mask)
        kept[lying] = mask[lying]
        mask[:] = space.halo.gather(space.halo.reduce(kept, MPI.LOR))
    return near
