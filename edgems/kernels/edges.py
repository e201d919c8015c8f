"""From cells and their matrices to a graph. Its edges are as in `relaxation`.

Assembly by dolfinx, with its sparsity pattern, takes longer than this whole solver.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from edgems.kernels.lanes import Size
from edgems.kernels.native import at, kernel, release, subroutine
from edgems.kernels.vectors import splat

PADDING = 16  # how far `_find` may read past the last edge
_LANES = 64  # cells whose matrices are inverted together, as in `positivity`


@intrinsic
def _matches(_: Any, row: Any, node: Any) -> Any:
    """The first of the next `PADDING` entries that is this node, or that count if none is."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(32), PADDING)
        entries = builder.load(builder.bitcast(args[0], vector.as_pointer()), align=4, typ=vector)
        equal = builder.icmp_signed("==", entries, splat(builder, args[1], PADDING))
        place = builder.cttz(builder.bitcast(equal, ir.IntType(PADDING)), ir.IntType(1)(0))
        return builder.zext(place, ir.IntType(64))

    return types.int64(types.CPointer(types.int32), types.int32), generate


@subroutine
def _find(ends: Any, start: int, node: int) -> int:
    """The edge to a node, in a row that has it."""
    place = PADDING
    while place == PADDING:
        place = _matches(at(ends, start), node)
        start += place
    return start


@kernel
def pattern(cells: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> None:
    """List each two nodes that share a cell. ``ends`` has room for every pair of every cell.

    ``starts`` is zero, and has two entries to spare. Nodes past its rows are left out.
    """
    n, k, J, S = len(starts) - 3, cells.shape[1], at(ends, 0), at(starts, 0)
    for cell in range(len(cells)):
        nodes = at(cells, cell * k)
        for a in range(k):
            before = 0
            for b in range(k):
                before += nodes[b] < nodes[a]
            S[min(nodes[a], n) + 2] += before
    for i in range(n + 1):
        S[i + 2] += S[i + 1]
    for cell in range(len(cells)):
        nodes = at(cells, cell * k)
        for a in range(k):
            for b in range(a):
                if nodes[a] != nodes[b]:
                    row = min(max(nodes[a], nodes[b]), n) + 1
                    J[S[row]] = min(nodes[a], nodes[b])
                    S[row] += 1
    seen, used, start = np.full(n, -1, np.int32), 0, 0
    mark = at(seen, 0)
    for i in range(n):
        for e in range(start, S[i + 1]):
            J[used] = j = J[e]
            used += mark[j] != i
            mark[j] = i
        start, S[i + 1] = S[i + 1], used
    release(seen)


@kernel
def add_to_edges(
    starts: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    strengths: np.ndarray,
    wanted: np.ndarray,
    cells: np.ndarray,
    matrices: np.ndarray,
    conductances: np.ndarray,
    unknowns: Size,
) -> None:
    """Add each cell's part, to the rows that are ``wanted``. A node has so many ``unknowns``."""
    k, S, w, s = cells.shape[1], at(starts, 0), at(weights, 0), at(strengths, 0)
    is_wanted, n = at(wanted.view(np.uint8), 0), len(unknowns)
    for cell in range(len(cells)):
        nodes, pair = at(cells, cell * k), at(conductances, cell * conductances.shape[1])
        matrix = at(matrices, cell * (k * n) ** 2)
        for a in range(1, k):
            for b in range(a):
                i = max(nodes[a], nodes[b])
                if is_wanted[i] and nodes[a] != nodes[b]:  # a collapsed cell repeats one
                    e = _find(at(ends, 0), S[i], min(nodes[a], nodes[b]))
                    later, earlier = (a, b) if i == nodes[a] else (b, a)
                    for row in range(n):
                        block = at(matrix, ((later * n + row) * k + earlier) * n)
                        for column in range(n):
                            w[(e * n + row) * n + column] -= block[column]
                    s[e] += pair[b]
            pair = at(pair, a)


@kernel
def conductances(matrices: np.ndarray, out: np.ndarray) -> None:
    """For each pair a > b of a cell's k nodes, 2/k of the least energy with uₐ − u_b = 1.

    The matrices are of diffusion. With the last node held and G the inverse of the rest, that
    energy is 1 / (Gₐₐ + G_bb − 2 Gₐ_b). Unlike −Aₐ_b it is never negative, nor falsely large.
    """
    count, k = matrices.shape[0], matrices.shape[1]
    work, spare = np.zeros((k * k, _LANES)), np.empty((k + 1, _LANES))
    G, column, shift = at(work, 0), at(spare, 0), at(spare, k * _LANES)
    for start in range(0, count, _LANES):
        n, source = min(_LANES, count - start), at(matrices, start * k * k)
        for c in range(n):
            shift[c] = 0.0
            for a in range(k - 1):
                for b in range(a + 1):
                    G[(a * k + b) * _LANES + c] = source[(c * k + a) * k + b]
                shift[c] += 1e-14 * source[(c * k + a) * k + a]  # for a κ that is singular
        for p in range(k - 1):  # Gauss–Jordan on the lower triangle, which leaves −G
            pivot = at(G, (p * k + p) * _LANES)
            for c in range(n):
                pivot[c] = -1 / max(pivot[c], shift[c])
            for a in range(k - 1):
                entry, old = at(G, (max(a, p) * k + min(a, p)) * _LANES), at(column, a * _LANES)
                for c in range(n if a != p else 0):
                    old[c] = entry[c]
                    entry[c] *= -pivot[c]
            for a in range(k - 1):
                ratio = at(G, (max(a, p) * k + min(a, p)) * _LANES)
                for b in range(a + 1 if a != p else 0):
                    entry, old = at(G, (a * k + b) * _LANES), at(column, b * _LANES)
                    for c in range(n if b != p else 0):
                        entry[c] -= ratio[c] * old[c]
        target, pairs = at(out, start * out.shape[1]), out.shape[1]
        for a in range(k):
            for b in range(a):
                aa, bb = at(G, (a * k + a) * _LANES), at(G, (b * k + b) * _LANES)
                ab = at(G, (a * k + b) * _LANES)
                for c in range(n):
                    resistance = 2 * ab[c] - aa[c] - bb[c]
                    column[c] = 2 / k / resistance if resistance > 0 else 0.0
                for c in range(n):
                    target[c * pairs] = column[c]
                target = at(target, 1)
    release((work, spare))


@kernel
def any_of(mask: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Whether each cell has a node in the mask."""
    found = np.zeros(len(cells), np.bool_)
    for cell in range(len(cells)):
        for a in range(cells.shape[1]):
            found[cell] |= mask[cells[cell, a]]
    return found


@kernel
def clear(starts: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Zero the values, as edges × entries, of the edges in a mask of rows."""
    width = values.shape[1]
    for i in range(len(starts) - 1):
        for entry in range(starts[i] * width, starts[i + 1] * width if rows[i] else 0):
            at(values, entry)[0] = 0.0
