"""The constants on each connected part of the mesh: whether anything holds them, and where."""

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.fine.space import FineSpace
from edgems.runtime.parallel import allreduce
from edgems.text import describe


class Constants:
    """Every method is collective, and vectors hold the owned dofs.

    Refuses a disconnected mesh with a part that nothing holds.

    Attributes:
        sums: a(1, v) for each v, or None if that is zero everywhere.
        pinned: A mask with one dof to fix, if the solution is free to shift; else None.
    """

    def __init__(self, space: FineSpace, dirichlet: np.ndarray, sums: np.ndarray | None) -> None:
        self._space, self._comm, self._dirichlet = space, space.comm, np.flatnonzero(dirichlet)
        self._count, self._part = space.parts
        self.sums = sums if sums is not None and self._comm.allreduce(sums.any(), MPI.LOR) else None
        held = np.bincount(self._part[self._dirichlet], minlength=self._count)
        self._anchored = allreduce(self._comm, held) > 0
        self._mass = np.zeros((self._count, 1))  # a(1, 1)
        if self.sums is not None:
            self._mass = self._totals(self.sums[:, None])
        self.pinned = self._pin(~self._anchored & ~(self._mass[:, 0] > 0))

    def _pin(self, loose: np.ndarray) -> np.ndarray | None:
        if not loose.any():
            return None
        # Chosen by position, so that it does not depend on the numbering or the ranks.
        comm, x, dofs = self._comm, self._space.x, np.flatnonzero(loose[self._part])
        dofs = dofs[np.lexsort(x[dofs].T[::-1])[:1]]
        offers = [(*x[dof], comm.rank) for dof in dofs]
        *point, rank = min(offer for some in comm.allgather(offers) for offer in some)
        if self._mass[loose].any():
            raise InputError(
                f"a is indefinite, or not finite, on the part of the mesh at {describe(point)}: "
                "reaction and Robin coefficients must be finite and at least zero"
            )
        if self._count > 1:
            raise InputError(
                f"no condition holds {loose.sum()} of the {self._count} disconnected parts of the "
                f"mesh, such as the one at {describe(point)}: give each a Dirichlet, Robin or "
                "reaction term, or leave it out of the mesh"
            )
        pinned = np.zeros(len(self._part), dtype=bool)
        pinned[dofs] = rank == comm.rank
        return pinned

    def _totals(self, vectors: np.ndarray) -> np.ndarray:
        """Parts × columns."""
        if self._count == 1:
            return allreduce(self._comm, [[column.sum() for column in vectors.T]])
        sums = [np.bincount(self._part, column, self._count) for column in vectors.T]
        return allreduce(self._comm, np.transpose(sums).astype(float))

    def _spread(self, by_part: np.ndarray) -> np.ndarray:
        if self._count == 1:
            return np.broadcast_to(by_part, (len(self._part), by_part.shape[1]))
        return by_part[self._part]

    def _balancing(self, loads: np.ndarray) -> np.ndarray:
        free = ~self._anchored[:, None] & (self._mass > 0)
        return np.where(free, self._totals(loads) / np.where(free, self._mass, 1.0), 0.0)

    def levels(self, loads: np.ndarray, values: np.ndarray, any_load: bool = True) -> np.ndarray:
        """A constant on each part to take off the solutions, as dofs × columns.

        Else pressures such as 3e7 ± 1 would lose their digits. It is the Dirichlet value nearest
        to zero, or, on a part with none, the mean that the load sets. Unless the method takes
        ``any_load``, a Dirichlet value serves only where that leaves less of the load.
        """
        ends, parts = np.full((2, self._count), -np.inf), self._part[self._dirichlet]
        np.maximum.at(ends[0], parts, -values[self._dirichlet])
        np.maximum.at(ends[1], parts, values[self._dirichlet])
        ends = allreduce(self._comm, ends, MPI.MAX)
        levels = np.where(self._anchored, np.clip(0.0, -ends[0], ends[1]), 0.0)[:, None]
        if self.sums is None:
            return self._spread(np.repeat(levels, loads.shape[1], axis=1))
        if not any_load:
            shifted = loads - self.sums[:, None] * self._spread(levels)
            less = self._totals(np.abs(shifted)) <= self._totals(np.abs(loads))
            levels = levels * less.all(axis=1, keepdims=True)
        return self._spread(levels + self._balancing(loads))

    def drift(self, w: np.ndarray) -> np.ndarray:
        """The constants by which solutions, less their `levels`, are out of balance.

        A weak zeroth-order term holds them too loosely for any factorisation to feel.
        """
        assert self.sums is not None
        return self._spread(self._balancing(self.sums[:, None] * w))
