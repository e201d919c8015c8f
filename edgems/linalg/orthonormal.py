"""Making a neighbourhood's dependent functions independent.

Both steps go in the functions' own order and drop as they go, which LAPACK's QR and Cholesky
do not. The order keeps the first functions recognisable, and no pivoting can tip on rounding.
"""

import numpy as np

from edgems.linalg.native import at, kernel, release


@kernel
def independent_columns(functions: np.ndarray, tolerance: float) -> np.ndarray:
    """Gram–Schmidt on nodal values, twice over. Drops a column with nothing new in it."""
    n = len(functions)
    q, count = np.empty((min(n, functions.shape[1]) + 1, n)), 0
    for column in range(functions.shape[1]):
        if count == n:
            break
        v, before = at(q, count * n), 0.0
        for i in range(n):
            v[i] = functions[i, column]
            before += v[i] * v[i]
        after = before
        for _ in range(2):
            for j in range(count):
                other, dot = at(q, j * n), 0.0
                for i in range(n):
                    dot += other[i] * v[i]
                for i in range(n):
                    v[i] -= dot * other[i]
            after = 0.0
            for i in range(n):
                after += v[i] * v[i]
            if after > 1e-6 * before:  # too little cancelled for rounding to matter
                break
        if after > tolerance**2 * before:
            scale = 1.0 / np.sqrt(after)
            for i in range(n):
                v[i] *= scale
            count += 1
    return _as_columns(q, count)


@kernel
def orthonormaliser(gram: np.ndarray) -> np.ndarray:
    """T with Tᵀ gram T = I. Drops a column whose energy is lost in rounding."""
    n = len(gram)
    t, gt, count = np.zeros((n, n)), np.zeros((n, n)), 0
    for column in range(n):
        v, gv = at(t, count * n), at(gt, count * n)
        for i in range(n):
            v[i], gv[i] = i == column, gram[column, i]
        for j in range(count):
            dot, other, g_other = gt[j, column], at(t, j * n), at(gt, j * n)
            for i in range(n):
                v[i] -= dot * other[i]
                gv[i] -= dot * g_other[i]
        if gv[column] > 1e-14 * gram[column, column] > 0.0:
            scale = 1.0 / np.sqrt(gv[column])
            for i in range(n):
                v[i] *= scale
                gv[i] *= scale
            count += 1
    release(gt)
    return _as_columns(t, count)


@kernel
def _as_columns(rows: np.ndarray, count: int) -> np.ndarray:
    result = np.empty((rows.shape[1], count))
    for i in range(rows.shape[1]):
        for j in range(count):
            result[i, j] = rows[j, i]
    return result
