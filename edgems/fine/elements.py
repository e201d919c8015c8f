"""Element matrices of a compiled form, for any cells, and which of them have changed.

dolfinx only assembles whole matrices, and three quarters of that time goes to the sparsity
pattern and the insertion. So FFCx's kernels are called directly. A facet's matrix is added to
its cell's.
"""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem

from edgems.fine.congruence import is_affine_and_homogeneous
from edgems.fine.integrals import integrals
from edgems.linalg.native import at, kernel, prefetch, release, tabulate_tensor

_CHUNK = 8192
_LARGE = 2.0**200  # a coefficient beside which the rest of a form is lost, whatever the units


class Elements:
    """The element matrices of a bilinear form on this rank's cells, as of the last `refresh`."""

    def __init__(self, a: ufl.Form, form: fem.Form) -> None:
        V = a.arguments()[0].ufl_function_space()
        self.form, self._geometry = form, V.mesh.geometry
        self.count = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
        self.dofmap = V.dofmap.list[: self.count]
        self._nodes = self._geometry.dofmaps[0]
        self._integrals = list(integrals(form))
        self._addresses = np.array([i.address for i in self._integrals], dtype=np.int64)
        # Terms are (integral, entity) pairs; those of a cell form a linked list.
        self._cells = np.concatenate([i.entities[:, 0] for i in self._integrals])
        self._facets = np.concatenate([i.entities[:, -1] for i in self._integrals])
        sizes = [len(i.entities) for i in self._integrals]
        self._kernels = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        self._head, self._next = _link(self._cells, len(self._nodes))
        self._values, self._constants = self._pack()
        # How many integrals, cell integrals all, congruent cells may share.
        worthwhile = self._values.shape[1] <= 16 and is_affine_and_homogeneous(a)
        self._sharing = worthwhile * sum(i.kind == fem.IntegralType.cell for i in self._integrals)

    def _pack(self) -> tuple[np.ndarray, np.ndarray]:
        packed = fem.pack_coefficients(self.form)
        blocks = [packed[i.kind, i.number] for i in self._integrals if len(i.entities)]
        if not blocks or not blocks[0].size:
            values = np.empty((len(self._cells), 0))
        else:
            values = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        return values, np.array(fem.pack_constants(self.form))

    def refresh(self) -> np.ndarray:
        """Read the current coefficients and constants; return a mask of the cells that changed."""
        values, constants = self._pack()
        changed = np.zeros(len(self._nodes), dtype=bool)
        changed[self._cells[np.flatnonzero(values != self._values) // max(1, values.shape[1])]] = 1
        if not np.array_equal(constants, self._constants):
            # A constant may act on a few cells only. Their matrices tell which.
            for cells, old in self.chunks():
                changed[cells] |= (old != self._tabulate(cells, values, constants)).any(axis=(1, 2))
        self._values, self._constants = values, constants
        return changed[: self.count]

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        """The matrices of ``cells``. Entries for cells past this rank's own are left zero."""
        return self._tabulate(cells, self._values, self._constants)

    def _tabulate(self, cells: np.ndarray, values: np.ndarray, constants: np.ndarray) -> np.ndarray:
        k = self.dofmap.shape[1]
        result = np.zeros((len(cells), k, k))
        _tabulate(
            cells, self._head[: self.count], self._next, self._kernels, self._facets,
            self._addresses, self._sharing, values, constants,
            self._nodes, self._geometry.x, result,
        )  # fmt: skip
        return result

    def chunks(self, cells: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(cells, matrices) over the given or all cells, a few thousand at a time."""
        cells = np.arange(self.count, dtype=np.int32) if cells is None else cells.astype(np.int32)
        for start in range(0, len(cells), _CHUNK):
            some = cells[start : start + _CHUNK]
            yield some, self.matrices(some)

    def energies(self, values: np.ndarray, centred: bool = False) -> np.ndarray:
        """Σⱼ a(uⱼ, uⱼ) on each cell, for nodal values (dofs × j) or (cells × cell dofs × j).

        ``centred`` takes each cell's mean off first.
        """
        result, values = np.empty(self.count), np.ascontiguousarray(values)
        for cells, matrices in self.chunks():
            u = values[cells] if values.ndim == 3 else values.take(self.dofmap[cells], axis=0)
            result[cells] = _quadratic_forms(matrices, u, centred)
        return result


@kernel
def _link(cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    head, following = np.empty(count, np.int32), np.empty(len(cells), np.int32)
    for cell in range(count):
        head[cell] = -1
    for term in range(len(cells) - 1, -1, -1):
        following[term] = head[cells[term]]
        head[cells[term]] = term
    return head, following


@kernel
def _tabulate(
    cells: np.ndarray,
    head: np.ndarray,
    following: np.ndarray,
    kernels: np.ndarray,
    facets: np.ndarray,
    addresses: np.ndarray,
    sharing: int,
    values: np.ndarray,
    constants: np.ndarray,
    nodes: np.ndarray,
    x: np.ndarray,
    result: np.ndarray,
) -> None:
    corners, unpermuted = np.empty((len(cells), nodes.shape[1], 3)), np.zeros(2, np.uint8)
    for i in range(len(cells)):  # a loop of its own, so that its cache misses overlap
        if cells[i] < len(head):
            term = head[cells[i]]
            prefetch(at(values, term * values.shape[1]))
            prefetch(at(following, term))
            prefetch(at(kernels, term))
            for node in range(nodes.shape[1]):
                for axis in range(3):
                    corners[i, node, axis] = x[nodes[cells[i], node], axis]
    size, width, points = result.shape[1] ** 2, values.shape[1], nodes.shape[1] * 3
    c, permutation = at(constants, 0), at(unpermuted, 0)
    # The matrix of cell `model` with no coefficients, then its slope in each.
    model, shared, slopes, probe = -1, -1, np.zeros((width + 1, size)), np.zeros(width + 1)
    for i in range(len(cells)):
        term = head[cells[i]] if cells[i] < len(head) else -1
        matrix, here = at(result, i * size), at(corners, i * points)
        while term >= 0:
            address, w = addresses[kernels[term]], at(values, term * width)
            if model < 0 and kernels[term] < sharing:
                model, shared = i, kernels[term]
                for j in range(width + 1):
                    slope = at(slopes, j * size)
                    probe[j] = _LARGE if j else 0.0
                    tabulate_tensor(
                        address, slope, at(probe, 1), c, here, at(facets, 0), permutation
                    )
                    probe[j] = 0.0
                    for entry in range(size if j else 0):
                        slope[entry] = (slope[entry] - slopes[0, entry]) / _LARGE
            if kernels[term] == shared and _translates(here, at(corners, model * points), points):
                for j in range(width + 1):
                    slope, weight = at(slopes, j * size), w[j - 1] if j else 1.0
                    for entry in range(size):
                        matrix[entry] += weight * slope[entry]
            else:
                tabulate_tensor(address, matrix, w, c, here, at(facets, term), permutation)
            term = following[term]
    release((corners, unpermuted, slopes, probe))


@kernel
def _translates(a: Any, b: Any, count: int) -> bool:
    """Whether two cells' edges agree as far as their coordinates' rounding can tell."""
    off = 0
    for axis in range(3):
        tolerance = 4e-16 * (abs(a[axis]) + abs(b[axis]) + abs(a[count - 3 + axis]))
        for i in range(3 + axis, count, 3):
            off += abs((a[i] - a[axis]) - (b[i] - b[axis])) > tolerance
    return off == 0


@kernel
def _quadratic_forms(matrices: np.ndarray, u: np.ndarray, centred: bool) -> np.ndarray:
    result, k = np.zeros(len(u)), u.shape[1]
    for cell in range(len(u)):
        for j in range(u.shape[2]):
            mean = 0.0
            if centred:
                for a in range(k):
                    mean += u[cell, a, j] / k
            for a in range(k):
                total = 0.0
                for b in range(k):
                    total += matrices[cell, a, b] * (u[cell, b, j] - mean)
                result[cell] += total * (u[cell, a, j] - mean)
    return result
