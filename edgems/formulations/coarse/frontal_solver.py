"""The coarse matrix as a sum over the boxes, factorised by our own kernel on every rank.

It is faster than MUMPS on these dense blocks: ``benchmarks/libraries.py`` measures by how much.
"""

from contextlib import suppress

import numpy as np

from edgems.decomposition import Decomposition
from edgems.exceptions import Singular
from edgems.formulations.coarse.petsc_solver import CoarseMatrix
from edgems.kernels.dissection import Plans
from edgems.kernels.frontal import NotPositive
from edgems.kernels.fronts import Summands
from edgems.kernels.scalars import narrowed
from edgems.linalg.factor import Factorisation
from edgems.runtime.memory import Room
from edgems.runtime.parallel import allreduce


class FrontalSolver:
    """A `CoarseSolver` for entries that are one block on the corners of each box. Collective."""

    def __init__(self, decomposition: Decomposition, method: Factorisation, width: int) -> None:
        self._comm, self._shifts, self._width = decomposition.comm, method.shifts, width
        mine = np.array(list(decomposition.boxes.mine), dtype=int)
        boxes = np.concatenate(self._comm.allgather(mine))
        corners = decomposition.hats.corners(boxes)
        vertices, first = np.unique(corners, return_index=True)
        vertices, self._first = vertices[vertices >= 0], first[vertices >= 0]
        dofmap = np.searchsorted(vertices, corners)[..., None] * width + np.arange(width)
        dofmap[corners < 0] = -1
        dofmap = dofmap.reshape(len(boxes), -1).astype(np.int32)
        kept = np.zeros(len(vertices) * width, dtype=bool)
        plan = Plans(leaf=4).get(dofmap, kept, lambda: decomposition.numbering.box_index(boxes))
        self._factor, self.shift = method.factor(plan, Room(), False), method.shifts[0]
        self._mine = np.searchsorted(vertices, decomposition.vertices)
        self._rows = np.argsort(plan.order).reshape(-1, width)[self._mine].ravel()

    def factorise(self, matrix: CoarseMatrix) -> None:
        [(corners, _, matrices)], counts = matrix
        width, unused = self._width, np.zeros((len(self._first), self._width))
        unused[self._mine] = np.arange(width) >= counts[:, None]
        if self._comm.size > 1:
            lengths, own = self._comm.allgather(matrices.size), matrices
            matrices = np.empty(sum(lengths), own.dtype).reshape(-1, *own.shape[1:])
            self._comm.Allgatherv(own, (matrices, lengths))
        box, corner = np.divmod(self._first[:, None], corners.shape[1])
        diagonal = box, *[corner * width + np.arange(width)] * 2
        plain, sizes = matrices[diagonal], np.ones(len(self._factor.plan.order))
        padded = plain + allreduce(self._comm, unused)
        try:
            # Rounding may outweigh the first shift at extreme contrast. The sweeps make it up.
            for shift in self._shifts:
                self.shift, matrices[diagonal] = shift, padded + shift
                with suppress(NotPositive):
                    return self._factor.factorise(Summands(narrowed(matrices), sizes=sizes))
        finally:
            matrices[diagonal] = plain
        raise Singular(
            "the coarse system is singular to working precision: keep the contrast of κ below "
            "about 1e12, and a tensor κ positive in every direction"
        )

    def solve(self, loads: np.ndarray) -> np.ndarray:
        every = np.zeros((self._factor.plan.eliminated, loads.shape[2]), loads.dtype)
        every[self._rows] = loads.reshape(len(self._rows), loads.shape[2])
        return self._factor.solve(allreduce(self._comm, every))[self._rows].reshape(loads.shape)
