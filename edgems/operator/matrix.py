"""Assembled matrices of real forms, for work that takes many products with them."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from edgems.exceptions import InputError
from edgems.kernels import sparse
from edgems.operator import forms
from edgems.operator.elements import Elements
from edgems.operator.kind import first_fault, without_voids
from edgems.operator.operator import Operator
from edgems.runtime.parallel import allreduce

_STIFF = 1e4  # a contrast past which the rounding of a matrix strains a rigid inclusion too much


def local_matrix(form: fem.Form, size: int) -> csr_array:
    """The part of a matrix that this rank's cells give, on its ``size`` owned and ghost dofs.

    The form is a real one, whatever its scalar type.
    """
    matrix = fem.assemble_matrix(form)
    if matrix.block_size[0] > 1:
        return csr_array(matrix.to_scipy(ghosted=True).real)[:size, :size]
    shape = len(matrix.indptr) - 1, matrix.index_map(1).size_local + matrix.index_map(1).num_ghosts
    # dolfinx leaves room for other ranks' cells, in further columns.
    starts = matrix.indptr.astype(np.int32 if len(matrix.data) < 2**31 else np.int64)
    local = csr_array((np.ascontiguousarray(matrix.data.real), matrix.indices, starts), shape=shape)
    return local if shape == (size, size) else local[:size, :size]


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
        self.sizes, faults, comm = np.zeros(self.elements.count), [], operator.comm
        for cells, matrices in self.elements.chunks():
            self.sizes[cells] = np.einsum("caa->c", matrices).real
            fault, where = first_fault(without_voids(matrices), self._space.locator(cells))
            faults += [where] * (fault >= 0)
        if faults := [where for some in comm.allgather(faults[:1]) for where in some]:
            raise InputError(
                f"{name} is not real, finite, symmetric and positive {faults[0]}: check its signs, "
                "and solve any other form with MultiscaleProblem"
            )
        ends = -self.sizes.min(initial=np.inf), self.sizes.max(initial=0.0)
        least, most = allreduce(comm, ends, MPI.MAX) * [-1, 1]
        if not most > 0:
            raise InputError(f"{name} is zero everywhere: fill in its coefficients")
        self.everywhere, self._matrix = bool(least > 0), None
        self._by_cells = operator.block_size > 1 and most > _STIFF * least

    def assemble(self) -> None:
        """Get ready for `times`, with the values that the form has now."""
        space, elements = self._space, self.elements
        if not self._by_cells:
            self._matrix, self._sums = local_matrix(elements.form, space.halo.size), None
            if elements.sums is not None:
                dofs = np.arange(space.halo.size)[space.in_V][space.dofmap].ravel()
                self._sums = np.bincount(dofs, elements.sums.real.ravel(), space.halo.size) * 1.0

    def times(self, x: np.ndarray) -> np.ndarray:
        """For real, owned dofs × columns."""
        halo, in_V = self._space.halo, self._space.in_V
        view = halo.gather(np.ascontiguousarray(x))
        if self._matrix is None:
            return halo.reduce(np.ascontiguousarray(self.elements.product(view).real))
        if self._space.period.any():
            view = view[np.argsort(in_V)]
        return halo.reduce(sparse.product(self._matrix, self._sums, view)[in_V])
