"""Assembled matrices of real forms, for work that takes many products with them."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from edgems.exceptions import InputError
from edgems.kernels import edges, lanes, sparse
from edgems.operator import forms
from edgems.operator.elements import Elements
from edgems.operator.graph import edge_pattern
from edgems.operator.kind import check_positive
from edgems.operator.operator import Operator
from edgems.runtime.parallel import allreduce, together

_CURE = "check its signs, and solve any other form with MultiscaleProblem"
_STIFF = 1e4  # a contrast past which the rounding of a matrix strains a rigid inclusion too much


def local_matrix(form: fem.Form, size: int) -> csr_array:
    """The part of a matrix that this rank's cells give, on its ``size`` owned and ghost dofs.

    The form is a real one on a scalar space, whatever its scalar type.
    """
    matrix = fem.assemble_matrix(form)
    shape = len(matrix.indptr) - 1, matrix.index_map(1).size_local + matrix.index_map(1).num_ghosts
    # dolfinx leaves room for other ranks' cells, in further columns.
    starts = matrix.indptr.astype(np.int32 if len(matrix.data) < 2**31 else np.int64)
    local = csr_array((np.ascontiguousarray(matrix.data.real), matrix.indices, starts), shape=shape)
    return local if shape == (size, size) else local[:size, :size]


def summed_product(local: csr_array, operator: Operator, x: np.ndarray) -> np.ndarray:
    """A x, from each rank's ``local`` part of a real, scalar a. No diagonal is read. Collective."""
    halo, sums = operator.halo, operator.nullspace.sums
    # The row sums are known on the owned rows only, so they are added after the ranks' parts.
    product = halo.reduce(sparse.product(local, None, halo.gather(x)))
    return product if sums is None else product + sums[:, None] * x


def read(operator: Operator, form: ufl.Form, name: str) -> Elements:
    """The element matrices of another bilinear form on the operator's space. Collective."""
    forms.check_bilinear(form, name, operator.V)
    elements = operator.elements_of(form)
    elements.refresh(np.ones(elements.count, bool))
    return elements


class Positive:
    """A real, symmetric form with no negative direction, in the user's units. Collective.

    Attributes:
        sizes: The trace of each owned cell's matrix.
        everywhere: Whether none of those is zero.
    """

    def __init__(self, operator: Operator, form: ufl.Form, name: str) -> None:
        self._space, self.elements = operator.space, read(operator, form, name)
        self.sizes, comm = np.zeros(self.elements.count), operator.comm
        with together(comm):
            for cells, matrices in self.elements.chunks():
                self.sizes[cells] = np.einsum("caa->c", matrices).real
                check_positive(name, _CURE, matrices, self._space.locator(cells))
        ends = -self.sizes.min(initial=np.inf), self.sizes.max(initial=0.0)
        least, most = allreduce(comm, ends, MPI.MAX) * [-1, 1]
        if not most > 0:
            raise InputError(f"{name} is zero everywhere: fill in its coefficients")
        self.everywhere = bool(least > 0)
        # Each pair of components has a matrix and row sums of its own. A product then takes
        # differences within a component, so that moving a slender body as a whole costs no digits.
        self._blocks: dict[tuple[int, int], tuple[csr_array, np.ndarray | None]] = {}
        self._by_cells = operator.block_size > 1 and most > _STIFF * least

    def assemble(self) -> None:
        """Get ready for `times`, with the values that the form has now."""
        space, elements, b = self._space, self.elements, self._space.block_size
        if self._by_cells:
            return
        matrix, size = off_diagonal(elements, space.halo.size), space.halo.size
        sums = None if elements.sums is None else elements.row_sums_by_component(size).real
        for i, j in np.ndindex(b, b):
            block = matrix[i::b, j::b] if b > 1 else matrix
            if block.nnz or i == j or sums is not None:
                self._blocks[i, j] = block, None if sums is None else sums[i::b, j].copy()

    def times(self, x: np.ndarray) -> np.ndarray:
        """For real, owned dofs × columns."""
        halo, b = self._space.halo, self._space.block_size
        view = halo.gather(np.ascontiguousarray(x))
        if self._by_cells:
            return halo.reduce(np.ascontiguousarray(self.elements.product(view).real))
        if b == 1:
            return halo.reduce(sparse.product(*self._blocks[0, 0], view))
        parts, result = [view[j::b].copy() for j in range(b)], np.zeros(view.shape)
        for (i, j), block in self._blocks.items():
            result[i::b] += sparse.product(*block, parts[j])
        return halo.reduce(result)


def off_diagonal(elements: Elements, size: int, symmetric: bool = True) -> csr_array:
    """This rank's part of a real matrix. dolfinx's assembly takes twice as long."""
    starts, ends = edge_pattern(elements.dofmap, size)
    unused, *halves = np.zeros((2 if symmetric else 3, starts[-1]))
    every, k = np.ones(size, bool), elements.dofmap.shape[1]
    for cells, matrices in elements.chunks():
        nodes, zeros = elements.dofmap.take(cells, axis=0), np.zeros((len(cells), k * k // 2))
        for values, half in zip(halves, (matrices.real, matrices.real.mT), strict=False):
            parts = nodes, np.ascontiguousarray(half), zeros
            edges.add_to_edges(starts, ends, values, unused, every, *parts, lanes.size(1))
    starts = starts.astype(np.int32 if 2 * len(unused) < 2**31 else np.int64)
    lower = [csr_array((-x, ends[: len(x)], starts), shape=(size, size)) for x in halves]
    return lower[0] + lower[-1].T
