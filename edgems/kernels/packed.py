"""Symmetric matrices stored as their row sums, and then their upper triangles, row by row.

They are read whole in every sweep, which is bound by memory, so BLAS's full squares would cost
twice the time. Its packed routines cannot work on differences.
"""

import numpy as np

from edgems.kernels import rows
from edgems.kernels.native import at, gemm, kernel, prefetch, release, subroutine
from edgems.kernels.vectors import assign, axpy, combine, exchange
from edgems.runtime.memory import Room

_AHEAD = 512  # numbers
_STRIP = 16  # rows that go to dgemm together


class Triangle:
    """An n × n `linalg.factor.Schur`."""

    def __init__(self, n: int, room: Room) -> None:
        self.n, self._room, self.values = n, room, np.empty(0)

    @staticmethod
    def size(n: int) -> int:
        return n * (n + 3) // 2

    def blank(self, dtype: np.dtype) -> np.ndarray:
        self.values = self._room.array((self.size(self.n),), dtype)
        return self.values

    def dense(self) -> np.ndarray:
        square = np.zeros((self.n, self.n))
        square[np.triu_indices(self.n)] = self.values[self.n :]
        return square + np.triu(square, 1).T

    def apply(self, dofs: np.ndarray, x: np.ndarray, out: np.ndarray, gemm: bool = False) -> None:
        assert len(dofs) == self.n and x.shape == out.shape
        (_apply_to_block if gemm else _apply)(self.values, dofs, x, out)

    def project(self, functions: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None:
        _project(self.values, functions, groups, out)


@subroutine
def start(n: int, i: int) -> int:
    """Entry (i, j), for j ≥ i, lies at start + j."""
    return n + i * (2 * n - i - 1) // 2


@kernel
def _apply(matrix: np.ndarray, dofs: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out[dofs] += Σⱼ Aᵢⱼ (xⱼ − xᵢ) + sumsᵢ xᵢ, so a constant in x adds no rounding."""
    n = len(dofs)
    values, result = np.empty(n), np.empty(n)
    for column in range(x.shape[1]):
        for i in range(n):
            values[i] = x[dofs[i], column]
            result[i] = matrix[i] * values[i]
        for i in range(n):
            row = at(matrix, start(n, i) + i)
            for ahead in range(_AHEAD, _AHEAD + n - i, 8):
                prefetch(at(row, ahead))
            flow = exchange(at(result, i), row, at(values, i), values[i], n - i)
            result[i] += flow
        for i in range(n):
            out[dofs[i], column] += result[i]


@kernel
def _apply_to_block(matrix: np.ndarray, dofs: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    n, m = len(dofs), x.shape[1]
    values, result, room = rows.take(x, dofs), np.zeros((n, m)), np.empty(_STRIP * n)
    for first in range(0, n, _STRIP):
        height, width, strip = min(_STRIP, n - first), n - first, at(room, 0)
        for i in range(height):
            source = at(matrix, start(n, first + i) + first + i)
            assign(at(strip, i * width + i), 1.0, source, width - i)
            for j in range(i):
                strip[i * width + j] = strip[j * width + i]
        own, sums, rest = at(values, first * m), at(result, first * m), width - height
        gemm(False, False, height, m, width, 1.0, strip, width, own, m, 1.0, sums, m)
        if rest:
            beside, below = at(strip, height), at(sums, height * m)
            gemm(True, False, rest, m, height, 1.0, beside, width, own, m, 1.0, below, m)
    rows.add(out, dofs, result)
    release((values, room))


@kernel
def _project(
    matrix: np.ndarray, functions: np.ndarray, groups: np.ndarray, out: np.ndarray
) -> None:
    (n, m), wide = functions.shape, len(out)
    products, half = np.empty(wide), np.zeros((wide, wide))
    ends = np.empty(n, np.int64)  # of each row's run of one group
    for i in range(n - 1, -1, -1):
        ends[i] = ends[i + 1] if i + 1 < n and groups[i + 1] == groups[i] else i + 1
    for i in range(n):
        row, j = at(matrix, start(n, i)), i + 1
        for k in range(wide):
            products[k] = 0.0
        axpy(at(products, groups[i] * m), row[i] / 2, at(functions, i * m), m)
        while j < n:
            combine(at(products, groups[j] * m), at(row, j), at(functions, j * m), ends[j] - j, m)
            j = ends[j]
        for k in range(m):
            axpy(at(half, (groups[i] * m + k) * wide), functions[i, k], at(products, 0), wide)
    for i in range(wide):
        for j in range(wide):
            out[i, j] = half[i, j] + half[j, i]
    release(products)
