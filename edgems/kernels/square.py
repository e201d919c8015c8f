"""The S_K of a form that is not symmetric and positive: full squares, real or complex."""

from itertools import pairwise

import numpy as np

from edgems.kernels import rows
from edgems.kernels.blocks import Layout
from edgems.kernels.fronts import Summands
from edgems.kernels.native import at, gemm, kernel, prefetch, release, subroutine
from edgems.kernels.scalars import narrowed, viewed_as
from edgems.kernels.vectors import assign, dot
from edgems.runtime.memory import Room

_AHEAD = 512  # numbers


class Square:
    """An n × n `linalg.factor.Schur`."""

    def __init__(self, n: int, room: Room) -> None:
        self.n, self._room, self.values = n, room, np.empty((0, 0))

    def blank(self, dtype: np.dtype) -> np.ndarray:
        self.values = self._room.array((self.n, self.n), dtype)
        return self.values

    def dense(self) -> np.ndarray:
        return self.values

    def apply(self, dofs: np.ndarray, x: np.ndarray, out: np.ndarray, gemm: bool = True) -> None:
        assert len(dofs) == self.n and x.shape == out.shape and x.dtype == out.dtype
        x, out = viewed_as(x, self.values), viewed_as(out, self.values)
        if x.shape[1] > 2:
            return rows.add(out, dofs, self.values @ rows.take(x, dofs))
        _apply(self.values, dofs, x, out)

    def project(self, functions: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None:
        parts = self.values, narrowed(functions.conj()), narrowed(functions)
        dtype = np.result_type(*parts)
        assert len(groups) == len(functions) == self.n
        out[:] = _project(*(part.astype(dtype, copy=False) for part in parts), groups, len(out))


def read(
    boxes: list[np.ndarray], layout: Layout, traces: np.ndarray, k: int
) -> tuple[np.ndarray, Summands]:
    """As `blocks.read`, for squares."""
    own = np.result_type(*boxes)
    traces = np.ascontiguousarray(traces, np.result_type(own, traces))
    products = np.zeros((layout.inner, traces.shape[1]), traces.dtype)
    matrices, views = np.empty((len(boxes), k, k), own), (traces.view(own), products.view(own))
    for S, (start, end), block in zip(boxes, pairwise(layout.ends), matrices, strict=True):
        assert len(S) == end - start
        _couple(S.astype(own, copy=False), layout.places[start:end], *views, block)
    return products, Summands(matrices)


@kernel
def _apply(S: np.ndarray, dofs: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """BLAS waits on memory for twice as long, as it does not fetch ahead."""
    n, m = len(dofs), x.shape[1]
    values = np.empty((m, n), S.dtype)
    for i in range(n):
        for c in range(m):
            values[c, i] = x[dofs[i], c]
    for i in range(n):
        row = at(S, i * n)
        for ahead in range(_AHEAD, _AHEAD + n, 64 // S.itemsize):
            prefetch(at(row, ahead))
        for c in range(m):
            out[dofs[i], c] += dot(row, at(values, c * n), n)
    release(values)


@subroutine
def run_ends(labels: np.ndarray) -> np.ndarray:
    """0, and then where each run of equal labels ends."""
    ends, count = np.zeros(len(labels) + 1, np.int64), 1
    for i in range(len(labels)):
        ends[count] = i + 1
        count += i + 1 == len(labels) or labels[i + 1] != labels[i]
    return ends[:count]


@kernel
def _couple(
    S: np.ndarray, places: np.ndarray, traces: np.ndarray, products: np.ndarray, block: np.ndarray
) -> None:
    (inner, m), n = products.shape, len(S)
    on = np.empty(n, np.int32)
    for i in range(n):
        on[i] = places[i] < inner
    ends, count = run_ends(on), on.sum()
    across, values = np.empty((count, n - count), S.dtype), np.empty((n - count, m), S.dtype)
    a = b = 0
    for i in range(n):
        if not on[i]:
            assign(at(values, b * m), 1.0, at(traces, (places[i] - inner) * m), m)
            b += 1
            continue
        beside, within = at(across, a * (n - count)), at(block, a * len(block))
        for run in range(len(ends) - 1):
            source, length = at(S, i * n + ends[run]), ends[run + 1] - ends[run]
            if not on[ends[run]]:
                assign(beside, 1.0, source, length * (m > 0))
                beside = at(beside, length)
            elif len(block):
                assign(within, 1.0, source, length)
                within = at(within, length)
        on[i], a = a + 1, a + 1
    if a and b and m:
        sums = np.empty((a, m), S.dtype)
        gemm(False, False, a, m, b, 1.0, at(across, 0), b, at(values, 0), m, 0.0, at(sums, 0), m)
        for i in range(n):
            for c in range(m if on[i] else 0):
                products[places[i], c] += sums[on[i] - 1, c]
    release((across, values))


@kernel
def _project(
    S: np.ndarray, tests: np.ndarray, functions: np.ndarray, groups: np.ndarray, wide: int
) -> np.ndarray:
    (n, m), ends = functions.shape, run_ends(groups)
    products, out = np.zeros((n, wide), S.dtype), np.zeros((wide, wide), S.dtype)
    for run in range(len(ends) - 1):
        i, k = ends[run], ends[run + 1] - ends[run]
        some, target = at(functions, i * m), at(products, groups[i] * m)
        gemm(False, False, n, m, k, 1.0, at(S, i), n, some, m, 1.0, target, wide)
    for run in range(len(ends) - 1):
        i, k = ends[run], ends[run + 1] - ends[run]
        some, right, target = (
            at(tests, i * m),
            at(products, i * wide),
            at(out, groups[i] * m * wide),
        )
        gemm(True, False, m, wide, k, 1.0, some, m, right, wide, 1.0, target, wide)
    release(products)
    return out
