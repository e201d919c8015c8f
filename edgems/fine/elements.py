"""Element matrices of a compiled form, for any cells, and which of them have changed.

dolfinx only assembles whole matrices, and three quarters of that time goes to the sparsity
pattern and the insertion. So FFCx's kernels are called directly. A facet's matrix is added to
its cell's.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem

from edgems.fine.congruence import is_affine_and_homogeneous
from edgems.fine.integrals import integrals
from edgems.fine.terms import with_switches
from edgems.linalg.native import at, kernel, prefetch, release, tabulate_tensor
from edgems.linalg.vectors import assign, axpy, dot

_CHUNK = 8192
_LARGE = 2.0**200  # a coefficient beside which the rest of a form is lost, whatever the units
_MOST_CANCELLATION = 8.0  # in a shared matrix, as in C (1 − s) + s; past it the kernel is called


class Packed(NamedTuple):
    """The values of a form's Functions and Constants at one moment."""

    by_integral: dict[Any, np.ndarray]  # as dolfinx's assemblers take them
    values: np.ndarray  # the same, one row a term
    constants: np.ndarray

    def equals(self, other: "Packed") -> bool:
        return all(map(np.array_equal, self[1:], other[1:]))


class Elements:
    """The element matrices of a bilinear form on this rank's cells, as of the last `refresh`.

    Attributes:
        sums: a(1, v) on each cell, for each of its v. None if the form is diffusion alone.
    """

    def __init__(self, a: ufl.Form, compile_: Callable[[ufl.Form], fem.Form]) -> None:
        V = a.arguments()[0].ufl_function_space()
        switched, self._switches = with_switches(a)
        self.form = form = compile_(switched)
        self._geometry = V.mesh.geometry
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
        self.packed = self.pack()
        self.sums = self._switches and np.zeros(self.dofmap.shape)
        # How many integrals, cell integrals all, congruent cells may share.
        worthwhile = self.packed.values.shape[1] <= 16 and is_affine_and_homogeneous(a)
        self._sharing = worthwhile * sum(i.kind == fem.IntegralType.cell for i in self._integrals)

    def pack(self) -> Packed:
        """The current values."""
        packed = fem.pack_coefficients(self.form)
        blocks = [packed[i.kind, i.number] for i in self._integrals if len(i.entities)]
        if not blocks or not blocks[0].size:
            values = np.empty((len(self._cells), 0))
        else:
            values = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        return Packed(packed, values, np.array(fem.pack_constants(self.form)))

    def refresh(self, stale: np.ndarray) -> None:
        """Read the current values, and add the cells that they change to the mask ``stale``."""
        old, new = self.packed, self.pack()
        changed = np.zeros(len(self._nodes), dtype=bool)
        terms = np.flatnonzero(new.values != old.values) // max(1, new.values.shape[1])
        changed[self._cells[terms]] = True
        stale |= changed[: self.count]
        self.packed = new
        constants_differ = not np.array_equal(new.constants, old.constants)
        if constants_differ:  # a constant may act on a few cells only: their matrices tell which
            for cells in self._batches(np.flatnonzero(~stale)):
                stale[cells] = (self._tabulate(cells, old) != self.matrices(cells)).any(axis=(1, 2))
        if self.sums is not None:
            zeroth = self._without("slopes")
            for cells in self._batches(None if constants_differ else np.flatnonzero(stale)):
                sums = self._tabulate(cells, zeroth).sum(axis=2)
                stale[cells] |= (sums != self.sums[cells]).any(axis=1)
                self.sums[cells] = sums

    def _without(self, name: str) -> Packed:
        if self._switches is None:
            return self.packed
        switch = getattr(self._switches, name)._cpp_object
        on = [np.full(c.value.size, c is not switch) for c in self.form._cpp_object.constants]
        return self.packed._replace(constants=self.packed.constants * np.concatenate(on))

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        """The matrices of ``cells``. Entries for cells past this rank's own are left zero."""
        return self._tabulate(cells, self.packed)

    def _tabulate(self, cells: np.ndarray, packed: Packed) -> np.ndarray:
        k = self.dofmap.shape[1]
        result = np.zeros((len(cells), k, k))
        _tabulate(
            cells, self._head[: self.count], self._next, self._kernels, self._facets,
            self._addresses, self._sharing, packed.values, packed.constants,
            self._nodes, self._geometry.x, result,
        )  # fmt: skip
        return result

    def _batches(self, cells: np.ndarray | None) -> Iterator[np.ndarray]:
        cells = np.arange(self.count, dtype=np.int32) if cells is None else cells.astype(np.int32)
        return (cells[start : start + _CHUNK] for start in range(0, len(cells), _CHUNK))

    def chunks(
        self, diffusion: bool = False, cells: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(cells, matrices), a few thousand at a time; with ``diffusion``, of that part alone."""
        packed = self._without("values") if diffusion else self.packed
        return ((some, self._tabulate(some, packed)) for some in self._batches(cells))

    def energies(
        self, values: np.ndarray, diffusion: bool = False, cells: np.ndarray | None = None
    ) -> np.ndarray:
        """a(uⱼ, uⱼ) by cell and j, for nodal values (dofs × j) or (cells × cell dofs × j)."""
        parts, values = [np.empty((0, values.shape[-1]))], np.ascontiguousarray(values)
        for some, matrices in self.chunks(diffusion, cells):
            u = values[some] if values.ndim == 3 else values.take(self.dofmap[some], axis=0)
            parts.append(_quadratic_forms(matrices, u))
            if self.sums is not None and not diffusion:
                parts[-1] += np.einsum("ck,ckj,ckj->cj", self.sums[some], u, u)
        return np.concatenate(parts)

    def product(self, u: np.ndarray) -> np.ndarray:
        """This rank's part of A u, on its local dofs, less a(1, v) u at each."""
        result = np.zeros(len(u))
        for cells, matrices in self.chunks():
            _add_differences(matrices, self.dofmap[cells], u, result)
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
    norms, combined = np.zeros(width + 1), np.empty(size)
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
                    norms[j] = np.sqrt(dot(slope, slope, size))
            if kernels[term] == shared and _translates(here, at(corners, model * points), points):
                done = _combine(
                    at(slopes, 0), at(norms, 0), w, width, at(combined, 0), matrix, size
                )
            else:
                done = False
            if not done:
                tabulate_tensor(address, matrix, w, c, here, at(facets, term), permutation)
            term = following[term]
    release((corners, unpermuted, slopes, probe, norms, combined))


@kernel
def _combine(
    slopes: Any, norms: Any, w: Any, count: int, room: Any, matrix: Any, size: int
) -> bool:
    """Add the shared matrix for the coefficients w, unless its terms cancel."""
    assign(room, 1.0, slopes, size)
    gross = norms[0]
    for j in range(1, count + 1):
        axpy(room, w[j - 1], at(slopes, j * size), size)
        gross += abs(w[j - 1]) * norms[j]
    accurate = gross * gross <= _MOST_CANCELLATION**2 * dot(room, room, size)
    if accurate:
        axpy(matrix, 1.0, room, size)
    return accurate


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
def _quadratic_forms(matrices: np.ndarray, u: np.ndarray) -> np.ndarray:
    """uᵀ A u less Σ a(1, v) u². It is summed over differences, so a level in u costs no digits."""
    result, k = np.zeros((len(u), u.shape[2])), u.shape[1]
    for cell in range(len(u)):
        for j in range(u.shape[2]):
            total = 0.0
            for a in range(k):
                for b in range(a):
                    total -= matrices[cell, a, b] * (u[cell, a, j] - u[cell, b, j]) ** 2
            result[cell, j] = total
    return result


@kernel
def _add_differences(
    matrices: np.ndarray, dofmap: np.ndarray, u: np.ndarray, out: np.ndarray
) -> None:
    for cell in range(len(dofmap)):
        for a in range(dofmap.shape[1]):
            for b in range(a):
                i, j = dofmap[cell, a], dofmap[cell, b]
                flow = matrices[cell, a, b] * (u[j] - u[i])
                out[i] += flow
                out[j] -= flow
