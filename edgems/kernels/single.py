"""A factor from `frontal`, kept in single precision with no unused triangles.

It then takes three eighths of the memory, and a sweep is bound by reading it. The arithmetic stays
in double precision, and UᵀU stays symmetric and positive.
"""

import numpy as np

from edgems.kernels.dissection import INDEX, PANEL, PIVOTS, WIDTH, Plan
from edgems.kernels.frontal import Factor
from edgems.kernels.native import at, kernel, release
from edgems.kernels.vectors import axpy, dot


class SingleFactor:
    """A copy of ``factor``, in ``storage`` of `size` double numbers."""

    def __init__(self, factor: Factor, storage: np.ndarray) -> None:
        self.plan, self._rows = factor.plan, storage.view(np.float32)
        self._scale = _round(self.plan.fronts, factor.panels, self._rows)

    @staticmethod
    def size(plan: Plan) -> int:
        pivots = plan.fronts[:, PIVOTS]
        return (plan.size - int(pivots @ (pivots - 1)) // 2 + 1) // 2

    def solve(self, x: np.ndarray) -> np.ndarray:
        """As `Factor.solve`."""
        assert len(x) == self.plan.eliminated
        _solve(self.plan.fronts, self.plan.indices, self._rows, self._scale, x)
        return x


@kernel
def _round(fronts: np.ndarray, panels: np.ndarray, rows: np.ndarray) -> float:
    """Store U over its last pivot, so that no unit of κ leaves the range; return 1 / that²."""
    end, scale = 0, 1.0
    for f in range(len(fronts)):
        if fronts[f, PIVOTS]:
            scale = panels[fronts[f, PANEL] + (fronts[f, PIVOTS] - 1) * (fronts[f, WIDTH] + 1)]
    for f in range(len(fronts)):
        width = fronts[f, WIDTH]
        for p in range(fronts[f, PIVOTS]):
            source, row = at(panels, fronts[f, PANEL] + p * width + p), at(rows, end)
            for j in range(width - p):
                row[j] = source[j] * scale
            row[0] = source[0] / scale
            end += width - p
    return scale * scale


@kernel
def _solve(
    fronts: np.ndarray, indices: np.ndarray, rows: np.ndarray, scale: float, x: np.ndarray
) -> None:
    scratch = np.empty(len(x))
    t, m = at(scratch, 0), x.shape[1]
    for column in range(m):
        values, end = at(x, column), 0
        for f in range(len(fronts)):
            width, index = fronts[f, WIDTH], at(indices, fronts[f, INDEX])
            for j in range(width):
                t[j] = values[index[j] * m]
            for p in range(fronts[f, PIVOTS]):
                t[p] *= rows[end]
                axpy(at(t, p + 1), -t[p], at(rows, end + 1), width - p - 1)
                end += width - p
            for j in range(width):
                values[index[j] * m] = t[j]
        for f in range(len(fronts) - 1, -1, -1):
            width, index = fronts[f, WIDTH], at(indices, fronts[f, INDEX])
            for j in range(width):
                t[j] = values[index[j] * m]
            for p in range(fronts[f, PIVOTS] - 1, -1, -1):
                end -= width - p
                rest = dot(at(rows, end + 1), at(t, p + 1), width - p - 1)
                t[p] = values[index[p] * m] = (t[p] - rest) * rows[end]
        for i in range(len(x)):
            values[i * m] *= scale
    release(scratch)
