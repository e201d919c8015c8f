"""Multifrontal Cholesky, A = UᵀU, along a `dissection.Plan`.

Written by hand because the libraries lose on thousands of small systems of one pattern:
each of their calls repeats the analysis, and their fronts are too small for LAPACK
(``benchmarks/local_solvers.py`` measures it). All heavy work is still BLAS's dgemm.

A front is stored as its panel, the rows of U that it finishes, with 1/Uᵢᵢ on the diagonal.

Given the row sums A·1, each pivot is found from its row and its sum, as Grassmann, Taksar and
Heyman do for Markov chains. Rounding then cannot act as a reaction term, nor hide one.
"""

from typing import Any

import numpy as np

from edgems.kernels import packed, sweeps
from edgems.kernels.dissection import INDEX, PANEL, PIVOTS, UPDATE, WIDTH, Plan
from edgems.kernels.fronts import ROWS, Summands, assemble, catch_up, finish
from edgems.kernels.native import at, kernel, release, subroutine
from edgems.kernels.rounded import Rounded
from edgems.kernels.vectors import assign, axpy, total
from edgems.runtime.memory import Room

_NONE = np.empty(0)


class NotPositive(ArithmeticError):
    """A pivot was not positive."""


class Cholesky:
    """A `linalg.factor.FrontalFactor`. A box's may not be ``single``."""

    def __init__(self, plan: Plan, room: Room | None = None, single: bool = False) -> None:
        self.plan, self._room, self._single = plan, room or Room(), single
        self.panels, self.sizes, self.least_pivot = _NONE, _NONE, 1.0
        self._rounded: Rounded | None = None

    def factorise(
        self, matrix: Summands, schur: np.ndarray | None = None, floor: float = 0.0
    ) -> None:
        p, n, matrices = self.plan, len(self.plan.order), matrix.matrices
        schur, sums = (_NONE if x is None else x for x in (schur, matrix.sums))
        assert matrices.shape == (*p.slots.shape, p.slots.shape[1]) and len(sums) in (0, n)
        assert len(schur) == 0 or len(schur) == packed.Triangle.size(n - p.eliminated)
        self.panels = np.empty(p.size) if self._single else self._room.array((p.size,), float)
        structure, self._rounded = (p.fronts, p.elements, p.slots, p.indices, p.in_parent), None
        if not _factorise(*structure, matrices, self.panels, np.empty(p.work), schur, sums):
            raise NotPositive("a pivot is not positive")

    def keep(self) -> None:
        if self._single:
            self._rounded = Rounded(self.plan, self.panels[None], self._room, roots=True)
            self.panels = _NONE

    def solve(self, x: np.ndarray) -> np.ndarray:
        assert len(x) == self.plan.eliminated
        if self._rounded:
            return self._rounded.backward(self._rounded.forward(x))
        sweeps.forward(*self._parts, x)
        sweeps.backward(*self._parts, x)
        return x

    def forward(self, x: np.ndarray) -> None:
        sweeps.forward(*self._parts, x)

    def backward(self, x: np.ndarray) -> None:
        sweeps.backward(*self._parts, x)

    def condense(
        self, dofs: np.ndarray, loads: np.ndarray, x: np.ndarray, energies: np.ndarray
    ) -> None:
        sweeps.condense(*self._parts, dofs, self.plan.eliminated, loads.T, x, energies)

    def expand(self, dofs: np.ndarray, solutions: np.ndarray, x: np.ndarray) -> None:
        sweeps.expand(*self._parts, dofs, self.plan.eliminated, solutions.T, x)

    @property
    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert len(self.panels) == self.plan.size
        return self.plan.fronts, self.plan.indices, self.panels


@subroutine
def _eliminate(panel: Any, pivots: int, width: int, update: Any, summed: bool, sums: Any) -> bool:
    for start in range(0, pivots, ROWS):
        catch_up(panel, panel, start, pivots, width)
        end = min(start + ROWS, pivots)
        for p in range(start, end):
            row = at(panel, p * width + p)
            if summed:
                row[0] = sums[p] - total(at(row, 1), width - p - 1)
            if not row[0] > 0.0:
                return False
            scale = 1.0 / np.sqrt(row[0])
            assign(row, scale, row, width - p)
            row[0] = scale
            if summed and sums[p] != 0.0:
                axpy(at(sums, p + 1), -sums[p] * scale, at(row, 1), width - p - 1)
            for q in range(1, end - p):
                axpy(at(row, q * width + q), -row[q], at(row, q), width - p - q)
    finish(panel, panel, pivots, width, update)
    return True


@kernel
def _factorise(
    fronts: np.ndarray,
    elements: np.ndarray,
    slots: np.ndarray,
    indices: np.ndarray,
    in_parent: np.ndarray,
    matrices: np.ndarray,
    panels: np.ndarray,
    work: np.ndarray,
    schur: np.ndarray,
    sums: np.ndarray,
) -> bool:
    summed, front_sums = len(sums) > 0, np.empty(len(sums))
    scratch, symmetric = np.empty(2 * fronts[:, WIDTH].max(), np.int64), np.int64(-1)
    for f in range(len(fronts)):
        assemble(f, fronts, elements, slots, in_parent, matrices, symmetric, panels, work, scratch)
        pivots, width = fronts[f, PIVOTS], fronts[f, WIDTH]
        panel, update = at(panels, fronts[f, PANEL]), at(work, fronts[f, UPDATE])
        if pivots:
            index = at(indices, fronts[f, INDEX])
            for i in range(width * summed):
                front_sums[i] = sums[index[i]]
            if not _eliminate(panel, pivots, width, update, summed, at(front_sums, 0)):
                return False
            for i in range(pivots, width * summed):
                sums[index[i]] = front_sums[i]
    n, update = fronts[-1, WIDTH] - fronts[-1, PIVOTS], at(work, fronts[-1, UPDATE])
    if len(schur):
        _pack(update, n, at(sums, len(sums) - n), schur)
    release(front_sums)
    return True


@subroutine
def _pack(update: Any, n: int, sums: Any, schur: np.ndarray) -> None:
    """The diagonal is set from the row sums."""
    above = np.zeros(n)
    for a in range(n):
        row, source = at(schur, packed.start(n, a) + a), at(update, a * n + a + 1)
        assign(at(row, 1), 1.0, source, n - a - 1)
        axpy(at(above, a + 1), 1.0, source, n - a - 1)
        schur[a], row[0] = sums[a], sums[a] - above[a] - total(source, n - a - 1)
