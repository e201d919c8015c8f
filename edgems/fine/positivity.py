"""Refusing element matrices that are not symmetric and positive."""

from collections.abc import Callable

import numpy as np

from edgems.exceptions import InputError
from edgems.linalg.native import at, kernel, release
from edgems.text import describe

_FAULTS = (
    "κ or another coefficient of a is NaN or infinite {where}: every value must be finite (and "
    "no cell may have zero volume)",
    "a is nonsymmetric {where}: convection terms and nonsymmetric tensors κ are not supported",
    "κ is zero {where}: it must be positive; leave impermeable cells out of the mesh, and let "
    "the measures of a cover every cell",
    "κ is negative, or a is indefinite, {where}: κ must be positive, and reaction and Robin "
    "coefficients at least zero (Helmholtz forms are not supported)",
)


def check(matrices: np.ndarray, locate: Callable[[int], np.ndarray]) -> None:
    """Refuse the first bad matrix, at the vertices that ``locate`` gives for it."""
    cell, fault = _first_fault(matrices)
    if cell >= 0:
        where = f"in the cell at {describe(locate(cell).mean(axis=0))}"
        raise InputError(_FAULTS[fault].format(where=where))


@kernel
def _first_fault(matrices: np.ndarray) -> tuple[int, int]:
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
