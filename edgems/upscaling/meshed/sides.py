"""The sides of a mesh's box, and the dofs that they hold."""

from abc import ABC, abstractmethod
from itertools import chain

from mpi4py import MPI

import numpy as np

from edgems import rounding
from edgems.exceptions import InputError
from edgems.flux.boundary import held_halves
from edgems.flux.halves import Halves
from edgems.operator import rigid
from edgems.operator.fine_space import FineSpace, connected_parts
from edgems.runtime.parallel import allreduce, firsts
from edgems.text import SIDES, counted
from edgems.upscaling import spans
from edgems.upscaling.cell_problem import CellProblem


class Sides(ABC):
    """Arrays by dof hold the ghosts too. Collective.

    ``box`` has the lower and the upper corner as rows. None stands for the mesh's bounding box,
    whose sides are found to within the rounding of its coordinates.

    Attributes:
        part: Each dof's connected part.
        reach: By part.
        offsets: Of the dofs from the lower corner.
        block: By part. The blocks of a mesh are upscaled each by itself.
        volumes: By block.
        pinched: Rows of i, j, k and block, for the cells where a grid's top meets its bottom.
    """

    reach: spans.Reach  # found by the subclass
    pinched = np.empty((0, 4), np.int32)

    def __init__(self, space: FineSpace, box: np.ndarray | None) -> None:
        self._space, self._box = space, np.array([space.lower, space.upper] if box is None else box)
        self.volumes, self.offsets = np.ptp(self._box, axis=0).prod()[None], space.x - self._box[0]
        self._count, self.part = space.parts[0], space.halo.gather(space.parts[1])
        self.block = np.zeros(self._count, np.int64)

    @abstractmethod
    def _held(self, loading: int) -> np.ndarray:
        """Enough to leave no part free, unless it is a loose grain."""

    def every(self) -> list[np.ndarray]:
        """A mask of the dofs for each side that is not periodic."""
        return []

    def driving(self, axis: int) -> list[np.ndarray]:
        """Those that a flow along an axis may cross."""
        return []

    def open_halves(self, halves: Halves, axis: int) -> np.ndarray:
        """A mask of the boundary's halves that lie on those."""
        return held_halves(halves, self.driving(axis))

    def by_block(self, values: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """The sums of this rank's values, which belong to these parts. Collective."""
        return allreduce(
            self._space.comm, 1.0 * np.bincount(self.block[parts], values, len(self.volumes))
        )

    def remarks(self) -> list[str]:
        return [
            f"the top meets the bottom at the cell {tuple(first[:3])}, where the flow along z "
            f"could be infinite: so it is sealed under {counted(len(self.pinched), 'such cell')}"
            for first in self.pinched[:1].tolist()
        ]

    def held(self, loading: int) -> np.ndarray:
        """A mask of the dofs."""
        held = self._held(loading)
        return held | self.reach.loose[self.part] if self._space.block_size > 1 else held


class HeldSides(Sides):
    """With ``linear`` data all are held, and else the two across the flow."""

    def __init__(self, space: FineSpace, box: np.ndarray | None, linear: bool) -> None:
        super().__init__(space, box)
        self._linear, halo = linear, space.halo
        self._on = self._find()
        touched = np.zeros((self._count, space.dim, 2), dtype=bool)
        for axis, end in np.ndindex(space.dim, 2):
            touched[self.part[self._on[axis, end]], axis, end] = True
        self._touched = touched = allreduce(space.comm, touched, MPI.LOR)
        if box is None and not (reached := touched.any(axis=0).ravel()).all():
            raise InputError(
                f"the mesh has no facet on {SIDES[reached.argmin()]} of its bounding box: an "
                "effective tensor is that of a box, so cut one out of the medium"
            )
        self.reach = spans.between_sides(touched, linear)
        # One dof of each part, on a side if it has any, holds it where nothing else does.
        keys = halo.to_global(np.arange(halo.size)) + space.size * ~self._on.any(axis=(0, 1))
        self._pins = firsts(space.comm, self.part, self._count, keys)

    def _find(self) -> np.ndarray:
        """Axes × ends × dofs: whether they lie on that side."""
        x, ends = _snapped(self._space), self._box.T[..., None]
        self.offsets, slack = (
            x - self._box[0],
            4 * np.spacing(np.abs(ends).max(axis=1, keepdims=True)),
        )
        return _on_facets(self._space, np.abs(x.T[:, None] - ends) <= slack)

    def every(self) -> list[np.ndarray]:
        return [*chain(*self._on)]

    def driving(self, axis: int) -> list[np.ndarray]:
        return self.every() if self._linear else [*self._on[axis]]

    def _held(self, loading: int) -> np.ndarray:
        if self._linear:
            return self._on.any(axis=(0, 1)) | self._pins
        free = ~self._touched[:, loading].any(axis=1)
        return self._on[loading].any(axis=0) | (self._pins & free[self.part])


class MirroredSides(HeldSides):
    """They hold some components of a displacement, and pin the rigid motions that are left."""

    def __init__(self, space: FineSpace, box: np.ndarray | None, problem: CellProblem) -> None:
        super().__init__(space, box, False)
        self._problem, self._component = problem, np.arange(len(self.part)) % space.dim
        x = self.offsets / np.ptp(self._box, axis=0).max()
        self._motions = rigid.motions(x, self._component, space.dim)

    def _held(self, loading: int) -> np.ndarray:
        space, motions = self._space, self._motions
        components = self._problem.held_components(loading, space.dim)[:, self._component]
        held = (self._on.any(axis=1) & components).any(axis=0)
        grams = np.zeros((self._count, *[motions.shape[1]] * 2))
        np.add.at(grams, self.part[held], motions[held, :, None] * motions[held, None])
        free, combinations = rigid.free_motions(allreduce(space.comm, grams))
        if free.any():
            modes = np.einsum("ip,ipq->iq", motions, (combinations * free[:, None])[self.part])
            held |= space.halo.gather(
                rigid.pins(space, (modes * ~held[:, None])[: space.halo.owned])
            )
        return held


class PeriodicSides(Sides):
    """For a space that repeats. They hold only what each part could do at no cost."""

    def __init__(self, space: FineSpace, box: np.ndarray | None) -> None:
        super().__init__(space, box)
        halo, unmerged = space.halo, np.arange(space.halo.size, dtype=np.int32)[space.in_V]
        count, pieces = connected_parts(space.unmerged, unmerged[space.dofmap])
        pieces = space.unmerged.gather(pieces)[space.in_V]
        ends = pieces[halo.owned :], halo.ghost_rows(pieces[: halo.owned])
        links = np.unique(np.column_stack([*ends, space.shifts])[space.shifts.any(axis=1)], axis=0)
        links = np.concatenate(space.comm.allgather(links))
        whole, reach = spans.around(count, links[:, :2], links[:, 2:])
        wholes = np.zeros(self._count, np.int64)
        wholes[self.part] = whole[pieces]
        reach = reach.of(allreduce(space.comm, wholes, MPI.MAX))
        self.reach = spans.stretched(reach, np.ptp(self._box, axis=0))
        self._pins = halo.gather(halo.reduce(self._pinned(), MPI.LOR))

    def _pinned(self) -> np.ndarray:
        """A node of each part; and a dof more of a rod, which could turn on its axis."""
        space, size, pins = self._space, self._space.block_size, np.zeros(len(self.part), bool)
        parts, cells = np.unique(self.part[space.vertices[:, 0]], return_index=True)
        mine = firsts(space.comm, parts, self._count, np.full(len(parts), space.comm.rank))
        vertices, along = space.vertices[cells[mine]], self.reach.spans[parts[mine]]
        pins[vertices[:, :1] + np.arange(size)] = True
        if size == 3 and (rods := np.rint(np.einsum("paa->p", along)) == 1).any():
            vertices, along = vertices[rods], along[rods]
            axes = along[np.arange(len(along)), np.einsum("paa->pa", along).argmax(axis=1)]
            turns = np.cross(axes[:, None], space.x[vertices] - space.x[vertices[:, :1]])
            vertex, component = np.divmod(np.abs(turns).reshape(len(axes), -1).argmax(axis=1), 3)
            pins[vertices[np.arange(len(axes)), vertex] + component] = True
        return pins

    def _held(self, loading: int) -> np.ndarray:
        return self._pins


def _snapped(space: FineSpace) -> np.ndarray:
    """The dofs' coordinates, with those that rounding took off a side put back. Collective."""
    x, box = space.x.copy(), np.array([space.lower, space.upper])
    near = rounding.on_sides(x, space.dofmap, box, lambda n: space.comm.allreduce(n, op=MPI.MAX))
    for axis, end in np.ndindex(space.dim, 2):
        off = space.halo.reduce(~near[axis, end], MPI.LOR)  # by any rank's cells
        x[~space.halo.gather(off), axis] = box[end, axis]
    return x


def _on_facets(space: FineSpace, near: np.ndarray) -> np.ndarray:
    """A cell that has only a corner on a side does not conduct to it."""
    cells = np.flatnonzero(near.any(axis=(0, 1))[space.vertices].any(axis=1))
    for mask in chain(*near):
        lying = space.dofmap[cells[mask[space.vertices[cells]].sum(axis=1) >= space.dim]]
        kept = np.zeros_like(mask)
        kept[lying] = mask[lying]
        mask[:] = space.halo.gather(space.halo.reduce(kept, MPI.LOR))
    return near
