"""`frontal`'s factorisation for an assembled matrix: each entry is an element of two dofs."""

import numpy as np
from scipy.sparse import csr_array

from edgems.linalg import rows
from edgems.linalg.dissection import Plans
from edgems.linalg.frontal import Factor
from edgems.linalg.native import kernel


class SparseCholesky:
    """The factor of ``matrix[free][:, free]``, whose dofs lie at ``x``."""

    def __init__(self, matrix: csr_array, free: np.ndarray, x: np.ndarray, plans: Plans) -> None:
        place = np.where(free, np.cumsum(free) - 1, -1).astype(np.int32)
        pairs, values = _upper_entries(matrix.indptr, matrix.indices, matrix.data, place)

        def centres() -> np.ndarray:
            ends = x[free][pairs]
            spacing = np.abs(ends[:, 0] - ends[:, 1]).sum(axis=0)
            return ends.sum(axis=1) / np.where(spacing > 0, spacing, 1.0)

        self._factor = Factor(plans.get(pairs, np.zeros(free.sum(), dtype=bool), centres))
        self._factor.factorise(values)

    def solve(self, x: np.ndarray) -> np.ndarray:
        """A⁻¹x, for x of free dofs × columns."""
        order = self._factor.plan.order
        result = np.zeros(x.shape)
        rows.add(result, order, self._factor.solve(rows.take(np.ascontiguousarray(x), order)))
        return result


def sparse_plans() -> Plans:
    """A store of plans for `SparseCholesky`."""
    return Plans(leaf=100)


def renumbered(matrix: csr_array, chosen: np.ndarray, place: np.ndarray, size: int) -> csr_array:
    """The chosen rows, with dof i moved to place[i] and the columns sorted. −1 drops a column.

    SciPy's indexing and sorting took a fifth of the paper formulation's time.
    """
    arrays = matrix.indptr, matrix.indices, matrix.data
    return csr_array(_renumber(*arrays, chosen, place, size), shape=(size, size))


def differences(matrix: csr_array, x: np.ndarray) -> np.ndarray:
    """Σⱼ Aᵢⱼ (xⱼ − xᵢ), for x of dofs × columns."""
    return _differences(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(x))


@kernel
def _differences(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray
) -> np.ndarray:
    result = np.zeros(x.shape)
    for row in range(len(x)):
        for column in range(x.shape[1]):
            flow = 0.0
            for entry in range(indptr[row], indptr[row + 1]):
                flow += data[entry] * (x[indices[entry], column] - x[row, column])
            result[row, column] = flow
    return result


@kernel
def _renumber(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    chosen: np.ndarray,
    place: np.ndarray,
    size: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    source, starts, room = np.zeros(size, np.int32), np.zeros(size + 1, np.int32), 0
    for row in chosen:
        source[place[row]] = row + 1
        room += indptr[row + 1] - indptr[row]
    values, columns, count = np.empty(room), np.empty(room, np.int32), 0
    for new in range(size):
        if source[new]:
            for entry in range(indptr[source[new] - 1], indptr[source[new]]):
                column, i = place[indices[entry]], count
                if column >= 0:
                    while i > starts[new] and columns[i - 1] > column:
                        columns[i], values[i] = columns[i - 1], values[i - 1]
                        i -= 1
                    columns[i], values[i] = column, data[entry]
                    count += 1
        starts[new + 1] = count
    return values[:count], columns[:count], starts


@kernel
def _upper_entries(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    room = len(data) // 2 + len(place)
    pairs, values, count = np.empty((room, 2), np.int32), np.zeros((room, 2, 2)), 0
    for row in range(len(place)):
        for entry in range(indptr[row], indptr[row + 1]):
            if 0 <= place[row] <= place[indices[entry]]:
                pairs[count, 0], pairs[count, 1] = place[row], place[indices[entry]]
                values[count, 0, 1] = data[entry]
                values[count, 1, 0] = data[entry] if indices[entry] != row else 0.0
                count += 1
    return pairs[:count], values[:count]
