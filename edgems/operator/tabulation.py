"""A compiled form's element matrices or vectors, for any cells.

dolfinx only assembles whole matrices, and three quarters of that time goes to the sparsity
pattern and the insertion. Nor does it let congruent cells share their quadrature. So FFCx's kernels
are called directly. A facet's part is added to its cell's.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from edgems.compat import integrals
from edgems.kernels import cellwise
from edgems.operator.congruence import is_affine, is_homogeneous
from edgems.operator.fine_space import FineSpace

_CHUNK = 2**19  # entries


class Packed(NamedTuple):
    """The values of a form's Functions and Constants at one moment."""

    by_integral: dict[Any, np.ndarray]  # as dolfinx's assemblers take them
    values: np.ndarray  # the same, one row a term
    constants: np.ndarray

    def equals(self, other: "Packed") -> bool:
        return all(map(np.array_equal, self[1:], other[1:]))


class Tabulator:
    """For a ``form`` of cell and exterior-facet integrals, with the values of the ``given`` one.

    Attributes:
        shareable: The number of integrals for which congruent cells can share their quadrature.
            All are over cells.
        affine: Whether those are affine in the form's Functions.
    """

    def __init__(self, given: ufl.Form, form: fem.Form, space: FineSpace) -> None:
        self.form, (self._count, k) = form, space.dofmap.shape
        self._shape = k, k if form.rank == 2 else 1
        self._geometry, self._nodes = space.V.mesh.geometry, space.cell_nodes
        self._integrals = list(integrals(form))
        self._addresses = np.array([i.address for i in self._integrals], dtype=np.int64)
        on_cells = sum(i.kind == fem.IntegralType.cell for i in self._integrals)
        self._list_terms(single=on_cells == len(self._integrals) == 1)
        self.shareable, self.affine = on_cells * is_homogeneous(given), is_affine(given)

    def _list_terms(self, single: bool) -> None:
        """Terms are (integral, entity) pairs; those of a cell form a linked list.

        A ``single`` integral over cells needs no lists, which on tetrahedra saves much memory.
        """
        entities = [i.entities for i in self._integrals]
        self._cells = np.concatenate([some[:, 0] for some in entities])
        self._head, self._next = cellwise.link(self._cells, len(self._nodes))
        if single:
            self._cells = entities[0][:, 0]
            self._next = self._kernels = self._facets = np.empty(0, np.int32)
        else:
            self._facets = np.concatenate([some[:, -1] for some in entities])
            numbers = np.arange(len(entities), dtype=np.int32)
            self._kernels = np.repeat(numbers, [len(some) for some in entities])

    def pack(self) -> Packed:
        """The current values."""
        packed = fem.pack_coefficients(self.form)
        blocks = [packed[i.kind, i.number] for i in self._integrals if len(i.entities)]
        if not blocks or not blocks[0].size:
            values = np.empty((len(self._cells), 0), self.form.dtype)
        else:
            values = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        return Packed(packed, values, np.array(fem.pack_constants(self.form), self.form.dtype))

    def differing(self, old: Packed, new: Packed) -> np.ndarray:
        """A mask of the owned cells in which some Function has other values."""
        cells = np.zeros(len(self._nodes), dtype=bool)
        cells[self._cells[cellwise.differing(old.values.view(float), new.values.view(float))]] = (
            True
        )
        return cells[: self._count]

    def tabulate(self, cells: np.ndarray, packed: Packed, shares: bool) -> np.ndarray:
        """Cells × rows × columns. Entries for cells past this rank's own are left zero."""
        cells = np.ascontiguousarray(cells, np.int32)  # any other type would be compiled apart
        result = np.zeros((len(cells), *self._shape), self.form.dtype)
        # As pairs of reals, in which a form is linear even where it conjugates a coefficient.
        cellwise.tabulate(
            cells, self._head[: self._count], self._next, self._kernels, self._facets,
            self._addresses, self.shareable * shares, self.affine and packed.values.shape[1] <= 16,
            packed.values.view(float), packed.constants.view(float), self._nodes, self._geometry.x,
            result.view(float),
        )  # fmt: skip
        return result

    def batches(self, cells: np.ndarray | None) -> list[np.ndarray]:
        """These cells or all the owned ones, a few thousand at a time."""
        cells = np.arange(self._count, dtype=np.int32) if cells is None else cells.astype(np.int32)
        step = int(np.clip(_CHUNK // self._shape[0] ** 2, 16, 16384))
        return [cells[start : start + step] for start in range(0, len(cells), step)]
