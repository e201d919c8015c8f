"""Moving and combining the rows of local blocks.

Compiled because NumPy's indexing costs several times the arithmetic on blocks this small.
"""

import numpy as np

from edgems.linalg.native import at, gemm, kernel, release
from edgems.linalg.vectors import assign, axpy, dot

_SMALL = 500_000


@kernel
def take(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """x[rows]."""
    m = x.shape[1]
    result = np.empty((len(rows), m))
    for i in range(len(rows)):
        if m == 1:
            result[i, 0] = at(x, rows[i])[0]
        else:
            assign(at(result, i * m), 1.0, at(x, rows[i] * m), m)
    return result


@kernel
def add(x: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """x[rows] += values."""
    m = x.shape[1]
    for i in range(len(rows)):
        if m == 1:
            at(x, rows[i])[0] += values[i, 0]
        else:
            axpy(at(x, rows[i] * m), 1.0, at(values, i * m), m)


@kernel
def multiply(matrix: np.ndarray, transpose: bool, x: np.ndarray) -> np.ndarray:
    """matrix @ x, or matrix.T @ x."""
    rows, columns, m = matrix.shape[0], matrix.shape[1], x.shape[1]
    n, k = (columns, rows) if transpose else (rows, columns)
    result = np.zeros((n, m))
    a, b, out = at(matrix, 0), at(x, 0), at(result, 0)
    if m > 1 and n and k:
        # In strips, for which OpenBLAS has kernels that do not copy the matrix first.
        strip = max(16, _SMALL // (m * columns)) if m <= 32 else rows
        for start in range(0, rows, strip):
            some, part = min(strip, rows - start), at(a, start * columns)
            if transpose:
                gemm(True, False, n, m, some, 1.0, part, columns, at(b, start * m), m, 1.0, out, m)
            else:
                gemm(False, False, some, m, k, 1.0, part, k, b, m, 0.0, at(out, start * m), m)
    elif m == 1:
        for i in range(rows):
            row = at(a, i * columns)
            if transpose:
                axpy(out, b[i], row, columns)
            else:
                out[i] = dot(row, b, columns)
    return result


@kernel
def number(ids: np.ndarray, scratch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids by first appearance, and each id's place among them.

    ``scratch`` has a −1 for every possible id, before and after.
    """
    distinct, places, count = np.empty(len(ids), np.int32), np.empty(len(ids), np.int32), 0
    for i in range(len(ids)):
        if scratch[ids[i]] < 0:
            scratch[ids[i]] = count
            distinct[count] = ids[i]
            count += 1
        places[i] = scratch[ids[i]]
    for i in range(count):
        scratch[distinct[i]] = -1
    return distinct[:count].copy(), places


@kernel
def overlap_product(
    left: np.ndarray, ids: np.ndarray, right: np.ndarray, row_of: np.ndarray, out: np.ndarray
) -> None:
    """out = leftᵀ right over common rows: row i of left meets row row_of[ids[i]], if any."""
    m, n = left.shape[1], right.shape[1]
    a, b, count = np.empty(left.shape), np.empty((len(left), n)), 0
    for i in range(len(ids)):
        j = row_of[ids[i]]
        if j >= 0:
            assign(at(a, count * m), 1.0, at(left, i * m), m)
            assign(at(b, count * n), 1.0, at(right, j * n), n)
            count += 1
    if count and m and n:
        gemm(True, False, m, n, count, 1.0, at(a, 0), m, at(b, 0), n, 0.0, at(out, 0), out.shape[1])
    release((a, b))


@kernel
def restrict(functions: np.ndarray, rows: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """The first rows of out = functionsᵀ x[rows]."""
    result = multiply(functions, True, take(x, rows))
    for i in range(result.size):
        at(out, i)[0] = at(result, i)[0]
    release(result)


@kernel
def prolong(functions: np.ndarray, rows: np.ndarray, weights: np.ndarray, x: np.ndarray) -> None:
    """x[rows] += functions × the first rows of weights."""
    add(x, rows, multiply(functions, False, weights))
