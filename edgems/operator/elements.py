"""Element matrices of a bilinear form, their products, and which of them have changed."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from edgems.compat import entries_of
from edgems.kernels import cellwise, rows
from edgems.kernels.scalars import narrowed, viewed_as
from edgems.operator.fine_space import FineSpace
from edgems.operator.tabulation import Packed, Tabulator
from edgems.operator.terms import with_switches
from edgems.runtime import workers

_MOST_STORED = 4e8  # bytes


class Reading(NamedTuple):
    """A form's values as one `Elements.refresh` found them. Later ones leave it as it is."""

    packed: Packed
    # Any stored matrices: the whole ones, and last those of diffusion. Each ends with a zero one.
    stored: tuple[np.ndarray, ...] = ()


class Elements:
    """The element matrices of a bilinear form on this rank's cells, as of the last `refresh`.

    They are computed at each use, as storing them would double the memory of a solve. But a form
    that is not affine in its Functions, such as Newton's, has a dear quadrature, so its are stored.

    Attributes:
        sums: a(1, v) on each cell, for each of its v. None if that is zero by its structure.
        x: The coordinates of the dofs.
        plain: Whether the form is diffusion alone.
        has_mass: Whether it may have a term in u v.
        shares_quadrature: Whether congruent cells may. If it is changed, `refresh` all cells.
        shareable: Whether they can.
        factors: What each entry of a matrix is multiplied by, if anything; see `rescale`.
    """

    def __init__(
        self, a: ufl.Form, compile_: Callable[[ufl.Form], fem.Form], space: FineSpace
    ) -> None:
        switched, self._switches = with_switches(a)
        self.form = form = compile_(switched)
        self.x, self.dofmap, self.count = space.x, space.dofmap, len(space.dofmap)
        self.block_size = space.block_size
        self._tabulator = tabulator = Tabulator(a, form, space)
        self.reading = Reading(tabulator.pack())
        self.factors: np.ndarray | None = None
        self.plain, reacts = self._switches is None, self._switches and self._switches.reacts
        self.sums = np.zeros(self.dofmap.shape, form.dtype) if reacts else None
        self.has_mass = bool(reacts and self._switches and not self._switches.tests_slopes_only)
        self.shares_quadrature, self.shareable = True, tabulator.shareable > 0
        stores = 1 if self.plain else 2
        size = stores * self.dofmap.size * self.dofmap.shape[1] * np.dtype(form.dtype).itemsize
        self._stores = stores * (not tabulator.affine and size <= _MOST_STORED)

    @property
    def packed(self) -> Packed:
        return self.reading.packed

    def pack(self) -> Packed:
        """The current values."""
        return self._tabulator.pack()

    def refresh(self, stale: np.ndarray) -> None:
        """Read the current values, and add the cells that they change to the mask ``stale``."""
        old, new = self.reading, self.pack()
        if not stale.all():
            stale |= self._tabulator.differing(old.packed, new)
        # A constant may act on a few cells only. Their matrices tell which.
        unsure = not (stale.all() or np.array_equal(new.constants, old.packed.constants))
        cells, stored = None if unsure or stale.all() else np.flatnonzero(stale), old.stored
        if cells is None:
            shape = self.count + 1, *[self.dofmap.shape[1]] * 2
            stored = tuple(np.zeros(shape, self.form.dtype) for _ in range(self._stores))
        elif len(cells):
            stored = tuple(map(np.copy, stored))
        self.reading = Reading(new, stored)

        def read(some: np.ndarray) -> None:
            place = slice(some[0], some[-1] + 1) if cells is None else some  # a slice is far faster
            zeroth = None if self.sums is None else self._tabulate(some, self._without("slopes"))
            if stored:
                self._store(some, place, zeroth)
            if unsure:
                same = self.matrices(some, reading=old) == self.matrices(some)
                stale[place] |= ~same.all(axis=(1, 2))
            if self.sums is not None and zeroth is not None:
                k = zeroth.shape[2]  # NumPy is slow on a stack of small matrices
                sums = (self._scaled(zeroth).reshape(-1, k) @ np.ones(k)).reshape(-1, k)
                if unsure:
                    stale[place] |= (sums != self.sums[place]).any(axis=1)
                self.sums[place] = sums

        if stored or unsure or self.sums is not None:
            workers.mapped(read, self._tabulator.batches(cells))

    def _store(
        self, cells: np.ndarray, place: slice | np.ndarray, zeroth: np.ndarray | None
    ) -> None:
        stored, diffusion = (
            self.reading.stored,
            self._tabulate(cells, self._without("trial", "test")),
        )
        stored[-1][place] = diffusion
        if self._switches and self._switches.tests_slopes_only and zeroth is not None:
            stored[0][place] = np.add(diffusion, zeroth, out=diffusion)
        elif self._switches:
            stored[0][place] = self._tabulate(cells, self.packed)

    def rescale(self, rows: np.ndarray, columns: np.ndarray) -> bool:
        """Multiply each component's rows and columns so. If that is new, `refresh` all cells."""
        k, before = self.dofmap.shape[1], 1.0 if self.factors is None else self.factors
        factors = np.outer(np.resize(rows, k), np.resize(columns, k))
        self.factors = None if (factors == 1).all() else factors
        return bool((factors != before).any())

    def _without(self, *names: str, reading: Reading | None = None) -> Packed:
        packed = (reading or self.reading).packed
        if self._switches is None or not names:
            return packed
        off = np.any([entries_of(self.form, getattr(self._switches, n)) for n in names], axis=0)
        return packed._replace(constants=np.where(off, 0.0, packed.constants))

    def _tabulate(self, cells: np.ndarray, packed: Packed) -> np.ndarray:
        return self._tabulator.tabulate(cells, packed, self.shares_quadrature)

    def _scaled(self, matrices: np.ndarray) -> np.ndarray:
        if self.factors is not None:
            matrices *= self.factors
        return matrices

    def matrices(
        self, cells: np.ndarray, diffusion: bool = False, scaled: bool = True,
        reading: Reading | None = None,
    ) -> np.ndarray:  # fmt: skip
        """The matrices of ``cells``, perhaps of their ``diffusion`` alone or of an older reading.

        Entries for cells past this rank's own are left zero.
        """
        if stored := (reading or self.reading).stored:
            found = stored[-1 if diffusion else 0].take(cells, axis=0, mode="clip")
        else:
            off = ("trial", "test") if diffusion else ()
            found = self._tabulate(cells, self._without(*off, reading=reading))
        return self._scaled(found) if scaled else found

    def each[T](
        self, work: Callable[[np.ndarray], T], cells: np.ndarray | None = None
    ) -> Iterator[T]:
        """``work`` on these cells or all, a few thousand at a time, and perhaps in threads."""
        return workers.streamed(work, self._tabulator.batches(cells))

    def chunks(
        self, diffusion: bool = False, cells: np.ndarray | None = None, scaled: bool = True
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(cells, `matrices`), a few thousand at a time. They are real if they can be."""
        return self.each(
            lambda some: (some, narrowed(self.matrices(some, diffusion, scaled))), cells
        )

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

        def energies(some: np.ndarray) -> np.ndarray:
            matrices = narrowed(self.matrices(some, diffusion))
            dofs, parts = dofmap.take(some, axis=0), []
            for part in (np.real, np.imag)[: matrices.itemsize // 8]:
                squares = cellwise.quadratic_forms(np.ascontiguousarray(part(matrices)), dofs, u)
                if self.sums is not None and not diffusion:
                    squares += np.einsum("ck,ckj->cj", part(self.sums[some]), u[dofs] ** 2)
                parts.append(squares[:, ::2] + squares[:, 1::2] if paired else squares)
            return parts[0] if len(parts) == 1 else np.abs(parts).sum(axis=0)

        return self.each(energies, cells)

    def product(self, u: np.ndarray) -> np.ndarray:
        """This rank's part of A u, for its local dofs × columns, less a(1, v) u at each."""
        u = np.ascontiguousarray(u, self.form.dtype)
        result = np.zeros_like(u)
        for cells, matrices in self.chunks():
            views = viewed_as(u, matrices), viewed_as(result, matrices)
            cellwise.add_differences(matrices, self.dofmap.take(cells, axis=0), *views)
        return result
