"""The coarse matrix as a sum over the boxes, factorised by `frontal` on every rank.

MUMPS takes three times as long on these dense blocks, and four times for a solve. It serves where
the ranks are many, or the user has steered it.
"""

import numpy as np

from edgems.coarse.cover import Cover
from edgems.exceptions import InputError
from edgems.linalg.dissection import Plans
from edgems.linalg.frontal import Factor, NotPositive
from edgems.runtime import memory
from edgems.runtime.parallel import allreduce
from edgems.twolevel.coarse_solver import SHIFT, CoarseSolver

_MOST_RANKS = 4
_MOST_SHARED = 2e7  # numbers in a factor that several ranks each compute


class CoarseFactor:
    """As `CoarseSolver`, for `set_boxes` alone. Collective."""

    steered = False

    def __init__(self, cover: Cover, width: int) -> None:
        self._comm, self._width, numbering = cover.comm, width, cover.numbering
        boxes = np.concatenate(cover.comm.allgather(np.array(list(cover.boxes.mine), dtype=int)))
        corners = cover.boxes.overlay.corners(boxes)
        vertices, first = np.unique(corners, return_index=True)
        vertices, self._first = vertices[vertices >= 0], first[vertices >= 0]
        dofmap = np.searchsorted(vertices, corners)[..., None] * width + np.arange(width)
        dofmap[corners < 0] = -1
        dofmap = dofmap.reshape(len(boxes), -1).astype(np.int32)
        kept = np.zeros(len(vertices) * width, dtype=bool)
        plan = Plans(leaf=4).get(dofmap, kept, lambda: numbering.box_index(boxes))
        self._factor = Factor(plan, memory.arena([plan.size])[0])
        self._mine = np.searchsorted(vertices, cover.vertices)
        self._rows = np.argsort(plan.order).reshape(-1, width)[self._mine].ravel()

    @staticmethod
    def suits(cover: Cover, width: int) -> bool:
        shape, ranks = np.ptp(cover.boxes.overlay.used, axis=0) + 1, cover.comm.size
        size = CoarseSolver.numbers_needed(shape, int((cover.boxes.vertex_owner >= 0).sum()), width)
        return ranks == 1 or (ranks <= _MOST_RANKS and size <= _MOST_SHARED)

    def set_boxes(self, corners: np.ndarray, matrices: np.ndarray, counts: np.ndarray) -> None:
        """See `CoarseSolver.set_boxes`."""
        width, unused = self._width, np.zeros((len(self._first), self._width))
        unused[self._mine] = np.arange(width) >= counts[:, None]
        if self._comm.size > 1:
            sizes, own = self._comm.allgather(matrices.size), matrices
            matrices = np.empty(sum(sizes)).reshape(-1, *own.shape[1:])
            self._comm.Allgatherv(own, (matrices, sizes))
        box, corner = np.divmod(self._first[:, None], corners.shape[1])
        diagonal = box, *[corner * width + np.arange(width)] * 2
        plain = matrices[diagonal]
        try:
            # Rounding may outweigh the shift at extreme contrast. The iteration then makes it up.
            for shift in SHIFT * 100.0 ** np.arange(4):
                self._shift = shift
                matrices[diagonal] = plain + allreduce(self._comm, unused) + self._shift
                try:
                    return self._factor.factorise(matrices)
                except NotPositive:
                    continue
        finally:
            matrices[diagonal] = plain
        raise InputError(
            "the coarse system is singular to working precision: keep the contrast of κ below "
            "about 1e12, and a tensor κ positive in every direction"
        )

    def solve(self, loads: np.ndarray, sweeps: int) -> np.ndarray:
        """See `CoarseSolver.solve`."""
        every = np.zeros((self._factor.plan.eliminated, loads.shape[2]))
        every[self._rows] = loads.reshape(len(self._rows), loads.shape[2])
        every = allreduce(self._comm, every)
        result = self._factor.solve(every.copy())
        for _ in range(sweeps - 1):
            result = self._factor.solve(every + self._shift * result)
        return result[self._rows].reshape(loads.shape)
