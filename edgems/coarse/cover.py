"""The dofs that a formulation solves for, as seen by the owners of the neighbourhoods."""

from collections import defaultdict
from typing import Any

import numpy as np

from edgems.coarse.boxes import Boxes
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import deliver


class Cover:
    """All dofs, or the skeleton's alone. Collective.

    Attributes:
        halo: The owned ones, then the rest of this rank's boxes and neighbourhoods.
        fine_dofs: The fine dof of each owned one.
        box_dofs: Rows of `halo` for every box in those neighbourhoods; the skeleton's come last.
        vertices: The vertices of this rank's neighbourhoods.
    """

    def __init__(self, boxes: Boxes, skeleton_only: bool) -> None:
        overlay, comm, owned = boxes.overlay, boxes.comm, boxes.halo.owned
        self.boxes, self.comm, self.numbering = boxes, comm, overlay.numbering
        self.vertices = np.flatnonzero(boxes.vertex_owner == comm.rank)
        mine = np.array(list(boxes.mine), dtype=np.int64)
        readers = boxes.vertex_owner[self.numbering.vertices_of(mine)].tolist()
        self._readers = {
            b: set(r) - {comm.rank, -1} for b, r in zip(boxes.mine, readers, strict=True)
        }

        self.fine_dofs = np.flatnonzero(boxes.skeleton[:owned] | (not skeleton_only))
        halo = Halo(comm, len(self.fine_dofs), np.empty(0, dtype=np.int64))
        numbers = np.full(owned, -1)
        numbers[self.fine_dofs] = np.arange(halo.owned) + halo.start
        numbers = boxes.halo.gather(numbers)
        lists = self.share(
            {
                b: numbers[box.boundary if skeleton_only else box.dofs]
                for b, box in boxes.mine.items()
            }
        )
        everything = np.concatenate([numbers[:0], *lists.values()])
        self.halo = halo.including(everything)
        ends = np.cumsum([len(dofs) for dofs in lists.values()], dtype=np.int64)
        local = np.split(self.halo.to_local(everything), ends)[:-1]
        self.box_dofs = dict(zip(lists, local, strict=True))

        self.x = self.halo.gather(boxes.x.take(self.fine_dofs, axis=0))
        self.strip = self.halo.gather(overlay.strip.take(self.fine_dofs, axis=0))
        self.fixed = self.halo.gather(boxes.fixed[self.fine_dofs])
        self.t = overlay.coordinates(self.x, self.strip)
        self.scratch = np.full(self.halo.size, -1, dtype=np.int32)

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
        vertices = np.zeros(self.numbering.vertices, dtype=bool)
        vertices[self.numbering.vertices_of(np.flatnonzero(boxes))] = True
        return vertices
