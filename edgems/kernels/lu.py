"""Multifrontal A = L U along a `dissection.Plan`, for real or complex matrices.

Written by hand for the reasons in `frontal`, whose fronts and sweeps it shares. Lᵀ is stored as U
is; a symmetric matrix keeps U alone, and one with no imaginary part stays real.

The plan fixes the pivots. One that a resonance has made too small is raised instead, as in Li and
Demmel's static pivoting, so the caller must refine its answer against the true operator.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from edgems.kernels import rounded, rows, sweeps
from edgems.kernels.dissection import FIRST, INDEX, LAST, LEFT, PANEL, PIVOTS, UPDATE, WIDTH, Plan
from edgems.kernels.fronts import ROWS, assemble, catch_up, finish
from edgems.kernels.native import at, kernel, release
from edgems.kernels.scalars import viewed_as
from edgems.kernels.vectors import assign, axpy

SMALL = 1e-7  # a pivot over its row of A, below which it is looked at
_MOST_GROWTH = 1e8  # balances the change of a pivot against the rounding that it lets in
_SOUND = 1e-2  # a pivot over its row, above which rounding the factors is harmless
_TINY = 1e-16
_SKEW = 1e-13


class Factor:
    """The factors of one matrix. They take bytes from ``allocate`` when they need more.

    If it is ``lean`` they are only scratch until `keep` is called.

    Attributes:
        scale: The size of each row of the matrix, in the plan's order.
        least: The least pivot, over that size.
    """

    def __init__(
        self, plan: Plan, allocate: Callable[[int], np.ndarray] | None = None, lean: bool = False
    ) -> None:
        self.plan, self._lean, self._room = plan, lean, np.empty(0, np.uint8)
        self._allocate = allocate or (lambda size: np.empty(size, np.uint8))

    def factorise(
        self,
        matrices: np.ndarray,
        schur: np.ndarray | None = None,
        scale: np.ndarray | None = None,
        floor: float = _TINY,
    ) -> None:
        """Eliminate in the sum of the element ``matrices``; the rest goes to the square ``schur``.

        No pivot is left below ``floor`` times its ``scale``.
        """
        p, dtype = self.plan, matrices.dtype
        kept, sizes = len(p.order) - p.eliminated, np.zeros(len(p.order))
        schur = np.empty((0, 0), dtype) if schur is None else schur
        assert matrices.shape == (*p.slots.shape, p.slots.shape[1]) and schur.shape == (kept, kept)
        structure = p.fronts, p.elements, p.slots, p.indices
        sides = 1 if _survey(*structure, matrices, sizes) else 2
        self.scale = sizes if scale is None else scale
        assert self.scale.shape == sizes.shape and schur.dtype == dtype
        self._panels = (np.empty if self._lean else self._take)((sides, p.size), dtype)
        self._pivots = np.empty((p.eliminated, 1), dtype)
        work = np.empty((sides, p.work), dtype)
        # `assemble` counts from one to the other in whole numbers.
        assert (work.ctypes.data - self._panels.ctypes.data) % dtype.itemsize == 0
        self.least = _factorise(
            *structure, p.in_parent, matrices, self._panels, work, schur, self._pivots,
            self.scale, floor,
        )  # fmt: skip

    def keep(self) -> None:
        """Store lean factors: in single precision, if they are real and no pivot is small."""
        panels, fronts = self._panels, self.plan.fronts
        if not self._lean or panels.base is not None:
            return
        if panels.dtype.kind == "c" or self.least < _SOUND:
            self._panels = self._take(panels.shape, panels.dtype)
            self._panels[:] = panels
        else:
            self._panels = self._take((len(panels), rounded.size(self.plan)), np.dtype(np.float32))
            rounded.store(fronts, panels, self._panels)

    def _take(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        if len(self._room) < (size := math.prod(shape) * dtype.itemsize):
            self._room = self._allocate(size)
        return self._room[:size].view(dtype).reshape(shape)

    def solve(self, x: np.ndarray) -> np.ndarray:
        """A⁻¹x, for dofs in the plan's order × columns. May overwrite x. No dof may be kept."""
        assert len(x) == self.plan.eliminated
        x = x.astype(np.result_type(x, self._pivots), copy=False)
        self._forward(x)
        self._backward(x)
        return x

    def condense(self, dofs: np.ndarray, loads: np.ndarray, x: np.ndarray, _: Any) -> None:
        """As `frontal.Factor.condense`, but it finds no energies."""
        interior = self.plan.eliminated
        rows.take_across(loads.T, dofs[:interior], x)
        x[interior:] = 0.0
        self._forward(x)
        loads[dofs[interior:]] += x[interior:]

    def expand(self, dofs: np.ndarray, solutions: np.ndarray, x: np.ndarray) -> None:
        """As `frontal.Factor.expand`."""
        interior = self.plan.eliminated
        rows.take_across(solutions.T, dofs[interior:], x[interior:])
        self._backward(x)
        rows.put_across(solutions.T, dofs[:interior], x)

    def _forward(self, x: np.ndarray) -> None:
        single = self._panels.dtype == np.float32
        self._sweep(rounded.forward if single else sweeps.forward, self._panels[-1], x)
        if single:
            x[: len(self._pivots)] /= self._pivots
        elif len(self._panels) == 1:
            viewed_as(x, self._pivots)[: len(self._pivots)] *= self._pivots

    def _backward(self, x: np.ndarray) -> None:
        single = self._panels.dtype == np.float32
        self._sweep(rounded.backward if single else sweeps.backward, self._panels[0], x)

    def _sweep(self, sweep: Callable[..., None], panels: np.ndarray, x: np.ndarray) -> None:
        x = viewed_as(x, self._pivots)
        # Two columns are too few for gemm, and `rounded` has none.
        if x.shape[1] == 1 or (x.shape[1] > 2 and panels.dtype != np.float32):
            return sweep(self.plan.fronts, self.plan.indices, panels, x)
        columns = np.ascontiguousarray(x.T)
        for column in columns:
            sweep(self.plan.fronts, self.plan.indices, panels, column.reshape(-1, 1))
        x[:] = columns.T


@kernel
def _size(z: complex) -> float:
    return abs(z.real) + abs(z.imag)


@kernel
def _survey(
    fronts: np.ndarray,
    elements: np.ndarray,
    slots: np.ndarray,
    indices: np.ndarray,
    matrices: np.ndarray,
    sizes: np.ndarray,
) -> bool:
    """Add up the sizes of the rows; return whether the matrices are symmetric."""
    k, symmetric = slots.shape[1], True
    for f in range(len(fronts)):
        index = at(indices, fronts[f, INDEX])
        for e in range(fronts[f, FIRST], fronts[f, LAST] if fronts[f, LEFT] < 0 else 0):
            slot, matrix = at(slots, e * k), at(matrices, elements[e] * k * k)
            count = k
            while count and slot[count - 1] < 0:
                count -= 1
            for a in range(count):
                row, size, skew = at(matrix, a * k), 0.0, 0.0
                for b in range(count):
                    size += _size(row[b])
                for b in range(a * symmetric):
                    skew += _size(row[b] - matrix[b * k + a])
                symmetric &= skew <= _SKEW * size
                sizes[index[slot[a]]] += size
    return symmetric


@kernel
def _raised(row: Any, column: Any, n: int, least: float) -> Any:
    """The pivot row[0], or what must take its place."""
    for j in range(1, n):
        least = max(least, max(_size(row[j]), _size(column[j])) / _MOST_GROWTH)
    if _size(row[0]) >= least and least > 0.0:
        return row[0]
    return 0 * row[0] + (least if least > 0.0 else 1.0)


@kernel
def _eliminate(
    upper: Any,
    lower: Any,
    both: bool,
    pivots: int,
    width: int,
    found: Any,
    scale: Any,
    floor: float,
) -> float:
    """Finish the rows of U, and of Lᵀ, which is mere scratch unless ``both`` are stored."""
    least = np.inf
    for start in range(0, pivots, ROWS):
        catch_up(lower, upper, start, pivots, width)
        if both:
            catch_up(upper, lower, start, pivots, width)
        end = min(start + ROWS, pivots)
        for p in range(start, end):
            row, column, n = at(upper, p * width + p), at(lower, p * width + p), width - p
            pivot, source = row[0], column if both else row
            if not _size(pivot) > max(SMALL, floor) * scale[p]:
                least = min(least, _size(pivot) / scale[p] if scale[p] > 0.0 else 0.0)
                pivot = _raised(row, source, n, floor * scale[p])
            elif _size(pivot) < least * scale[p]:
                least = _size(pivot) / scale[p]
            inverse = 1.0 / pivot
            assign(column, inverse, source, n)
            found[p], row[0], column[0] = pivot, inverse, 1.0
            for q in range(1, end - p):
                axpy(at(row, q * width + q), -column[q], at(row, q), n - q)
                if both:
                    axpy(at(column, q * width + q), -row[q], at(column, q), n - q)
    return least


@kernel
def _factorise(
    fronts: np.ndarray,
    elements: np.ndarray,
    slots: np.ndarray,
    indices: np.ndarray,
    in_parent: np.ndarray,
    matrices: np.ndarray,
    panels: np.ndarray,
    work: np.ndarray,
    schur: np.ndarray,
    found: np.ndarray,
    scale: np.ndarray,
    floor: float,
) -> float:
    both, least, largest = len(panels) == 2, np.inf, 0
    for f in range(len(fronts)):
        largest = max(largest, fronts[f, PIVOTS] * fronts[f, WIDTH])
    spare = np.empty(0 if both else largest, panels.dtype)
    scratch = np.empty(2 * fronts[:, WIDTH].max(), np.int64)
    for f in range(len(fronts)):
        for side in range(len(panels)):
            room, stack, which = panels[side], work[side], side if both else -1
            assemble(f, fronts, elements, slots, in_parent, matrices, which, room, stack, scratch)
        pivots, width = fronts[f, PIVOTS], fronts[f, WIDTH]
        if pivots == 0:
            continue
        upper, first = at(panels, fronts[f, PANEL]), indices[fronts[f, INDEX]]
        lower = at(upper, panels.shape[1]) if both else at(spare, 0)
        seen = _eliminate(
            upper, lower, both, pivots, width, at(found, first), at(scale, first), floor
        )
        least, update = min(least, seen), at(work, fronts[f, UPDATE])
        finish(lower, upper, pivots, width, update)
        if both:
            finish(upper, lower, pivots, width, at(update, work.shape[1]))
    n, above = len(schur), at(work, fronts[-1, UPDATE])
    below = at(above, both * work.shape[1])
    for first in range(0, n, 16):  # a few columns at a time, so that their lines stay in cache
        for a in range(first, n):
            for b in range(first, min(first + 16, a)):
                schur[a, b] = below[b * n + a]
    for a in range(n):
        assign(at(schur, a * n + a), 1.0, at(above, a * n + a), n - a)
    release(spare)
    return least
