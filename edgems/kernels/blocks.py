"""The blocks of the packed S_K around a vertex: on its cross, and between the cross and ∂ω."""

from typing import NamedTuple

import numpy as np

from edgems.kernels import packed, rows
from edgems.kernels.fronts import Summands
from edgems.kernels.native import at, doubles, gemm, kernel, prefetch, release, subroutine
from edgems.kernels.vectors import assign, axpy, combine, spread, total


class Layout(NamedTuple):
    """Box b has its dofs at ``places[ends[b]:ends[b + 1]]`` among those of ω."""

    places: np.ndarray
    ends: np.ndarray
    inner: int  # so many of the first are the cross


def read(
    boxes: list[np.ndarray], layout: Layout, traces: np.ndarray, k: int
) -> tuple[np.ndarray, Summands]:
    """S_ib traces; and, unless k is 0, S_ii as one k × k block for each box."""
    assert len(boxes) == len(layout.ends) - 1
    addresses = np.array([S.__array_interface__["data"][0] for S in boxes])
    products, matrices, sums = _read(addresses, *layout, np.ascontiguousarray(traces), k)
    return products, Summands(matrices, sums)


@subroutine
def _runs(places: np.ndarray, inner: int) -> np.ndarray:
    """A box's dofs as runs off the cross and on it in turn, starting off it: where each begins."""
    starts, count = np.zeros(len(places) + 3, np.int64), 1
    for i in range(len(places)):
        if (places[i] < inner) == (count % 2 == 1):
            starts[count] = i
            count += 1
    starts[count] = len(places)
    return starts[: count + 1]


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
def _read(
    addresses: np.ndarray,
    places: np.ndarray,
    ends: np.ndarray,
    inner: int,
    traces: np.ndarray,
    k: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    m, matrices = traces.shape[1], np.empty((len(addresses), k, k))
    products, row_sums = np.zeros((inner, m)), np.zeros(inner)
    for box in range(len(addresses)):
        S, own = doubles(addresses[box]), places[ends[box] : ends[box + 1]]
        n, runs, a, asked = len(own), _runs(own, inner), 0, 0
        values, sums = np.zeros((n, m)), np.zeros(n)  # traces off the cross, and products on it
        for i in range(n):
            if own[i] >= inner:
                assign(at(values, i * m), 1.0, at(traces, (own[i] - inner) * m), m)
        for run in range(len(runs) - 1):
            for i in range(runs[run], runs[run + 1]):
                row, here = at(S, packed.start(n, i)), at(values, i * m)
                while asked < packed.start(n, min(i + 4, n - 1)) + n:
                    prefetch(at(S, asked))
                    asked += 8
                for other in range(run + 1, len(runs) - 1, 2):
                    j, count = runs[other], runs[other + 1] - runs[other]
                    if m and run % 2:
                        combine(here, at(row, j), at(values, j * m), count, m)
                    elif m:
                        spread(at(values, j * m), at(row, j), here, count, m)
                    if k and run % 2:
                        sums[i] += total(at(row, j), count)
                    elif k:
                        axpy(at(sums, j), 1.0, at(row, j), count)
                if run % 2 == 0:
                    continue
                axpy(at(products, own[i] * m), 1.0, here, m)
                row_sums[own[i]] += S[i] - sums[i]
                target, a = at(matrices, (box * k + a) * k + a), a + 1
                for other in range(run, len(runs) - 1 if k else 0, 2):
                    j = max(i, runs[other])
                    assign(target, 1.0, at(row, j), runs[other + 1] - j)
                    target = at(target, runs[other + 1] - j)
        release((values, sums))
    return products, matrices, row_sums


@kernel
def gram(
    matrices: np.ndarray,
    places: np.ndarray,
    ends: np.ndarray,
    inner: int,
    support: np.ndarray,
    functions: np.ndarray,
) -> np.ndarray:
    """fᵀ S f, for functions given on the rows ``support`` of the cross, from its triangles."""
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
                a, n = a + 1, n + int(row_of[place] >= 0)
        block, values = np.empty((n, n)), rows.take(functions, where[:n])
        for i in range(n):
            for j in range(i, n):
                block[i, j] = block[j, i] = matrices[box, some[i], some[j]]
        products = np.empty((n, m))
        if n and m:
            left, right, out = at(values, 0), at(products, 0), at(result, 0)
            gemm(False, False, n, m, n, 1.0, at(block, 0), n, left, m, 0.0, right, m)
            gemm(True, False, m, m, n, 1.0, left, m, right, m, 1.0, out, m)
        release((block, values, products))
    return result
