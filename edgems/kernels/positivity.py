"""Finding an element matrix that is not symmetric and positive."""

import numpy as np

from edgems.kernels.native import at, kernel, release


@kernel
def first_void(matrices: np.ndarray) -> tuple[int, bool]:
    """The first row that is all zero or not finite, or −1, and whether it is finite."""
    for cell in range(len(matrices)):
        row, size = at(matrices, cell * matrices.shape[1]), 0.0
        for entry in range(matrices.shape[1]):
            size += abs(row[entry])
        if not 0.0 < size < np.inf:
            return cell, size == 0.0
    return -1, True


@kernel
def first_fault(matrices: np.ndarray) -> tuple[int, int]:
    count, k = matrices.shape[0], matrices.shape[1]
    # Cells run along the last axis, so that each step of their eliminations is one vector loop.
    lanes = 64
    work, sums = np.empty((k * k, lanes)), np.empty((5, lanes))
    size, skew, total, least, ratio = (
        at(sums, 0), at(sums, lanes), at(sums, 2 * lanes), at(sums, 3 * lanes), at(sums, 4 * lanes)
    )  # fmt: skip
    for start in range(0, count, lanes):
        n = min(lanes, count - start)
        for c in range(n):
            size[c] = skew[c] = total[c] = 0.0
            least[c] = np.inf
            source = at(matrices, (start + c) * k * k)
            for entry in range(k * k):
                at(work, entry * lanes)[c] = source[entry]
        for a in range(k):
            for b in range(k):
                upper, lower = at(work, (a * k + b) * lanes), at(work, (b * k + a) * lanes)
                for c in range(n):
                    size[c] += abs(upper[c])
                    skew[c] += abs(upper[c] - lower[c])
                    total[c] += upper[c]
        for p in range(k):
            pivot = at(work, (p * k + p) * lanes)
            for c in range(n):
                pivot[c] += 1e-12 * size[c]  # the constant's zero eigenvalue must pass
                least[c] = pivot[c] if pivot[c] < least[c] else least[c]
            for a in range(p + 1, k):
                head = at(work, (p * k + a) * lanes)
                for c in range(n):
                    ratio[c] = head[c] / pivot[c]
                for b in range(a, k):
                    row, above = at(work, (a * k + b) * lanes), at(work, (p * k + b) * lanes)
                    for c in range(n):
                        row[c] -= ratio[c] * above[c]
        for c in range(n):
            if not size[c] < np.inf:
                return start + c, 0
            if skew[c] > 1e-11 * size[c]:
                return start + c, 1
            if size[c] == 0.0:
                return start + c, 2
            if not least[c] > 0.0 or total[c] < -2e-14 * size[c]:
                return start + c, 3
    release((work, sums))
    return -1, 0
