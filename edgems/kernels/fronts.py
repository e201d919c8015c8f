"""Assembling one front of a `dissection.Plan`, from its elements or its children.

A front is its panel, the rows that it finishes, and its update. Only upper triangles mean anything.
"""

from typing import Any, NamedTuple

import numpy as np

from edgems.kernels.dissection import FIRST, INDEX, LAST, LEFT, PANEL, PIVOTS, UPDATE, WIDTH
from edgems.kernels.native import at, gemm, subroutine
from edgems.kernels.vectors import axpy

ROWS = 4  # rows finished by plain loops between calls of gemm
STRIP = 48  # rows of a triangle that one gemm updates


class Summands(NamedTuple):
    """A matrix as a sum of element matrices. What is known of its rows is in the plan's order."""

    matrices: np.ndarray
    sums: np.ndarray | None = None  # A·1, for Cholesky's pivots. They are overwritten
    sizes: np.ndarray | None = None  # for LU to judge its pivots by, in place of Σⱼ |Aᵢⱼ|


@subroutine
def _height(rest: int) -> int:
    return STRIP * (4 if rest > 20 * STRIP else 1)


@subroutine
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


@subroutine
def assemble(
    f: int,
    fronts: np.ndarray,
    elements: np.ndarray,
    slots: np.ndarray,
    in_parent: np.ndarray,
    matrices: np.ndarray,
    side: int,
    panels: np.ndarray,
    work: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Front f of the matrix (``side`` 0), of its transpose (1), or of a symmetric one (−1).

    ``scratch`` has two integers for each dof of the widest front.
    """
    k, pivots, width = slots.shape[1], fronts[f, PIVOTS], fronts[f, WIDTH]
    rest, starts = width - pivots, at(scratch, 0)
    panel, update = at(panels, fronts[f, PANEL]), at(work, fronts[f, UPDATE])
    for i in range(pivots * width):
        panel[i] = 0.0
    small = rest <= STRIP  # then one call of memset is faster than one for each row
    for i in range(rest * rest * small):
        update[i] = 0.0
    for i in range(0 if small else rest):
        row, first = at(update, i * rest), i - i % _height(rest)
        for j in range(rest - first):
            at(row, first)[j] = 0.0
    # Where each row of a front starts, counted from its panel, though it lie in the update.
    apart = (np.int64(work.ctypes.data) - np.int64(panels.ctypes.data)) // work.itemsize
    for i in range(pivots):
        starts[i] = i * width
    for i in range(rest):
        starts[pivots + i] = apart + fronts[f, UPDATE] - fronts[f, PANEL] + i * rest - pivots
    if fronts[f, LEFT] >= 0:
        for child in (fronts[f, LEFT], fronts[f, LEFT + 1]):
            n = fronts[child, WIDTH] - fronts[child, PIVOTS]
            slot = at(in_parent, fronts[child, INDEX] + fronts[child, PIVOTS])
            _extend_add(panel, starts, slot, at(work, fronts[child, UPDATE]), n, at(starts, width))
        return
    for e in range(fronts[f, FIRST], fronts[f, LAST]):
        slot, matrix = at(slots, e * k), at(matrices, elements[e] * k * k)
        count = k
        while count and slot[count - 1] < 0:
            count -= 1
        for a in range(count):
            i, source = slot[a], at(matrix, a * k)
            if side < 0:
                for b in range(a, count):
                    panel[starts[min(i, slot[b])] + max(i, slot[b])] += source[b]
                    if i == slot[b] and b > a:  # a collapsed cell, or one as wide as the period
                        panel[starts[i] + i] += source[b]
                continue
            for b in range(a, count):
                entry = a * k + b if (i > slot[b]) == side else b * k + a
                panel[starts[min(i, slot[b])] + max(i, slot[b])] += matrix[entry]
                if i == slot[b] and b > a:
                    panel[starts[i] + i] += matrix[a * k + b + b * k + a - entry]


@subroutine
def catch_up(left: Any, panel: Any, start: int, pivots: int, width: int) -> None:
    """Before rows ``start`` on are finished: take leftᵀ panel of the rows above off them."""
    strip = start - start % STRIP
    first, m = strip, min(ROWS, pivots - start)
    if start == strip:  # in a large front, taller blocks go first
        outer = strip - strip % (4 * STRIP)
        first = 0 if strip == outer else outer
        m = min(4 * STRIP if strip == outer else STRIP, pivots - strip)
    if start > first:
        above, block = first * width + start, at(panel, start * width + start)
        a, b, n, k = at(left, above), at(panel, above), width - start, start - first
        gemm(True, False, m, n, k, -1.0, a, width, b, width, 1.0, block, width)


@subroutine
def finish(left: Any, panel: Any, pivots: int, width: int, update: Any) -> None:
    """Take leftᵀ panel off the update."""
    rest = width - pivots
    height = _height(rest)
    for strip in range(0, rest, height):
        a, b = at(left, pivots + strip), at(panel, pivots + strip)
        m, n, block = min(height, rest - strip), rest - strip, at(update, strip * rest + strip)
        gemm(True, False, m, n, pivots, -1.0, a, width, b, width, 1.0, block, rest)
