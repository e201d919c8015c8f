"""Multifrontal Cholesky, A = UᵀU, along a `dissection.Plan`.

Written by hand because the libraries lose on thousands of small systems of one pattern:
each of their calls repeats the analysis, and their fronts are too small for LAPACK
(``benchmarks/local_solvers.py`` measures it). All heavy work is still BLAS's dgemm.

A front is stored as its panel, the rows of U that it finishes, with 1/Uᵢᵢ on the diagonal.
Only upper triangles mean anything.

Given the row sums A·1, each pivot is found from its row and its sum, as Grassmann, Taksar and
Heyman do for Markov chains. Rounding then cannot act as a reaction term, nor hide one.
"""

from typing import Any

import numpy as np

from edgems.linalg.dissection import (
    FIRST,
    INDEX,
    LAST,
    LEFT,
    PANEL,
    PIVOTS,
    UPDATE,
    WIDTH,
    Plan,
)
from edgems.linalg.native import at, gemm, kernel, release
from edgems.linalg.sweeps import backward, forward
from edgems.linalg.vectors import assign, axpy, total

_ROWS = 4  # rows finished by plain loops between calls of dgemm
_STRIP = 48  # rows of a triangle that one dgemm updates
_NO_SCHUR, _NO_SUMS = np.empty((0, 0)), np.empty(0)


class NotPositive(ArithmeticError):
    """A pivot was not positive."""


class Factor:
    """The factor of one matrix, in ``storage`` of ``plan.size`` numbers."""

    def __init__(self, plan: Plan, storage: np.ndarray | None = None) -> None:
        self.plan = plan
        self.panels = np.empty(plan.size) if storage is None else storage

    def factorise(
        self, matrices: np.ndarray, schur: np.ndarray = _NO_SCHUR, sums: np.ndarray = _NO_SUMS
    ) -> None:
        """Eliminate in the sum of the element ``matrices``; the rest goes to ``schur``.

        The row ``sums``, in the plan's order, are overwritten: the last are then the rest's.
        """
        p = self.plan
        structure = p.fronts, p.elements, p.slots, p.indices, p.in_parent
        if not _factorise(*structure, matrices, self.panels, np.empty(p.work), schur, sums):
            raise NotPositive

    def solve(self, x: np.ndarray) -> np.ndarray:
        """Overwrite x (dofs in the plan's order × columns) with A⁻¹x. No dof may be kept."""
        forward(self.plan.fronts, self.plan.indices, self.panels, x)
        backward(self.plan.fronts, self.plan.indices, self.panels, x)
        return x


@kernel
def _eliminate(panel: Any, pivots: int, width: int, update: Any, summed: bool, sums: Any) -> bool:
    for strip in range(0, pivots, _STRIP):
        strip_end = min(strip + _STRIP, pivots)
        if strip:
            above, block = at(panel, strip), at(panel, strip * width + strip)
            m, n = strip_end - strip, width - strip
            gemm(True, False, m, n, strip, -1.0, above, width, above, width, 1.0, block, width)
        for start in range(strip, strip_end, _ROWS):
            end = min(start + _ROWS, strip_end)
            if start > strip:
                above, block = at(panel, strip * width + start), at(panel, start * width + start)
                m, n, k = end - start, width - start, start - strip
                gemm(True, False, m, n, k, -1.0, above, width, above, width, 1.0, block, width)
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
    rest = width - pivots
    for strip in range(0, rest, _STRIP):
        above, block = at(panel, pivots + strip), at(update, strip * rest + strip)
        m, n = min(_STRIP, rest - strip), rest - strip
        gemm(True, False, m, n, pivots, -1.0, above, width, above, width, 1.0, block, rest)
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
    k, summed, front_sums = slots.shape[1], len(sums) > 0, np.empty(len(sums))
    for f in range(len(fronts)):
        pivots, width = fronts[f, PIVOTS], fronts[f, WIDTH]
        rest = width - pivots
        panel, update = at(panels, fronts[f, PANEL]), at(work, fronts[f, UPDATE])
        for i in range(pivots * width):
            panel[i] = 0.0
        for i in range(rest * rest):
            update[i] = 0.0
        if fronts[f, LEFT] < 0:
            for e in range(fronts[f, FIRST], fronts[f, LAST]):
                slot, matrix = at(slots, e * k), at(matrices, elements[e] * k * k)
                for a in range(k):
                    i = slot[a]
                    if i >= pivots:
                        row = at(update, (i - pivots) * rest - pivots)
                    elif i >= 0:
                        row = at(panel, i * width)
                    else:
                        continue
                    for b in range(k):
                        if slot[b] >= i:
                            row[slot[b]] += matrix[a * k + b]
        else:
            for side in range(2):
                child = fronts[f, LEFT + side]
                n = fronts[child, WIDTH] - fronts[child, PIVOTS]
                slot = at(in_parent, fronts[child, INDEX] + fronts[child, PIVOTS])
                for a in range(n):
                    i, source = slot[a], at(work, fronts[child, UPDATE] + a * n)
                    if i >= pivots:
                        row = at(update, (i - pivots) * rest - pivots)
                    else:
                        row = at(panel, i * width)
                    for b in range(a, n):
                        row[slot[b]] += source[b]
        if pivots:
            index = at(indices, fronts[f, INDEX])
            for i in range(width * summed):
                front_sums[i] = sums[index[i]]
            if not _eliminate(panel, pivots, width, update, summed, at(front_sums, 0)):
                return False
            for i in range(pivots, width * summed):
                sums[index[i]] = front_sums[i]
    n, update, full = len(schur), at(work, fronts[-1, UPDATE]), at(schur, 0)
    for a in range(n):
        for b in range(a):
            full[a * n + b] = update[b * n + a]
        for b in range(a, n):
            full[a * n + b] = update[a * n + b]
        if summed:
            full[a * n + a] = 0.0
            full[a * n + a] = sums[len(sums) - n + a] - total(at(full, a * n), n)
    release(front_sums)
    return True
