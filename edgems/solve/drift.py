"""How far an operator has moved since a preconditioner was built for it."""

from mpi4py import MPI

import numpy as np

from edgems.operator import Operator

_EVERY = 8  # one cell in so many of the space's sample is kept


class Snapshot:
    """A little of an operator: enough to tell a slight change in all of it from any other.

    A wrong verdict costs steps. The residuals are always those of the operator as it is.
    """

    def __init__(self, operator: Operator) -> None:
        self._comm, sums = operator.comm, operator.nullspace.positive_sums
        self._fixed, self._units = operator.nullspace.fixed, operator.scaling.rows
        by_cell = operator.kind.stiffness
        if not operator.kind.definite:
            sizes = (np.abs(some).sum(axis=(1, 2)) for _, some in operator.elements.chunks())
            by_cell = np.concatenate([[], *sizes])
        self._sample = operator.elements.matrices(operator.space.sample[::_EVERY])
        # The sample may miss a few cells, and its entries may hide a weak direction or mass.
        self._sizes = by_cell, operator.reach, np.empty(0) if sums is None else sums

    def is_near(self, new: "Snapshot", slack: float) -> bool:
        """Whether nothing has changed by more than that share of itself. Collective."""
        pairs = list(zip(self._sizes, new._sizes, strict=True))
        steps, sizes = (
            np.abs(x).sum(axis=(1, 2)) for x in (new._sample - self._sample, self._sample)
        )
        near = (
            np.array_equal(self._fixed, new._fixed)
            and np.array_equal(self._units, new._units)
            and (steps <= slack * sizes).all()
            and all(a.shape == b.shape and (abs(b - a) <= slack * abs(a)).all() for a, b in pairs)
        )
        return self._comm.allreduce(bool(near), op=MPI.LAND)
