"""The mesh as boxes and overlapping neighbourhoods, each with an owner."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from edgems.kernels import places
from edgems.multiscale.decomposition.boxes import Boxes
from edgems.multiscale.decomposition.hats import Hats
from edgems.multiscale.decomposition.omega import Omega
from edgems.multiscale.decomposition.overlay import Overlay
from edgems.multiscale.decomposition.owners import assign_owners
from edgems.runtime.halo import Halo
from edgems.runtime.memory import Places
from edgems.runtime.parallel import deliver


class Decomposition:
    """Its rows are the dofs that a formulation solves for: all, or the skeleton's. Collective.

    Attributes:
        halo: The owned rows, then the rest of this rank's boxes and neighbourhoods.
        fine_dofs: The fine dof of each owned row.
        box_dofs: The rows of every box in those neighbourhoods; the skeleton's come last.
        vertices: The vertices of this rank's neighbourhoods.
        omegas: Those neighbourhoods, by vertex.
        boxes_apart: This rank's boxes, in groups within which no two share a dof.
        vertices_apart: The same for its vertices, and the inner dofs of their neighbourhoods.
    """

    def __init__(
        self, overlay: Overlay, fixed: np.ndarray, *, skeleton_only: bool, rim: bool = True
    ) -> None:
        comm, owned = overlay.space.comm, len(fixed)
        self.overlay, self.comm, self.numbering = overlay, comm, overlay.numbering
        self.hats = Hats(overlay, rim)
        box_owner, self.vertex_owner = assign_owners(overlay, self.hats)
        self.boxes = boxes = Boxes(overlay, fixed, box_owner)
        self.vertices = np.flatnonzero(self.vertex_owner == comm.rank)
        mine = np.array(list(boxes.mine), dtype=np.int64)
        readers = np.append(self.vertex_owner, comm.rank)[self.hats.corners(mine)].tolist()
        self._readers = {b: set(r) - {comm.rank} for b, r in zip(boxes.mine, readers, strict=True)}

        self.fine_dofs = np.flatnonzero(boxes.skeleton[:owned] | (not skeleton_only))
        halo = Halo(comm, len(self.fine_dofs), np.empty(0, dtype=np.int64))
        numbers = np.full(owned, -1)
        numbers[self.fine_dofs] = np.arange(halo.owned) + halo.start
        numbers = boxes.halo.gather(numbers)
        rows = {b: box.boundary if skeleton_only else box.dofs for b, box in boxes.mine.items()}
        lists = self.share({b: numbers[dofs] for b, dofs in rows.items()})
        everything = np.concatenate([numbers[:0], *lists.values()])
        self.halo = halo.including(everything)
        ends = np.cumsum([len(dofs) for dofs in lists.values()], dtype=np.int64)
        local = np.split(self.halo.to_local(everything), ends)[:-1]
        self.box_dofs = dict(zip(lists, local, strict=True))

        self.x = self.halo.gather(boxes.x.take(self.fine_dofs, axis=0))
        self.fixed = self.halo.gather(fixed[self.fine_dofs])
        self.component = self.halo.gather(self.fine_dofs % overlay.space.block_size)
        self._strip = self.halo.gather(overlay.strip.take(self.fine_dofs, axis=0))
        self.t = self.hats.coordinates(self.x, self._strip)
        self.places = Places(self.halo.size)
        self.omegas = {omega.vertex: omega for omega in self._arrange(self.vertices)}
        colours, lowest = (
            self.numbering.apart(),
            self.numbering.vertex_at(self.numbering.box_index(mine)),
        )
        self.boxes_apart = _grouped(mine, colours[lowest])
        self.vertices_apart = _grouped(self.vertices, colours[self.vertices])

    def seen_from(self, vertex: int, rows: np.ndarray) -> AbstractContextManager[None]:
        """Within the block, `x` and `t` of some rows of its ω do not jump at a periodic seam."""
        near = 2 * self.numbering.vertex_index(vertex) - 1
        return self.overlay.unwrapped(rows, near, self._strip, self.x, self.t)

    def _arrange(self, vertices: np.ndarray) -> Iterator[Omega]:
        numbering, lines = self.numbering, self.overlay.grid.lines
        index = numbering.vertex_index(vertices)
        reach = np.clip(index[:, None] + [[-1], [1]], -1 * numbering.wraps, numbering.box_shape)
        rings = (np.append(x, x[-2] - np.ptp(x)) for x in lines)  # line −1 lies across the seam
        coordinates = np.stack([axis[reach[..., a]] for a, axis in enumerate(rings)], axis=-1)
        sides = np.stack([reach, coordinates], axis=-1)  # ω × (lower, upper) × axes × (line, x)
        around = numbering.boxes_around(vertices).tolist()
        known = self.places.table, self.x, self.t, self._strip, self.fixed
        for i, vertex in enumerate(vertices.tolist()):
            boxes = [box for box in around[i] if box in self.box_dofs]
            dofs = [self.box_dofs[box] for box in boxes]
            with self.seen_from(vertex, every := np.concatenate(dofs)):
                found = places.arrange(every, *known, index[i], sides[i], self.hats.used)
            yield Omega(vertex, boxes, np.cumsum([0, *map(len, dofs)]), *found)

    def on_boundary(self, dofs: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        """Whether each of these local fine dofs lies on ∂ω of its vertex, given that it is in ω."""
        offsets = self.boxes.strip[dofs] + 1 - 2 * self.numbering.vertex_index(vertices)
        return self.boxes.fixed[dofs] | (np.abs(offsets) > 1).any(axis=1)

    def share(self, by_box: dict[int, Any]) -> dict[int, Any]:
        """Add what other ranks hold for the boxes of this rank's neighbourhoods. Collective."""
        parcels: dict[int, dict[int, Any]] = defaultdict(dict)
        for box, item in by_box.items():
            for rank in self._readers[box]:
                parcels[rank][box] = item
        shared = dict(by_box)
        for parcel in deliver(self.comm, parcels):
            shared.update(parcel)
        return shared

    def vertices_touching(self, boxes: np.ndarray) -> np.ndarray:
        """From a mask of boxes to a mask of the vertices whose neighbourhoods hold any."""
        vertices = np.zeros(self.numbering.vertices + 1, dtype=bool)
        vertices[self.hats.corners(np.flatnonzero(boxes))] = True
        return vertices[:-1]

    def disjoint_groups(self, vertices: np.ndarray) -> list[np.ndarray]:
        """The vertices of a mask, in groups three apart, whose neighbourhoods share no dof."""
        chosen = np.flatnonzero(vertices & (self.vertex_owner >= 0))
        colours = self.numbering.colours(self.numbering.vertex_index(chosen), 3)
        return [np.array(group) for group in _grouped(chosen, colours)]


def _grouped(numbers: np.ndarray, colours: np.ndarray) -> list[list[int]]:
    return [numbers[colours == colour].tolist() for colour in np.unique(colours)]
