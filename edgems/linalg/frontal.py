"""Multifrontal Cholesky, A = UᵀU, along a `dissection.Plan`.

Written by hand because the libraries lose on thousands of small systems of one pattern:
each of their calls repeats the analysis, and their fronts are too small for LAPACK
(``benchmarks/local_solvers.py`` measures it). All heavy work is still BLAS's dgemm.

A front is stored as its panel, the rows of U that it finishes, with 1/Uᵢᵢ on the diagonal.
Only upper triangles mean anything.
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

_ROWS = 4  # rows finished by plain loops between calls of dgemm
_STRIP = 48  # rows of a triangle that one dgemm updates
_NO_SCHUR = np.empty((0, 0))


class NotPositive(ArithmeticError):
    """A pivot was not positive."""


class Factor:
    """The factor of one matrix, in ``storage`` of ``plan.size`` numbers."""

    def __init__(self, plan: Plan, storage: np.ndarray | None = None) -> None:
        self.plan = plan
        self.panels = np.empty(plan.size) if storage is None else storage

    def factorise(self, matrices: np.ndarray, schur: np.ndarray = _NO_SCHUR) -> None:
        """Eliminate in the sum of the element ``matrices``; the rest goes to ``schur``."""
        p = self.plan
        work = np.empty(p.work)
        if not _factorise(
            p.fronts, p.elements, p.slots, p.in_parent, matrices, self.panels, work, schur
        ):
            raise NotPositive

    def solve(self, x: np.ndarray) -> np.ndarray:
        """Overwrite x (dofs in the plan's order × columns) with A⁻¹x. No dof may be kept."""
        forward(self.plan.fronts, self.plan.indices, self.panels, x)
        backward(self.plan.fronts, self.plan.indices, self.panels, x)
        return x


@kernel
def _eliminate(panel: Any, pivots: int, width: int, update: Any) -> bool:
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
                # Rows above the block take part with weight zero, so that one loop serves.
                r0 = at(panel, max(p - 1, 0) * width + p)
                r1 = at(panel, max(p - 2, 0) * width + p)
                r2 = at(panel, max(p - 3, 0) * width + p)
                w0 = r0[0] if p - 1 >= start else 0.0
                w1 = r1[0] if p - 2 >= start else 0.0
                w2 = r2[0] if p - 3 >= start else 0.0
                pivot = row[0] - w0 * w0 - w1 * w1 - w2 * w2
                if not pivot > 0.0:
                    return False
                scale = 1.0 / np.sqrt(pivot)
                for j in range(1, width - p):
                    row[j] = (row[j] - w0 * r0[j] - w1 * r1[j] - w2 * r2[j]) * scale
                row[0] = scale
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
    in_parent: np.ndarray,
    matrices: np.ndarray,
    panels: np.ndarray,
    work: np.ndarray,
    schur: np.ndarray,
) -> bool:
    k = slots.shape[1]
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
        if pivots and not _eliminate(panel, pivots, width, update):
            return False
    n, update, full = len(schur), at(work, fronts[-1, UPDATE]), at(schur, 0)
    for a in range(n):
        for b in range(a):
            full[a * n + b] = update[b * n + a]
        for b in range(a, n):
            full[a * n + b] = update[a * n + b]
    return True


@kernel
def forward(fronts: np.ndarray, indices: np.ndarray, panels: np.ndarray, x: np.ndarray) -> None:
    """x ← U⁻ᵀx on the eliminated rows; the kept rows become the condensed load."""
    m = x.shape[1]
    scratch = np.empty(x.size)
    t = at(scratch, 0)
    for f in range(len(fronts)):
        pivots, width = fronts[f, PIVOTS], fronts[f, WIDTH]
        if pivots == 0:
            continue
        panel, index = at(panels, fronts[f, PANEL]), at(indices, fronts[f, INDEX])
        own, rest = at(x, index[0] * m), width - pivots
        if m == 1:
            for j in range(width):
                t[j] = 0.0
            for p in range(pivots):
                row, tail = at(panel, p * width + p), at(t, p)
                value = own[p] = (own[p] + tail[0]) * row[0]
                for j in range(1, width - p):
                    tail[j] -= row[j] * value
            for j in range(pivots, width):
                at(x, index[j])[0] += t[j]
            continue
        for start in range(0, pivots, _ROWS):
            end = min(start + _ROWS, pivots)
            if start:
                u, out = at(panel, start), at(own, start * m)
                gemm(True, False, end - start, m, start, -1.0, u, width, own, m, 1.0, out, m)
            for p in range(start, end):
                row = at(own, p * m)
                for q in range(start, p):
                    weight, other = panel[q * width + p], at(own, q * m)
                    for c in range(m):
                        row[c] -= weight * other[c]
                scale = panel[p * width + p]
                for c in range(m):
                    row[c] *= scale
        if rest:
            gemm(True, False, rest, m, pivots, 1.0, at(panel, pivots), width, own, m, 0.0, t, m)
        for j in range(rest):
            row, other = at(x, index[pivots + j] * m), at(t, j * m)
            for c in range(m):
                row[c] -= other[c]
    release(scratch)


@kernel
def backward(fronts: np.ndarray, indices: np.ndarray, panels: np.ndarray, x: np.ndarray) -> None:
    """Finish the eliminated rows of x after `forward`, given the solution on the kept rows."""
    m = x.shape[1]
    scratch = np.empty(x.size)
    t = at(scratch, 0)
    for f in range(len(fronts) - 1, -1, -1):
        pivots, width = fronts[f, PIVOTS], fronts[f, WIDTH]
        if pivots == 0:
            continue
        panel, index = at(panels, fronts[f, PANEL]), at(indices, fronts[f, INDEX])
        own, rest = at(x, index[0] * m), width - pivots
        if m == 1:
            for j in range(pivots, width):
                t[j] = at(x, index[j])[0]
            for p in range(pivots - 1, -1, -1):
                row, tail, total = at(panel, p * width + p), at(t, p), 0.0
                for j in range(1, width - p):
                    total += row[j] * tail[j]
                own[p] = tail[0] = (own[p] - total) * row[0]
            continue
        for j in range(rest):
            row, other = at(t, j * m), at(x, index[pivots + j] * m)
            for c in range(m):
                row[c] = other[c]
        if rest:
            gemm(False, False, pivots, m, rest, -1.0, at(panel, pivots), width, t, m, 1.0, own, m)
        for end in range(pivots, 0, -_ROWS):
            start = max(end - _ROWS, 0)
            if end < pivots:
                u, done, out = at(panel, start * width + end), at(own, end * m), at(own, start * m)
                n, k = end - start, pivots - end
                gemm(False, False, n, m, k, -1.0, u, width, done, m, 1.0, out, m)
            for p in range(end - 1, start - 1, -1):
                row = at(own, p * m)
                for q in range(p + 1, end):
                    weight, other = panel[p * width + q], at(own, q * m)
                    for c in range(m):
                        row[c] -= weight * other[c]
                scale = panel[p * width + p]
                for c in range(m):
                    row[c] *= scale
    release(scratch)
