"""Multifrontal A = L U along a `dissection.Plan`, for real or complex matrices.

Written by hand for the reasons in `frontal`, whose fronts and sweeps it shares. Lᵀ is stored as U
is; a symmetric matrix keeps U alone, and one with no imaginary part stays real.

The plan fixes the pivots. One that a resonance has made too small is raised instead, as in Li and
Demmel's static pivoting, so the caller must refine its answer against the true operator.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from edgems.kernels import rows, sweeps
from edgems.kernels.dissection import FIRST, INDEX, LAST, LEFT, PANEL, PIVOTS, UPDATE, WIDTH, Plan
from edgems.kernels.fronts import ROWS, Summands, assemble, catch_up, finish
from edgems.kernels.native import at, kernel, release, subroutine
from edgems.kernels.rounded import Rounded
from edgems.kernels.scalars import viewed_as
from edgems.kernels.vectors import assign, axpy
from edgems.runtime.memory import Room

SMALL = 1e-7  # a pivot over its row of A, below which it is looked at
# It balances the change of a pivot against the rounding that it lets in. A box and its halves may
# resonate at once, so growth compounds, and its square must stay well under 1 / ε.
_MOST_GROWTH = 1e7
_SOUND = 1e-2  # a pivot over its row, above which rounding the factors is harmless
_TINY = 1e-16
_SKEW = 1e-13


class LU:
    """A `linalg.factor.FrontalFactor`. It is ``single`` only if real, with no small pivot."""

    def __init__(self, plan: Plan, room: Room | None = None, single: bool = False) -> None:
        self.plan, self._room, self._single = plan, room or Room(), single
        self._panels = self._pivots = self.sizes = np.empty(0)
        self._rounded: Rounded | None = None
        self.least_pivot = np.inf

    def factorise(
        self, matrix: Summands, schur: np.ndarray | None = None, floor: float = _TINY
    ) -> None:
        p, matrices, dtype = self.plan, matrix.matrices, matrix.matrices.dtype
        kept, sizes = len(p.order) - p.eliminated, np.zeros(len(p.order))
        schur = np.empty((0, 0), dtype) if schur is None else schur
        assert matrices.shape == (*p.slots.shape, p.slots.shape[1]) and schur.shape == (kept, kept)
        structure = p.fronts, p.elements, p.slots, p.indices
        sides = 1 if _survey(*structure, matrices, sizes) else 2
        self.sizes = sizes if matrix.sizes is None else matrix.sizes
        assert self.sizes.shape == sizes.shape and schur.dtype == dtype
        self._panels = (Room() if self._single else self._room).array((sides, p.size), dtype)
        self._pivots, self._rounded = np.empty((p.eliminated, 1), dtype), None
        work = np.empty((sides, p.work), dtype)
        # `assemble` counts from one to the other in whole numbers.
        assert (work.ctypes.data - self._panels.ctypes.data) % dtype.itemsize == 0
        self.least_pivot = _factorise(
            *structure, p.in_parent, matrices, self._panels, work, schur, self._pivots,
            self.sizes, floor,
        )  # fmt: skip

    def keep(self) -> None:
        panels = self._panels
        if self._single and panels.dtype.kind != "c" and self.least_pivot >= _SOUND:
            self._rounded, self._panels = Rounded(self.plan, panels, self._room), np.empty(0)
        elif self._single:
            self._panels = self._room.array(panels.shape, panels.dtype)
            self._panels[:] = panels

    def solve(self, x: np.ndarray) -> np.ndarray:
        assert len(x) == self.plan.eliminated
        x = x.astype(np.result_type(x, self._pivots), copy=False)
        self.forward(x)
        self.backward(x)
        return x

    def condense(
        self, dofs: np.ndarray, loads: np.ndarray, x: np.ndarray, energies: np.ndarray
    ) -> None:
        interior = self.plan.eliminated
        rows.take_across(loads.T, dofs[:interior], x)
        x[interior:] = 0.0
        self.forward(x)
        loads[dofs[interior:]] += x[interior:]

    def expand(self, dofs: np.ndarray, solutions: np.ndarray, x: np.ndarray) -> None:
        interior = self.plan.eliminated
        rows.take_across(solutions.T, dofs[interior:], x[interior:])
        self.backward(x)
        rows.put_across(solutions.T, dofs[:interior], x)

    def forward(self, x: np.ndarray) -> None:
        x = viewed_as(x, self._pivots)
        if self._rounded:
            self._rounded.forward(x)
            return
        self._sweep(sweeps.forward, self._panels[-1], x)
        if len(self._panels) == 1:
            x[: len(self._pivots)] *= self._pivots

    def backward(self, x: np.ndarray) -> None:
        if self._rounded:
            self._rounded.backward(viewed_as(x, self._pivots))
        else:
            self._sweep(sweeps.backward, self._panels[0], viewed_as(x, self._pivots))

    def _sweep(self, sweep: Callable[..., None], panels: np.ndarray, x: np.ndarray) -> None:
        if x.shape[1] != 2:
            return sweep(self.plan.fronts, self.plan.indices, panels, x)
        columns = np.ascontiguousarray(x.T)  # two are too few for gemm
        for column in columns:
            sweep(self.plan.fronts, self.plan.indices, panels, column.reshape(-1, 1))
        x[:] = columns.T


@subroutine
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


@subroutine
def _raised(row: Any, column: Any, n: int, least: float) -> Any:
    """The pivot row[0], or what must take its place."""
    for j in range(1, n):
        least = max(least, max(_size(row[j]), _size(column[j])) / _MOST_GROWTH)
    if _size(row[0]) >= least and least > 0.0:
        return row[0]
    return 0 * row[0] + (least if least > 0.0 else 1.0)


@subroutine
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
