"""The blocks of the S_K around a vertex: on its cross, and between the cross and ∂ω.

Box b has its packed S_K at ``addresses[b]``, and its dofs at ``places[ends[b]:ends[b + 1]]`` among
those of ω, of which the first ``inner`` are the cross.
"""

import numpy as np

from edgems.linalg import packed, rows
from edgems.linalg.native import at, doubles, gemm, kernel, release
from edgems.linalg.vectors import total


@kernel
def _sort_out(places: np.ndarray, inner: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of a box's dofs lie on the cross, and which do not."""
    on, off, count = np.empty(len(places), np.int32), np.empty(len(places), np.int32), 0
    for i in range(len(places)):
        on[count], off[i - count] = i, i
        count += places[i] < inner
    return on[:count], off[: len(places) - count]


@kernel
def inner_places(places: np.ndarray, ends: np.ndarray, inner: int) -> np.ndarray:
    """Boxes × their places on the cross, padded with −1."""
    result, most = np.full((len(ends) - 1, min(inner, len(places))), -1, np.int32), 0
    for box in range(len(ends) - 1):
        count = 0
        for i in range(ends[box], ends[box + 1]):
            if places[i] < inner:
                result[box, count] = places[i]
                count += 1
        most = max(most, count)
    return result[:, :most].copy()


@kernel
def split(
    addresses: np.ndarray, places: np.ndarray, ends: np.ndarray, inner: int, k: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The upper triangles on the cross (boxes × k × k), the couplings, and the cross's row sums.

    With k = 0 the triangles are left out.
    """
    matrices, sums = np.empty((len(addresses), k, k)), np.zeros(inner)
    coupling, end = np.empty(((ends[1:] - ends[:-1]) ** 2).sum() // 4), 0
    for box in range(len(addresses)):
        S, own = doubles(addresses[box]), places[ends[box] : ends[box + 1]]
        on, off = _sort_out(own, inner)
        packed.gather(S, len(own), on, off, at(coupling, end))
        for a in range(len(on)):
            sums[own[on[a]]] += S[on[a]] - total(at(coupling, end), len(off))
            end += len(off)
            row, target = at(S, packed.start(len(own), on[a])), at(matrices, (box * k + a) * k)
            columns = at(on, 0)
            for b in range(a, len(on) if k else 0):
                target[b] = row[columns[b]]
        release(on)
    return matrices, coupling, sums


@kernel
def couple(
    coupling: np.ndarray, places: np.ndarray, ends: np.ndarray, inner: int, traces: np.ndarray
) -> np.ndarray:
    """S_ib traces."""
    m, end = traces.shape[1], 0
    result = np.zeros((inner, m))
    for box in range(len(ends) - 1):
        own = places[ends[box] : ends[box + 1]]
        on, off = _sort_out(own, inner)
        n, k = len(on), len(off)
        for i in range(n):
            on[i] = own[on[i]]
        for i in range(k):
            off[i] = own[off[i]] - inner
        if n and k and m:
            values, part = rows.take(traces, off), np.empty((n, m))
            block = at(coupling, end)
            gemm(False, False, n, m, k, 1.0, block, k, at(values, 0), m, 0.0, at(part, 0), m)
            rows.add(result, on, part)
            release(values)
        end += n * k
    return result


@kernel
def gram(
    matrices: np.ndarray,
    places: np.ndarray,
    ends: np.ndarray,
    inner: int,
    support: np.ndarray,
    functions: np.ndarray,
) -> np.ndarray:
    """fᵀ S f, for functions given on the rows ``support`` of the cross, from `split`'s triangles."""
    m, row_of = functions.shape[1], np.full(inner, -1, np.int32)
    for i in range(len(support)):
        row_of[support[i]] = i
    result = np.zeros((m, m))
    some, where = np.empty(matrices.shape[1], np.int32), np.empty(matrices.shape[1], np.int32)
    for box in range(len(ends) - 1):
        a = n = 0
        for place in places[ends[box] : ends[box + 1]]:
            if place < inner:
                some[n], where[n] = a, row_of[place]
                a, n = a + 1, n + (row_of[place] >= 0)
        block, values = np.empty((n, n)), rows.take(functions, where[:n])
        for i in range(n):
            for j in range(i, n):
                block[i, j] = block[j, i] = matrices[box, some[i], some[j]]
        products = rows.multiply(block, False, values)
        if n and m:
            gemm(True, False, m, m, n, 1.0, at(values, 0), m, at(products, 0), m, 1.0, at(result, 0), m)
        release((values, products))
    return result
