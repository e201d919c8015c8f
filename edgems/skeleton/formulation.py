"""The two-level method on the skeleton, with the boxes' interiors and the load taken exactly."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from edgems.coarse.boxes import Boxes
from edgems.coarse.cover import Cover
from edgems.coarse.sites import sites
from edgems.linalg import rows
from edgems.linalg.dissection import Plans
from edgems.runtime.memory import arena
from edgems.runtime.parallel import allreduce
from edgems.skeleton.cross import Cross
from edgems.twolevel.formulation import Formulation


class SkeletonFormulation(Formulation[Cross]):
    """Solves S u = g, with S = Σ S_K."""

    local_problem = Cross

    def _lay_out(self, boxes: Boxes) -> tuple[Cover, list[Cross]]:
        cover, plans = Cover(boxes, skeleton_only=True), Plans(leaf=2)
        self._schur: dict[int, tuple[np.ndarray, ...]] = {}  # with its sums; other ranks' too
        return cover, [Cross(cover, site, self._schur, plans) for site in sites(cover)]

    def _numbers_needed(self) -> float:
        mine = self.cover.boxes.mine
        copies = sum(len(dofs) ** 2 for box, dofs in self.cover.box_dofs.items() if box not in mine)
        return copies + sum(cross.plan.size for cross in self.neighbourhoods)

    def _allocate(self) -> None:
        storage = arena([cross.plan.size for cross in self.neighbourhoods])
        for cross, room in zip(self.neighbourhoods, storage, strict=True):
            cross.allocate(room)

    def _prepare(self, boxes: np.ndarray, vertices: np.ndarray) -> Iterator[Sequence[Cross]]:
        sums = self.condensation.sums
        changed = {box: (S, sums[box]) for box, S in self.condensation.schur.items() if boxes[box]}
        self._schur.update(self.cover.share(changed))
        yield [cross for cross in self.neighbourhoods if vertices[cross.vertex]]

    def _local_loads(
        self, loads: np.ndarray, boundary: np.ndarray | None, level: np.ndarray
    ) -> np.ndarray:
        return loads

    def apply(self, x: np.ndarray) -> np.ndarray:
        view = self.cover.halo.gather(x)
        result = np.zeros_like(view)
        # A block goes to dgemm, unless that would round a zeroth-order term away.
        block = x.shape[1] > 1 and self.fine.constants.sums is None
        for box, S in self.condensation.schur.items():
            dofs = self.cover.box_dofs[box]
            if block:
                rows.apply(S, dofs, view, result)
            else:
                rows.apply_to_differences(S, self.condensation.sums[box], dofs, view, result)
        return self.cover.halo.reduce(result)

    def condense(self, loads: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        loads, state, energies = self.condensation.condense(loads)
        return loads, state, allreduce(self.comm, energies)

    def expand(self, u: np.ndarray, state: Any = None) -> np.ndarray:
        return self.condensation.expand(u, state)
