"""`frontal`'s factorisation for an assembled matrix: each entry is an element of two dofs."""

import numpy as np
from scipy.sparse import csr_array

from edgems.kernels import rows
from edgems.kernels.dissection import Plans
from edgems.kernels.frontal import Cholesky
from edgems.kernels.fronts import Summands
from edgems.kernels.native import at, kernel
from edgems.kernels.vectors import add_steps, assign


class SparseCholesky:
    """The factor of ``matrix[free][:, free]``, whose dofs lie at ``x``."""

    def __init__(self, matrix: csr_array, free: np.ndarray, x: np.ndarray, plans: Plans) -> None:
        place, entries = np.where(free, np.cumsum(free) - 1, -1).astype(np.int32), matrix.tocoo()
        i, j = place.take(entries.row), place.take(entries.col)
        upper = np.flatnonzero((i >= 0) & (i <= j))
        pairs, values = np.column_stack([i[upper], j[upper]]), np.zeros((len(upper), 2, 2))
        # Only upper triangles are read.
        values[np.arange(len(upper)), 0, 1 * (i != j)[upper]] = entries.data[upper]

        def centres() -> np.ndarray:
            ends = x[free][pairs]
            spacing = np.abs(ends[:, 0] - ends[:, 1]).sum(axis=0)
            return ends.sum(axis=1) / np.where(spacing > 0, spacing, 1.0)

        self._factor = Cholesky(plans.get(pairs, np.zeros(free.sum(), dtype=bool), centres))
        self._factor.factorise(Summands(values))

    def solve(self, x: np.ndarray) -> np.ndarray:
        """A⁻¹x, for x of free dofs × columns."""
        order = self._factor.plan.order
        result = np.zeros(x.shape)
        rows.add(result, order, self._factor.solve(rows.take(np.ascontiguousarray(x), order)))
        return result


def sparse_plans() -> Plans:
    """A store of plans for `SparseCholesky`."""
    return Plans(leaf=100)


def product(matrix: csr_array, sums: np.ndarray | None, x: np.ndarray) -> np.ndarray:
    """Σⱼ Aᵢⱼ (xⱼ − xᵢ) + sumsᵢ xᵢ, whose rounding does not grow with a constant in x."""
    assert matrix.shape == (len(x), len(x))
    x, sums = np.ascontiguousarray(x), np.zeros(len(x)) if sums is None else sums
    _differences(matrix.indptr, matrix.indices, matrix.data, sums, x, result := np.empty(x.shape))
    return result


@kernel
def _differences(
    starts: np.ndarray, ends: np.ndarray, data: np.ndarray, sums: np.ndarray, x: np.ndarray,
    result: np.ndarray,
) -> None:  # fmt: skip
    m = x.shape[1]
    for row in range(len(x)):
        first, count = starts[row], starts[row + 1] - starts[row]
        weights, others, own = at(data, first), at(ends, first), at(x, row * m)
        if m != 1:
            assign(at(result, row * m), sums[row], own, m)
            add_steps(at(result, row * m), weights, at(x, 0), others, count, own, m)
            continue
        flow = sums[row] * own[0]
        for entry in range(count):
            flow += weights[entry] * (at(x, others[entry])[0] - own[0])
        at(result, row)[0] = flow
