"""The coarse matrix as a sum over the boxes, factorised by our own kernel on every rank.

MUMPS takes three times as long on these dense blocks (``benchmarks/libraries.py``). It serves where
the ranks are many, or the user has steered it.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from edgems.decomposition import Decomposition
from edgems.exceptions import Singular
from edgems.kernels.dissection import Plan, Plans
from edgems.operator.factorisation import Cholesky
from edgems.runtime.parallel import allreduce
from edgems.solve.coarse_solver import SHIFT, CoarseSolver, Entries

_MOST_RANKS = 4
_MOST_SHARED = 2e7  # numbers in a factor that several ranks each compute


class CoarseFactor:
    """As `CoarseSolver`, for entries that are one block on the corners of each box. Collective."""

    steered = False

    def __init__(self, decomposition: Decomposition, kind: Cholesky, width: int) -> None:
        self._comm, self._kind, self._width = decomposition.comm, kind, width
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
        self._factor = self._make(plan)
        self._mine = np.searchsorted(vertices, decomposition.vertices)
        self._rows = np.argsort(plan.order).reshape(-1, width)[self._mine].ravel()

    def _make(self, plan: Plan) -> Any:
        return self._kind.Factor(plan)

    @staticmethod
    def suits(decomposition: Decomposition, width: int) -> bool:
        ranks, size = decomposition.comm.size, CoarseSolver.numbers_needed(decomposition, width)
        return ranks == 1 or (ranks <= _MOST_RANKS and size <= _MOST_SHARED)

    def factorise(self, entries: Entries, counts: np.ndarray) -> None:
        [(corners, _, matrices)] = entries
        width, unused = self._width, np.zeros((len(self._first), self._width))
        unused[self._mine] = np.arange(width) >= counts[:, None]
        if self._comm.size > 1:
            sizes, own = self._comm.allgather(matrices.size), matrices
            matrices = np.empty(sum(sizes), own.dtype).reshape(-1, *own.shape[1:])
            self._comm.Allgatherv(own, (matrices, sizes))
        box, corner = np.divmod(self._first[:, None], corners.shape[1])
        diagonal = box, *[corner * width + np.arange(width)] * 2
        plain = matrices[diagonal]
        matrices[diagonal] += allreduce(self._comm, unused)
        try:
            self._factorise(matrices, diagonal)
        finally:
            matrices[diagonal] = plain

    def _factorise(self, matrices: np.ndarray, diagonal: tuple[np.ndarray, ...]) -> None:
        plain = matrices[diagonal]
        # Rounding may outweigh the shift at extreme contrast. The iteration then makes it up.
        for shift in SHIFT * 100.0 ** np.arange(4):
            self.shift, matrices[diagonal] = shift, plain + shift
            with suppress(self._kind.Breakdown):
                return self._factor.factorise(matrices)
        raise Singular(
            "the coarse system is singular to working precision: keep the contrast of κ below "
            "about 1e12, and a tensor κ positive in every direction"
        )

    def solve(self, loads: np.ndarray) -> np.ndarray:
        every = np.zeros((self._factor.plan.eliminated, loads.shape[2]), loads.dtype)
        every[self._rows] = loads.reshape(len(self._rows), loads.shape[2])
        return self._factor.solve(allreduce(self._comm, every))[self._rows].reshape(loads.shape)
