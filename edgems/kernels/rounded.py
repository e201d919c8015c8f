"""Real factors from `lu`, with unit diagonals, in single precision and with no unused triangles.

They then take three eighths of the memory, whose first touch is a large part of the set-up. In
place of its diagonal each row has its sum, so that the backward sweep can work on differences, and
a level in the solution does not multiply the rounding.
"""

import numpy as np

from edgems.kernels.dissection import INDEX, PANEL, PIVOTS, WIDTH, Plan
from edgems.kernels.native import at, kernel, prefetch, release
from edgems.kernels.vectors import axpy, dot, total

_AHEAD = 2048  # numbers


def size(plan: Plan) -> int:
    pivots = plan.fronts[:, PIVOTS]
    return plan.size - int(pivots @ (pivots - 1)) // 2


@kernel
def store(fronts: np.ndarray, panels: np.ndarray, rows: np.ndarray) -> None:
    for side in range(len(panels)):
        row = at(rows, side * rows.shape[1])
        for f in range(len(fronts)):
            width, panel = fronts[f, WIDTH], at(panels, side * panels.shape[1] + fronts[f, PANEL])
            for p in range(fronts[f, PIVOTS]):
                source = at(panel, p * width + p)
                scale = source[0]
                for j in range(width - p):
                    row[j] = source[j] * scale
                row[0] = 1.0 + scale * total(at(source, 1), width - p - 1)
                row = at(row, width - p)


@kernel
def forward(fronts: np.ndarray, indices: np.ndarray, rows: np.ndarray, x: np.ndarray) -> None:
    scratch, row = np.empty(len(x)), at(rows, 0)
    t, values = at(scratch, 0), at(x, 0)
    for f in range(len(fronts)):
        width, index = fronts[f, WIDTH] * (fronts[f, PIVOTS] > 0), at(indices, fronts[f, INDEX])
        for j in range(width):
            t[j] = values[index[j]]
        for p in range(fronts[f, PIVOTS]):
            axpy(at(t, p + 1), -t[p], at(row, 1), width - p - 1)
            row = at(row, width - p)
        for j in range(width):
            values[index[j]] = t[j]
    release(scratch)


@kernel
def backward(fronts: np.ndarray, indices: np.ndarray, rows: np.ndarray, x: np.ndarray) -> None:
    scratch, row = np.empty(len(x)), at(rows, len(rows))
    t, values = at(scratch, 0), at(x, 0)
    for f in range(len(fronts) - 1, -1, -1):
        pivots, width, index = fronts[f, PIVOTS], fronts[f, WIDTH], at(indices, fronts[f, INDEX])
        level = values[index[pivots]] if pivots < width else 0.0
        for j in range(pivots, width * (pivots > 0)):
            t[j] = values[index[j]] - level
        for p in range(pivots - 1, -1, -1):
            row = at(row, p - width)
            for ahead in range(0, width - p, 16):
                prefetch(at(row, ahead - _AHEAD))
            t[p] = values[index[p]] - row[0] * level - dot(at(row, 1), at(t, p + 1), width - p - 1)
            values[index[p]] = t[p] + level
    release(scratch)
