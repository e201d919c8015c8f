"""Making a neighbourhood's dependent functions independent.

Both steps go in the functions' own order and drop as they go, which LAPACK's QR and Cholesky
do not. The order keeps the first functions recognisable, and no pivoting can tip on rounding.
"""

import numpy as np

from edgems.kernels.native import at, kernel, release
from edgems.kernels.vectors import assign, axpy, vdot


@kernel
def independent_columns(functions: np.ndarray, tolerance: float) -> np.ndarray:
    """Gram–Schmidt on nodal values, twice over. Drops a column with nothing new in it."""
    n = len(functions)
    q, count = np.empty((min(n, functions.shape[1]) + 1, n), functions.dtype), 0
    for column in range(functions.shape[1]):
        if count == n:
            break
        v, top = at(q, count * n), 1e-300
        for i in range(n):  # a user's function may be so large that its square overflows
            top = max(top, abs(functions[i, column]))
        for i in range(n):
            v[i] = functions[i, column] * (1.0 / top)
        after = before = vdot(v, v, n).real
        for _ in range(2):
            for j in range(count):
                axpy(v, -vdot(at(q, j * n), v, n), at(q, j * n), n)
            after = vdot(v, v, n).real
            if after > 1e-6 * before:  # too little cancelled for rounding to matter
                break
        if after > tolerance**2 * before:
            assign(v, 1.0 / np.sqrt(after), v, n)
            count += 1
    return q[:count].T.copy()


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
            axpy(v, -gt[j, column], at(t, j * n), n)
            axpy(gv, -gt[j, column], at(gt, j * n), n)
        if gv[column] > 1e-14 * gram[column, column] > 0.0:
            scale = 1.0 / np.sqrt(gv[column])
            assign(v, scale, v, n)
            assign(gv, scale, gv, n)
            count += 1
    release(gt)
    return t[:count].T.copy()
