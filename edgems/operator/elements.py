"""Element matrices of a compiled form, for any cells, and which of them have changed.

dolfinx only assembles whole matrices, and three quarters of that time goes to the sparsity
pattern and the insertion. So FFCx's kernels are called directly. A facet's matrix is added to
its cell's.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from edgems.compat import entries_of, integrals
from edgems.kernels import cellwise, rows
from edgems.kernels.scalars import narrowed, viewed_as
from edgems.operator.congruence import is_affine, is_homogeneous
from edgems.operator.fine_space import FineSpace
from edgems.operator.terms import with_switches

_CHUNK = 2**19  # entries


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
        sums: a(1, v) on each cell, for each of its v. None if that is zero by its structure.
        x: The coordinates of the dofs.
        plain: Whether the form is diffusion alone.
        shares_quadrature: Whether congruent cells may. If it is changed, `refresh` all cells.
        shareable: The number of integrals for which they can. All are over cells.
        factors: What each entry of a matrix is multiplied by, if anything; see `rescale`.
    """

    def __init__(
        self, a: ufl.Form, compile_: Callable[[ufl.Form], fem.Form], space: FineSpace
    ) -> None:
        switched, self._switches = with_switches(a)
        self.form = form = compile_(switched)
        self.x, self.dofmap, self.count = space.x, space.dofmap, len(space.dofmap)
        self.block_size = space.block_size
        self._geometry, self._nodes = space.V.mesh.geometry, space.cell_nodes
        self._integrals = list(integrals(form))
        self._addresses = np.array([i.address for i in self._integrals], dtype=np.int64)
        on_cells = sum(i.kind == fem.IntegralType.cell for i in self._integrals)
        self._list_terms(single=on_cells == len(self._integrals) == 1)
        self.packed = self.pack()
        self.factors: np.ndarray | None = None
        self.plain, reacts = self._switches is None, self._switches and self._switches.reacts
        self.sums = np.zeros(self.dofmap.shape, form.dtype) if reacts else None
        self.shares_quadrature, self.shareable = True, on_cells * is_homogeneous(a)
        self._linear = self.packed.values.shape[1] <= 16 and is_affine(a)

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
                sums = np.einsum("cab->ca", self._tabulate(cells, zeroth))
                if constants_differ:
                    stale[cells] |= (sums != self.sums[cells]).any(axis=1)
                whole = cells[-1] - cells[0] == len(cells) - 1  # a slice is far faster
                self.sums[slice(cells[0], cells[-1] + 1) if whole else cells] = sums

    def rescale(self, rows: np.ndarray, columns: np.ndarray) -> bool:
        """Multiply each component's rows and columns so. If that is new, `refresh` all cells."""
        k, before = self.dofmap.shape[1], 1.0 if self.factors is None else self.factors
        factors = np.outer(np.resize(rows, k), np.resize(columns, k))
        self.factors = None if (factors == 1).all() else factors
        return bool((factors != before).any())

    def _without(self, *names: str) -> Packed:
        if self._switches is None:
            return self.packed
        off = np.any([entries_of(self.form, getattr(self._switches, n)) for n in names], axis=0)
        return self.packed._replace(constants=np.where(off, 0.0, self.packed.constants))

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        """The matrices of ``cells``. Entries for cells past this rank's own are left zero."""
        return self._tabulate(cells, self.packed)

    def diffusion(self, cells: np.ndarray) -> np.ndarray:
        """The same for the second-order terms alone."""
        return narrowed(self._tabulate(cells, self._without("trial", "test")))

    def _tabulate(self, cells: np.ndarray, packed: Packed, scaled: bool = True) -> np.ndarray:
        k = self.dofmap.shape[1]
        result = np.zeros((len(cells), k, k), self.form.dtype)
        # As pairs of reals, in which a form is linear even where it conjugates a coefficient.
        cellwise.tabulate(
            cells, self._head[: self.count], self._next, self._kernels, self._facets,
            self._addresses, self.shareable * self.shares_quadrature, self._linear,
            packed.values.view(float), packed.constants.view(float), self._nodes, self._geometry.x,
            result.view(float),
        )  # fmt: skip
        if scaled and self.factors is not None:
            result *= self.factors
        return result

    def _batches(self, cells: np.ndarray | None) -> Iterator[np.ndarray]:
        cells = np.arange(self.count, dtype=np.int32) if cells is None else cells.astype(np.int32)
        step = int(np.clip(_CHUNK // self.dofmap.shape[1] ** 2, 16, 8192))
        return (cells[start : start + step] for start in range(0, len(cells), step))

    def chunks(
        self, diffusion: bool = False, cells: np.ndarray | None = None, scaled: bool = True
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(cells, matrices), a few thousand at a time; with ``diffusion``, of that part alone."""
        packed = self._without("trial", "test") if diffusion else self.packed
        for some in self._batches(cells):
            yield some, narrowed(self._tabulate(some, packed, scaled))

    def row_sums(self, size: int) -> np.ndarray | None:
        """This rank's part of `sums`, assembled on its ``size`` owned and ghost dofs."""
        if self.sums is None:
            return None
        assembled = np.zeros((size, 1), self.sums.dtype)
        rows.add(assembled, self.dofmap.ravel(), self.sums.reshape(-1, 1))
        return assembled[:, 0]

    def row_sums_by_component(self, size: int) -> np.ndarray:
        """The same, with a column for each component's constant. The form must have `sums`."""
        sums = self.row_sums(size)
        assert sums is not None
        return sums[:, None]

    def energies(
        self, values: np.ndarray, diffusion: bool = False, cells: np.ndarray | None = None
    ) -> np.ndarray:
        """`energy_chunks`, all at once."""
        chunks = self.energy_chunks(values, diffusion, cells)
        return np.concatenate([np.empty((0, values.shape[-1])), *chunks])

    def energy_chunks(
        self, values: np.ndarray, diffusion: bool = False, cells: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """a(uⱼ, uⱼ) by cell and j, for nodal values (dofs × j) or (cells × cell dofs × j).

        That is for a symmetric form, or for its ``diffusion``. Of a complex one it is
        |Re a| + |Im a|.
        """
        dofmap, paired = self.dofmap, values.dtype.kind == "c"
        if values.ndim == 3:
            dofmap = np.arange(dofmap.size, dtype=np.int32).reshape(dofmap.shape)
        u = np.ascontiguousarray(values).reshape(-1, values.shape[-1]).view(float)
        for some, matrices in self.chunks(diffusion, cells):
            dofs, parts = dofmap.take(some, axis=0), []
            for part in (np.real, np.imag)[: matrices.itemsize // 8]:
                squares = cellwise.quadratic_forms(np.ascontiguousarray(part(matrices)), dofs, u)
                if self.sums is not None and not diffusion:
                    squares += np.einsum("ck,ckj->cj", part(self.sums[some]), u[dofs] ** 2)
                parts.append(squares[:, ::2] + squares[:, 1::2] if paired else squares)
            yield parts[0] if len(parts) == 1 else np.abs(parts).sum(axis=0)

    def product(self, u: np.ndarray) -> np.ndarray:
        """This rank's part of A u, for its local dofs × columns, less a(1, v) u at each."""
        u = np.ascontiguousarray(u, self.form.dtype)
        result = np.zeros_like(u)
        for cells, matrices in self.chunks():
            views = viewed_as(u, matrices), viewed_as(result, matrices)
            cellwise.add_differences(matrices, self.dofmap.take(cells, axis=0), *views)
        return result
