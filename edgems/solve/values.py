"""The error of a solution's values, which no energy shows where κ is low.

Each value is judged against the range of its field, or against 100 times its own size if that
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
from edgems.solve.block import LAST_DIGITS, LoadBlock

_OWN_SIZES = 100.0  # a value's scale, in units of its own size
VISIBLE = 0.5  # the most of a value's error that one correction is taken to show
_SPREAD = 1e-13  # of a field's largest value: what rounding there may leave anywhere else


class Gauge:
    """Measures errors in the values of solutions w + ``offset``, by field and column. Collective.

    Errors are magnitudes, as ``dofs`` × columns. Those are some of the owned dofs, or None for all.

    Args:
        contrast: That of the operator. A value can lie below the range by this factor and still
            carry the same flow. One that is far smaller has merely decayed, and is not followed.
        rtol: The tolerance. An error of a few last digits always meets it.
    """

    def __init__(
        self,
        operator: Operator,
        offset: np.ndarray,
        contrast: float,
        rtol: float,
        dofs: np.ndarray | None = None,
    ) -> None:
        self._operator, self._fields, self.rtol = operator, operator.scaling.fields, rtol
        self._least, size = 1 / (_OWN_SIZES * contrast), operator.block_size
        self._offset = offset if operator.comm.allreduce(offset.any(), op=MPI.LOR) else None
        self._nodes = [slice(component, None, size) for component in range(size)]
        self._dofs = slice(None) if dofs is None or len(dofs) == operator.halo.owned else dofs
        self._rows: list[np.ndarray] | list[slice] = self._nodes  # of each component
        if size > 1 and dofs is not None:
            self._rows = [np.flatnonzero(dofs % size == component) for component in range(size)]

    def of(self, errors: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The largest error over its value's scale, given w on all the owned dofs."""
        values = self._with_offset(w, slice(None))
        sizes = [self._own_sizes(np.abs(x))[self._dofs] for x in values]
        return self._measure(errors, sizes, self._ranges(values[-1], self._nodes)[0])

    def quickly(
        self, errors: np.ndarray, w: np.ndarray, whole: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """As `of`, for w on the errors' dofs alone. Below `rtol` the result may be too high.

        ``whole`` gives w on all dofs, which is dear, so it is called only if that could decide.
        """
        values = self._with_offset(w, self._dofs)
        widths = self._ranges(values[-1], self._rows)[0]
        most = self._measure(errors, [*map(np.abs, values)], widths)
        return most if most.max() <= self.rtol else self.of(errors, whole())

    def over_range(self, errors: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The largest errors over the range of w on their dofs, or over its last digits."""
        widths, largest = self._ranges(self._with_offset(w, self._dofs)[-1], self._rows)
        return ratio(self._largest(errors), np.maximum(widths, LAST_DIGITS / self.rtol * largest))

    def beyond_noise(self, errors: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The ``errors``, less those that the rounding of each field's largest value explains."""
        largest = self._ranges(self._with_offset(w, slice(None))[-1], self._nodes)[1]
        return np.where(errors > self._spread(_SPREAD * largest), errors, 0.0)

    def _with_offset(self, w: np.ndarray, dofs: np.ndarray | slice) -> list[np.ndarray]:
        """A value's own size is the less of its distances from the offset and from zero."""
        return [w] if self._offset is None else [w, w + self._offset[dofs]]

    def _measure(
        self, errors: np.ndarray, sizes: list[np.ndarray], widths: np.ndarray
    ) -> np.ndarray:
        widths = self._spread(widths)
        scales = np.clip(_OWN_SIZES * np.minimum(sizes[0], sizes[-1]), self._least * widths, widths)
        np.maximum(scales, LAST_DIGITS / self.rtol * sizes[-1], out=scales)
        # Beside a solution of zero, the error is the whole solution.
        return self._largest(ratio(errors, np.where(scales > 0, scales, errors)))

    def _spread(self, by_field: np.ndarray) -> np.ndarray:
        if self._fields.number == 1:
            return by_field
        return self._fields.at_dofs(by_field, self._operator.halo.owned)[self._dofs]

    def _by_field(self, by_component: np.ndarray) -> np.ndarray:
        return (self._fields.members[..., None] * by_component[:, None]).max(axis=0)

    def _largest(self, errors: np.ndarray) -> np.ndarray:
        own = [errors[rows].max(axis=0, initial=0.0) for rows in self._rows]
        return self._by_field(allreduce(self._operator.comm, own, MPI.MAX))

    def _ranges(
        self, u: np.ndarray, components: list[np.ndarray] | list[slice]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each field's widest range in any component, and its largest value."""
        reals = (u.real, u.imag) if np.iscomplexobj(u) else (u,)
        parts = [x[rows] for x in reals for rows in components]
        own = [[-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)] for x in parts]
        ends = allreduce(self._operator.comm, own, MPI.MAX)
        ends = ends.reshape(-1, len(components), 2, u.shape[1])
        widths, largest = ends.sum(axis=2).max(axis=0), ends.max(axis=(0, 2))
        return self._by_field(widths.clip(0)), self._by_field(largest.clip(0))

    def _own_sizes(self, sizes: np.ndarray) -> np.ndarray:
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
                cellwise.lower_to_largest(dofs, np.ascontiguousarray(column), out)
        return halo.reduce(closed.T, MPI.MIN, by_column=True)


class Watch:
    """Judges the values of an iteration's solutions u by its next correction. Collective.

    That is close to the error at each row, but for the share of it that is not ``visible``.
    Results are by column.
    """

    def __init__(self, gauge: Gauge, block: LoadBlock, u: np.ndarray, visible: np.ndarray) -> None:
        self._gauge, self._u, self._visible = gauge, u, visible
        self._whole = partial(block.expand, u)
        self._start: np.ndarray | None = None
        self._met = False  # whether the last iteration ended by meeting the tolerance

    def restart(self) -> None:
        """Call it as an iteration starts from the true residual, to settle the values alone."""
        self._start, self._met = self._u.copy(), False

    def _errors(self, last: Correction) -> np.ndarray:
        errors = np.abs(last.finish())
        if last.shifts is not None:
            np.maximum(errors, np.abs(last.shifts), out=errors)
        return np.divide(errors, np.minimum(self._visible, VISIBLE), out=errors)

    def _judge(self, errors: np.ndarray, beyond_noise: bool = False) -> np.ndarray:
        errors = self._gauge.beyond_noise(errors, self._whole()) if beyond_noise else errors
        return self._gauge.quickly(errors, self._u, self._whole).max(axis=0)

    def estimate(self, last: Correction, beyond_noise: bool = False) -> np.ndarray:
        """For the correction of a true residual, between two iterations.

        A correction can spread the rounding of stiff rows far beyond its true effect. How far u
        has moved since `restart` shows that effect.
        """
        found = self._judge(self._errors(last), beyond_noise)
        if self._start is None or not self._met or found.max() <= self._gauge.rtol:
            return found
        return np.minimum(found, self._judge(np.abs(self._u - self._start), beyond_noise))

    def over_range(self, last: Correction) -> np.ndarray:
        """A cheap figure that is hardly ever above the `estimate`."""
        return self._gauge.over_range(self._errors(last), self._u).max(axis=0)

    def unsettled(self, last: Correction) -> np.ndarray:
        """A mask of the columns that miss the tolerance, or nearly do."""
        allowed = 0.9 * self._gauge.rtol
        going = self.over_range(last) > allowed
        going = going if going.all() else self._judge(self._errors(last)) > allowed
        self._met = not going.any()
        return going
