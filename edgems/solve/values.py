"""The error of a solution's values, which no energy shows where κ is low.

Each value is judged against the range of its field, or against `OWN` times its own size if that
is less. So a huge value in tight rock hides no error elsewhere.
"""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from edgems.kernels import cellwise
from edgems.linalg.krylov import Correction, ratio
from edgems.operator import Operator
from edgems.runtime.parallel import allreduce
from edgems.solve.block import Block

OWN = 100.0
VISIBLE = 0.5  # the most of a value's error that one correction is taken to show
_LAST_DIGITS = 16 * np.finfo(float).eps
_NOISE = 1e-13  # of a field's largest value: what rounding there may leave anywhere else


class Gauge:
    """Measures errors in the values of solutions w + ``offset``, by field and column. Collective.

    Args:
        contrast: That of the operator. A value can be below the range by this factor and still
            carry the same flow. One that is smaller still has merely decayed, and is taken to be
            that large.
        rtol: An error of a few last digits is reported as this.
    """

    def __init__(
        self, operator: Operator, offset: np.ndarray, contrast: float, rtol: float
    ) -> None:
        self._operator, self._fields = operator, operator.scaling.fields
        self._least, self.rtol = 1 / (OWN * contrast), rtol
        self._offset = offset if operator.comm.allreduce(offset.any(), op=MPI.LOR) else None

    def of(self, errors: np.ndarray, w: np.ndarray, dofs: np.ndarray | slice) -> np.ndarray:
        """For the magnitudes of the ``errors`` on some ``dofs``, and w on all of them."""
        sizes = [self._closed(np.abs(x))[dofs] for x in self._with_offset(w, slice(None))]
        return self._measure(errors, sizes, self._ranges(w, slice(None)))

    def quickly(
        self, errors: np.ndarray, w: np.ndarray, dofs: np.ndarray, fine: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """As `of`, for w on the ``dofs`` alone. Below ``rtol`` the result may be too high.

        ``fine`` gives w on all dofs, which is dear, so it is called only if that could decide.
        """
        sizes = [np.abs(x) for x in self._with_offset(w, dofs)]
        most = self._measure(errors, sizes, self._ranges(w, dofs))
        return most if most.max() <= self.rtol else self.of(errors, fine(), dofs)

    def over_range(self, errors: np.ndarray, w: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        """The largest errors over the range of w on the ``dofs``, or over its last digits."""
        widths, largest = self._ranges(w, dofs)
        return ratio(self._largest(errors), np.maximum(widths, _LAST_DIGITS / self.rtol * largest))

    def beyond_noise(self, errors: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The ``errors``, less those that the rounding of each field's largest value explains."""
        noise = self._fields.at_dofs(_NOISE * self._ranges(w, slice(None))[1], len(errors))
        return np.where(errors > noise, errors, 0.0)

    def _with_offset(self, w: np.ndarray, dofs: np.ndarray | slice) -> list[np.ndarray]:
        """A value's own size is the less of its distances from the offset and from zero."""
        return [w] if self._offset is None else [w, w + self._offset[dofs]]

    def _measure(
        self, errors: np.ndarray, sizes: list[np.ndarray], ranges: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        widths = (
            self._fields.at_dofs(ranges[0], len(errors)) if self._fields.number > 1 else ranges[0]
        )
        scales = np.clip(OWN * np.minimum(sizes[0], sizes[-1]), self._least * widths, widths)
        np.maximum(scales, _LAST_DIGITS / self.rtol * sizes[-1], out=scales)
        # Beside a solution of zero, the error is the whole solution.
        return self._largest(ratio(errors, np.where(scales > 0, scales, errors)))

    def _largest(self, values: np.ndarray) -> np.ndarray:
        """From dofs × columns, none negative, to fields × columns."""
        size = self._operator.block_size
        by_component = values.reshape(-1, size, values.shape[1]).max(axis=0, initial=0.0)
        return self._by_field(allreduce(self._operator.comm, by_component, MPI.MAX))

    def _by_field(self, by_component: np.ndarray) -> np.ndarray:
        return (self._fields.members[..., None] * by_component[:, None]).max(axis=0)

    def _ranges(self, w: np.ndarray, dofs: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Each field's widest range in any component, and its largest value."""
        u, size = self._with_offset(w, dofs)[-1], self._operator.block_size
        parts = [x.reshape(-1, size, u.shape[1]) for x in (u.real, u.imag)[: u.itemsize // 8]]
        own = [[-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)] for x in parts]
        ends = allreduce(self._operator.comm, own, MPI.MAX)
        widths, largest = ends.sum(axis=1).max(axis=0), ends.max(axis=(0, 1))
        return self._by_field(widths.clip(0)), self._by_field(largest.clip(0))

    def _closed(self, sizes: np.ndarray) -> np.ndarray:
        """At each dof, the largest size in the cell around it in which that is least.

        A solution that only passes through zero is then not small there, and one that is small
        in a channel stays so, though the channel be one cell wide.
        """
        halo, dofmap = self._operator.halo, self._operator.space.dofmap
        view, closed = halo.gather(sizes), np.full((sizes.shape[1], halo.size), np.inf)
        for field in range(self._fields.number):
            mine = self._fields.of_component == field
            dofs = dofmap if mine.all() else dofmap[:, np.resize(mine, dofmap.shape[1])].copy()
            for column, out in zip(view.T, closed, strict=True):
                cellwise.close(dofs, np.ascontiguousarray(column), out)
        return halo.reduce(closed.T, MPI.MIN, by_column=True)


class Watch:
    """Judges the values of an iteration's solutions u by its next correction. Collective.

    That is close to the error at each row, but for the share of it that is not ``visible``.
    """

    def __init__(self, gauge: Gauge, block: Block, u: np.ndarray, visible: np.ndarray) -> None:
        self._gauge, self._block, self._u, self._visible = gauge, block, u, visible

    def _errors(self, last: Correction) -> np.ndarray:
        errors = np.abs(last.finish())
        if last.shifts is not None:
            np.maximum(errors, np.abs(last.shifts), out=errors)
        return np.divide(errors, np.minimum(self._visible, VISIBLE), out=errors)

    def estimate(self, last: Correction, beyond_noise: bool = False) -> np.ndarray:
        """By column."""
        errors, fine = self._errors(last), partial(self._block.expand, self._u)
        errors = self._gauge.beyond_noise(errors, fine()) if beyond_noise else errors
        return self._gauge.quickly(errors, self._u, self._block.dofs, fine).max(axis=0)

    def over_range(self, last: Correction) -> np.ndarray:
        """A cheap figure, by column, that is hardly ever above the `estimate`."""
        return self._gauge.over_range(self._errors(last), self._u, self._block.dofs).max(axis=0)

    def unsettled(self, last: Correction) -> np.ndarray:
        """A mask of the columns that miss the tolerance, or nearly do."""
        allowed = 0.9 * self._gauge.rtol
        far = self.over_range(last) > allowed
        return far if far.all() else self.estimate(last) > allowed
