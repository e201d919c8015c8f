"""Real factors, Cholesky's or LU's, in single precision and with no unused triangles.

They then take three eighths of the memory, whose reading bounds a sweep. The arithmetic stays in
double precision. Each row is divided by its diagonal, so no unit of κ leaves the range. In place of
that diagonal it holds its sum, so that the backward sweep can work on differences, and a large
constant in the solution does not multiply the rounding.
"""

import numpy as np

from edgems.kernels.dissection import INDEX, PANEL, PIVOTS, WIDTH, Plan
from edgems.kernels.native import at, kernel, prefetch, release
from edgems.kernels.vectors import axpy, dot, total
from edgems.runtime.memory import Room

_AHEAD = 2048  # numbers


def size(plan: Plan) -> int:
    pivots = plan.fronts[:, PIVOTS]
    return plan.size - int(pivots @ (pivots - 1)) // 2


class Rounded:
    """A copy of the ``panels`` of U, and then of any Lᵀ. With ``roots``, U is Cholesky's."""

    def __init__(self, plan: Plan, panels: np.ndarray, room: Room, roots: bool = False) -> None:
        rows, inverses = (
            room.array((len(panels), size(plan)), np.float32),
            np.empty(plan.eliminated),
        )
        _store(plan.fronts, panels, rows, inverses)
        self._lower = plan.fronts, plan.indices, rows[-1], inverses**2 if roots else inverses
        self._upper = plan.fronts, plan.indices, rows[0]

    def forward(self, x: np.ndarray) -> np.ndarray:
        _forward(*self._lower, x)
        return x

    def backward(self, x: np.ndarray) -> np.ndarray:
        _backward(*self._upper, x)
        return x


@kernel
def _store(fronts: np.ndarray, panels: np.ndarray, rows: np.ndarray, inverses: np.ndarray) -> None:
    for side in range(len(panels) - 1, -1, -1):  # U last, as the inverses are on its diagonal
        row, count = at(rows, side * rows.shape[1]), 0
        for f in range(len(fronts)):
            width, panel = fronts[f, WIDTH], at(panels, side * panels.shape[1] + fronts[f, PANEL])
            for p in range(fronts[f, PIVOTS]):
                source = at(panel, p * width + p)
                inverses[count] = scale = source[0]
                for j in range(width - p):
                    row[j] = source[j] * scale
                row[0] = 1.0 + scale * total(at(source, 1), width - p - 1)
                row, count = at(row, width - p), count + 1


@kernel
def _forward(
    fronts: np.ndarray, indices: np.ndarray, rows: np.ndarray, inverses: np.ndarray, x: np.ndarray
) -> None:
    scratch, m = np.empty(len(x)), x.shape[1]
    for column in range(m):
        t, values, row = at(scratch, 0), at(x, column), at(rows, 0)
        for f in range(len(fronts)):
            width, index = fronts[f, WIDTH] * (fronts[f, PIVOTS] > 0), at(indices, fronts[f, INDEX])
            for j in range(width):
                t[j] = values[index[j] * m]
            for p in range(fronts[f, PIVOTS]):
                axpy(at(t, p + 1), -t[p], at(row, 1), width - p - 1)
                row, t[p] = at(row, width - p), t[p] * inverses[index[p]]
            for j in range(width):
                values[index[j] * m] = t[j]
    release(scratch)


@kernel
def _backward(fronts: np.ndarray, indices: np.ndarray, rows: np.ndarray, x: np.ndarray) -> None:
    scratch, m = np.empty(len(x)), x.shape[1]
    for column in range(m):
        t, values, row = at(scratch, 0), at(x, column), at(rows, len(rows))
        for f in range(len(fronts) - 1, -1, -1):
            pivots, width, index = (
                fronts[f, PIVOTS],
                fronts[f, WIDTH],
                at(indices, fronts[f, INDEX]),
            )
            offset = values[index[pivots] * m] if pivots < width else 0.0
            for j in range(pivots, width * (pivots > 0)):
                t[j] = values[index[j] * m] - offset
            for p in range(pivots - 1, -1, -1):
                row = at(row, p - width)
                for ahead in range(0, width - p, 16):
                    prefetch(at(row, ahead - _AHEAD))
                rest = dot(at(row, 1), at(t, p + 1), width - p - 1)
                t[p] = values[index[p] * m] - row[0] * offset - rest
                values[index[p] * m] = t[p] + offset
    release(scratch)
