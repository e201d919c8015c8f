"""The two triangular sweeps with a factor from `frontal` or `lu`, for one column or a block."""

import numpy as np

from edgems.kernels.dissection import INDEX, PANEL, PIVOTS, WIDTH
from edgems.kernels.native import at, gemm, kernel, prefetch, release, subroutine
from edgems.kernels.vectors import assign, axpy, dot

_ROWS = 12  # of a triangle, done without dgemm
_AHEAD = 4096  # numbers


@subroutine
def _fetch(panels: np.ndarray, start: int, end: int) -> int:
    """Prefetch from start to end. The sweeps wait on memory, and the processor cannot guess."""
    end = min(max(end, 0), len(panels))
    for i in range(min(start, end), max(start, end), 8):
        prefetch(at(panels, i))
    return end


@kernel
def forward(fronts: np.ndarray, indices: np.ndarray, panels: np.ndarray, x: np.ndarray) -> None:
    """x ← U⁻ᵀx on the eliminated rows; the kept rows become the condensed load."""
    m = x.shape[1]
    scratch = np.empty(x.size, x.dtype)
    t, asked = at(scratch, 0), 0
    for f in range(len(fronts)):
        pivots, width = fronts[f, PIVOTS], fronts[f, WIDTH]
        if pivots == 0:
            continue
        panel, index = at(panels, fronts[f, PANEL]), at(indices, fronts[f, INDEX])
        own, rest = at(x, index[0] * m), width - pivots
        if m == 1:  # reads the panels in order, so it needs no prefetching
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
        asked = _fetch(panels, asked, fronts[f, PANEL] + pivots * width + _AHEAD)
        for start in range(0, pivots, _ROWS):
            end = min(start + _ROWS, pivots)
            if start:
                u, out = at(panel, start), at(own, start * m)
                gemm(True, False, end - start, m, start, -1.0, u, width, own, m, 1.0, out, m)
            for p in range(start, end):
                row = at(own, p * m)
                assign(row, panel[p * width + p], row, m)
                for q in range(p + 1, end):
                    axpy(at(own, q * m), -panel[p * width + q], row, m)
        if rest:
            gemm(True, False, rest, m, pivots, 1.0, at(panel, pivots), width, own, m, 0.0, t, m)
        for j in range(rest):
            axpy(at(x, index[pivots + j] * m), -1.0, at(t, j * m), m)
    release(scratch)


@kernel
def backward(fronts: np.ndarray, indices: np.ndarray, panels: np.ndarray, x: np.ndarray) -> None:
    """Finish the eliminated rows of x after `forward`, given the solution on the kept rows."""
    m = x.shape[1]
    scratch = np.empty(x.size, x.dtype)
    t, asked = at(scratch, 0), len(panels)
    for f in range(len(fronts) - 1, -1, -1):
        pivots, width = fronts[f, PIVOTS], fronts[f, WIDTH]
        if pivots == 0:
            continue
        panel, index = at(panels, fronts[f, PANEL]), at(indices, fronts[f, INDEX])
        own, rest = at(x, index[0] * m), width - pivots
        asked = _fetch(panels, asked, fronts[f, PANEL] - _AHEAD)
        if m == 1:
            for j in range(rest):
                t[j] = at(x, index[pivots + j])[0]
            for p in range(pivots):  # these do not wait for each other, as the triangle's do
                own[p] -= dot(at(panel, p * width + pivots), t, rest)
            for p in range(pivots - 1, -1, -1):
                row = at(panel, p * width + p)
                if pivots > _ROWS:
                    own[p] = (own[p] - dot(at(row, 1), at(own, p + 1), pivots - p - 1)) * row[0]
                else:
                    value = own[p] = own[p] * row[0]
                    for q in range(p):
                        own[q] -= value * panel[q * width + p]
            continue
        for j in range(rest):
            assign(at(t, j * m), 1.0, at(x, index[pivots + j] * m), m)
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
                assign(row, panel[p * width + p], row, m)
                for q in range(start, p):
                    axpy(at(own, q * m), -panel[q * width + p], row, m)
    release(scratch)


@kernel
def condense(
    fronts: np.ndarray,
    indices: np.ndarray,
    panels: np.ndarray,
    dofs: np.ndarray,
    interior: int,
    loads: np.ndarray,
    x: np.ndarray,
    energies: np.ndarray,
) -> None:
    """`forward` on a box's ``dofs`` of loads (columns × dofs), which gain its condensed load."""
    m, n = loads.shape
    for i in range(interior):
        load, row = at(loads, dofs[i]), at(x, i * m)
        for c in range(m):
            row[c] = load[c * n]
    for i in range(interior * m, x.size):
        at(x, i)[0] = 0.0
    forward(fronts, indices, panels, x)
    if m == 1:
        energies[0] += dot(at(x, 0), at(x, 0), interior)
    else:
        for i in range(interior):
            for c in range(m):
                energies[c] += x[i, c] * x[i, c]
    for i in range(interior, len(dofs)):
        load, row = at(loads, dofs[i]), at(x, i * m)
        for c in range(m):
            load[c * n] += row[c]


@kernel
def expand(
    fronts: np.ndarray,
    indices: np.ndarray,
    panels: np.ndarray,
    dofs: np.ndarray,
    interior: int,
    solutions: np.ndarray,
    x: np.ndarray,
) -> None:
    """`backward`, from and into a box's ``dofs`` of solutions (columns × dofs)."""
    m, n = solutions.shape
    for i in range(interior, len(dofs)):
        for c in range(m):
            x[i, c] = solutions[c, dofs[i]]
    backward(fronts, indices, panels, x)
    for i in range(interior):
        solution, row = at(solutions, dofs[i]), at(x, i * m)
        for c in range(m):
            solution[c * n] = row[c]
