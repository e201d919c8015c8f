"""The coarse matrix, factorised by our own kernel on every rank.

It is faster than MUMPS on these dense blocks: ``benchmarks/libraries.py`` measures by how much.
"""

from contextlib import suppress

import numpy as np

from edgems.exceptions import Singular
from edgems.kernels.dissection import Plans
from edgems.kernels.frontal import NotPositive
from edgems.kernels.fronts import Summands
from edgems.kernels.scalars import narrowed
from edgems.linalg.factor import Factorisation
from edgems.multiscale.coarse.petsc_solver import CoarseMatrix
from edgems.multiscale.decomposition import Decomposition
from edgems.runtime.memory import Room
from edgems.runtime.parallel import allreduce


class FrontalSolver:
    """As `PetscSolver`. Collective."""

    def __init__(self, layout: Decomposition, kernels: Factorisation) -> None:
        self._comm, self._kernels, self.shift = layout.comm, kernels, kernels.shifts[0]
        self.shifts = kernels.shifts  # in the order to be tried
        boxes = np.concatenate(self._comm.allgather(np.array(list(layout.boxes.mine), dtype=int)))
        self._centres, self._plans, self._room = layout.numbering.box_index(boxes), Plans(4), Room()

    def factorise(self, matrix: CoarseMatrix) -> None:
        numbers, blocks, owners = matrix
        if self._comm.size > 1:
            numbers, own = np.concatenate(self._comm.allgather(numbers)), blocks
            blocks = np.empty((len(numbers), *own.shape[1:]), own.dtype)
            self._comm.Allgatherv(own, (blocks, self._comm.allgather(own.size)))
        kept = np.zeros(len(owners), dtype=bool)
        plan = self._plans.get(numbers.astype(np.int32), kept, lambda: self._centres)
        self._factor = self._kernels.factor(plan, self._room, False)
        self._rows = np.argsort(plan.order)[owners == self._comm.rank]
        first = np.unique(numbers, return_index=True)[1][-len(owners) :]
        box, place = np.divmod(first, numbers.shape[1])
        plain, sizes = blocks[box, place, place], np.ones(len(owners))
        try:
            # Rounding may outweigh the first shift at extreme contrast. The sweeps make it up.
            for shift in self.shifts:
                self.shift, blocks[box, place, place] = shift, plain + shift
                with suppress(NotPositive):
                    return self._factor.factorise(Summands(narrowed(blocks), sizes=sizes))
        finally:
            blocks[box, place, place] = plain
        raise Singular(
            "the coarse system is singular to working precision: keep the contrast of κ below "
            "about 1e12, and a tensor κ positive in every direction"
        )

    def solve(self, loads: np.ndarray) -> np.ndarray:
        every = np.zeros((self._factor.plan.eliminated, loads.shape[1]), loads.dtype)
        every[self._rows] = loads
        return self._factor.solve(allreduce(self._comm, every))[self._rows]
