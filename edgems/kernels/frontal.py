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

from edgems.kernels import packed
from edgems.kernels.dissection import FIRST, INDEX, LAST, LEFT, PANEL, PIVOTS, UPDATE, WIDTH, Plan
from edgems.kernels.native import at, gemm, kernel, release
from edgems.kernels.sweeps import backward, forward
from edgems.kernels.vectors import assign, axpy, total

_ROWS = 4  # rows finished by plain loops between calls of dgemm
_STRIP = 48  # rows of a triangle that one dgemm updates
_NO_SCHUR, _NO_SUMS = np.empty(0), np.empty(0)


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
        """Eliminate in the sum of the element ``matrices``; the rest goes to ``schur``, `packed`.

        The row ``sums``, in the plan's order, are overwritten.
        """
        p, n = self.plan, len(self.plan.order)
        assert matrices.shape == (*p.slots.shape, p.slots.shape[1]) and len(sums) in (0, n)
        assert len(schur) == 0 or len(schur) == packed.Triangle.size(n - p.eliminated)
        structure = p.fronts, p.elements, p.slots, p.indices, p.in_parent
        if not _factorise(*structure, matrices, self.panels, np.empty(p.work), schur, sums):
            raise NotPositive("a pivot is not positive")

    def solve(self, x: np.ndarray) -> np.ndarray:
        """Overwrite x (dofs in the plan's order × columns) with A⁻¹x. No dof may be kept."""
        assert len(x) == self.plan.eliminated
        forward(self.plan.fronts, self.plan.indices, self.panels, x)
        backward(self.plan.fronts, self.plan.indices, self.panels, x)
        return x


@kernel
def _height(rest: int) -> int:
    return _STRIP * (4 if rest > 20 * _STRIP else 1)


@kernel
def _eliminate(panel: Any, pivots: int, width: int, update: Any, summed: bool, sums: Any) -> bool:
    for strip in range(0, pivots, _STRIP):
        strip_end = min(strip + _STRIP, pivots)
        outer = strip - strip % (4 * _STRIP)  # in a large front, taller blocks go first
        if strip:
            first = 0 if strip == outer else outer
            m = min(4 * _STRIP, pivots - strip) if strip == outer else strip_end - strip
            above, block = at(panel, first * width + strip), at(panel, strip * width + strip)
            n, k = width - strip, strip - first
            gemm(True, False, m, n, k, -1.0, above, width, above, width, 1.0, block, width)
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
    height = _height(rest)
    for strip in range(0, rest, height):
        above, block = at(panel, pivots + strip), at(update, strip * rest + strip)
        m, n = min(height, rest - strip), rest - strip
        gemm(True, False, m, n, pivots, -1.0, above, width, above, width, 1.0, block, rest)
    return True


@kernel
def _extend_add(panel: Any, starts: Any, slot: Any, update: Any, n: int, ends: Any) -> None:
    """Add a child's update to its parent's front, by runs of slots where those are long."""
    runs = 0
    for b in range(n):
        ends[runs] = b + 1
        runs += b + 1 == n or slot[b + 1] != slot[b] + 1
    first = 0
    for a in range(n):
        row, source = at(panel, starts[slot[a]]), at(update, a * n)
        if n < 5 * runs:
            for b in range(a, n):
                row[slot[b]] += source[b]
            continue
        first += ends[first] == a
        b = a
        for run in range(first, runs):
            axpy(at(row, slot[b]), 1.0, at(source, b), ends[run] - b)
            b = ends[run]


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
    # Where each row of a front starts, counted from its panel, though it lie in the update.
    starts = np.empty(fronts[:, WIDTH].max(), np.int64)
    runs = np.empty(len(starts), np.int64)
    apart = (np.int64(work.ctypes.data) - np.int64(panels.ctypes.data)) // 8
    for f in range(len(fronts)):
        pivots, width = fronts[f, PIVOTS], fronts[f, WIDTH]
        rest = width - pivots
        panel, update = at(panels, fronts[f, PANEL]), at(work, fronts[f, UPDATE])
        for i in range(pivots * width):
            panel[i] = 0.0
        small = rest <= _STRIP  # then one call of memset is faster than one for each row
        for i in range(rest * rest * small):
            update[i] = 0.0
        for i in range(0 if small else rest):
            row, first = at(update, i * rest), i - i % _height(rest)
            for j in range(rest - first):
                at(row, first)[j] = 0.0
        for i in range(pivots):
            starts[i] = i * width
        for i in range(rest):
            starts[pivots + i] = apart + fronts[f, UPDATE] - fronts[f, PANEL] + i * rest - pivots
        row_starts = at(starts, 0)
        if fronts[f, LEFT] < 0:
            for e in range(fronts[f, FIRST], fronts[f, LAST]):
                slot, matrix = at(slots, e * k), at(matrices, elements[e] * k * k)
                count = k
                while count and slot[count - 1] < 0:
                    count -= 1
                for a in range(count):
                    i, source = slot[a], at(matrix, a * k)
                    for b in range(a, count):
                        panel[row_starts[min(i, slot[b])] + max(i, slot[b])] += source[b]
        else:
            for side in range(2):
                child = fronts[f, LEFT + side]
                n = fronts[child, WIDTH] - fronts[child, PIVOTS]
                slot = at(in_parent, fronts[child, INDEX] + fronts[child, PIVOTS])
                source = at(work, fronts[child, UPDATE])
                _extend_add(panel, row_starts, slot, source, n, at(runs, 0))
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
    release((front_sums, starts, runs))
    return True


@kernel
def _pack(update: Any, n: int, sums: Any, schur: np.ndarray) -> None:
    """The diagonal is set from the row sums."""
    above = np.zeros(n)
    for a in range(n):
        row, source = at(schur, packed.start(n, a) + a), at(update, a * n + a + 1)
        assign(at(row, 1), 1.0, source, n - a - 1)
        axpy(at(above, a + 1), 1.0, source, n - a - 1)
        schur[a], row[0] = sums[a], sums[a] - above[a] - total(source, n - a - 1)
