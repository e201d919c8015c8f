"""The two-level method on the skeleton, with the boxes' interiors and the load taken exactly."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from edgems.coarse.boxes import Boxes
from edgems.coarse.cover import Cover
from edgems.coarse.sites import sites
from edgems.linalg import packed
from edgems.linalg.dissection import Plans
from edgems.linalg.single import SingleFactor
from edgems.runtime.memory import arena
from edgems.runtime.parallel import allreduce
from edgems.skeleton.clusters import Clusters
from edgems.skeleton.coarse_factor import CoarseFactor
from edgems.skeleton.cross import Cross
from edgems.skeleton.sharp import SharpGalerkin
from edgems.twolevel.coarse_solver import steering
from edgems.twolevel.formulation import Formulation


class SkeletonFormulation(Formulation[Cross]):
    """Solves S u = g, with S = Σ S_K."""

    local_problem = Cross

    def _lay_out(self, boxes: Boxes) -> tuple[Cover, list[Cross]]:
        cover, plans, dim = Cover(boxes, skeleton_only=True), Plans(leaf=2), boxes.x.shape[1]
        # A basis too small to hold the linear functions cannot mend a sharp partition's jumps.
        self.sharp = self.basis._size(dim, 0) > dim
        # Sweeps make up for the rounding, and in 3-D the crosses are most of the memory.
        self._single = self.settings.iterates and dim == 3
        crosses = [Cross(cover, site, plans) for site in sites(cover)]
        self._sizes = [SingleFactor.size(c.plan) if self._single else c.plan.size for c in crosses]
        self._copies = {  # of other ranks' S_K, where a cross needs them
            box: packed.size(len(dofs))
            for box, dofs in cover.box_dofs.items()
            if box not in boxes.mine
        }
        return cover, crosses

    def _numbers_needed(self) -> float:
        rows = self.cover.halo.size if self.sharp else sum(c.inner for c in self.neighbourhoods)
        projected = (
            self.sharp
            * len(self.cover.boxes.mine)
            * (2**self.cover.numbering.dim * self.width) ** 2
        )
        return projected + sum(self._copies.values()) + sum(self._sizes) + self.width * rows

    def _allocate(self) -> None:
        copies = zip(self._copies, arena(list(self._copies.values())), strict=True)
        self._schur = self.condensation.schur | dict(copies)
        for cross, room in zip(self.neighbourhoods, arena(self._sizes), strict=True):
            cross.allocate(self._schur, room, self._single)

    def _coarse_system(self) -> Any:
        if not self.sharp:
            return super()._coarse_system()
        steered = steering(self.settings.prefix, self.settings.petsc_options)
        ours = not steered and CoarseFactor.suits(self.cover, self.width)
        solver = CoarseFactor(self.cover, self.width) if ours else self._petsc_solver()
        schur = self.condensation.schur
        return SharpGalerkin(self.cover, self.neighbourhoods, schur, self.width, solver)

    def _prepare(self, boxes: np.ndarray, vertices: np.ndarray) -> Iterator[Sequence[Cross]]:
        changed = {box: S for box, S in self.condensation.schur.items() if boxes[box]}
        for box, S in self.cover.share(changed).items():
            if box in self._copies:
                self._schur[box][:] = S
        yield [cross for cross in self.neighbourhoods if vertices[cross.vertex]]

    def update(self, cells: np.ndarray) -> np.ndarray:
        boxes = super().update(cells)
        with self.clock("coarse"):
            self._clusters = Clusters(self.cover, self.condensation.schur)
        return boxes

    def floating(self, residuals: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        return self._clusters.solve(residuals)

    def _local_loads(
        self, loads: np.ndarray, boundary: np.ndarray | None, level: np.ndarray
    ) -> np.ndarray:
        return loads

    def apply(self, x: np.ndarray) -> np.ndarray:
        view = self.cover.halo.gather(x)
        result = np.zeros_like(view)
        # A block goes to dgemm, unless that would round a zeroth-order term away.
        block = x.shape[1] > 1 and self.fine.constants.sums is None
        product, dofs = packed.apply_to_block if block else packed.apply, self.cover.box_dofs
        for box, S in self.condensation.schur.items():
            product(S, dofs[box], view, result)
        return self.cover.halo.reduce(result)

    def condense(self, loads: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        loads, state, energies = self.condensation.condense(loads)
        return loads, state, allreduce(self.comm, energies)

    def expand(self, u: np.ndarray, state: Any = None) -> np.ndarray:
        return self.condensation.expand(u, state)
