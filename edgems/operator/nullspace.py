"""The constants on each connected part of the mesh: whether anything holds them, and where."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.kernels.scalars import bincount
from edgems.operator.fine_space import FineSpace
from edgems.runtime.parallel import allreduce
from edgems.text import describe


class Constants:
    """The null space of diffusion. Every method is collective, and vectors hold the owned dofs.

    Refuses a disconnected mesh with a part that nothing holds. A connected one is `floating`: one
    of its dofs is then fixed at zero, and the mean, by the dofs' ``volumes``, is taken off after.

    Attributes:
        sums: a(1, v) for each v, or None if that is zero everywhere.
        positive_sums: The same, if a is definite. They then hold each part's constant.
        fixed: The dofs that the solvers hold.
        modes: What nothing holds, as dofs × motions.
        weights: Their products with a solution give its part along each of the modes.
    """

    def __init__(
        self,
        space: FineSpace,
        dirichlet: np.ndarray,
        sums: np.ndarray | None,
        definite: bool,
        volumes: Callable[[], np.ndarray],
    ) -> None:
        self._space, self._comm, self._dirichlet = space, space.comm, np.flatnonzero(dirichlet)
        self._count, self._part = space.parts
        self.sums = sums if sums is not None and self._comm.allreduce(sums.any(), MPI.LOR) else None
        held = np.bincount(self._part[self._dirichlet], minlength=self._count)
        self._anchored = allreduce(self._comm, held) > 0
        self._mass = np.zeros((self._count, 1))  # a(1, 1)
        if self.sums is not None:
            self._mass = self._totals((self.sums if definite else np.abs(self.sums))[:, None])
        self.positive_sums = self.sums if definite else None
        loose = ~self._anchored & ~(self._mass[:, 0] > 0)
        self.floating, self.fixed = bool(loose.any()), dirichlet
        self.modes = self.weights = np.ones((len(dirichlet), int(self.floating)))
        if self.floating:
            self.fixed, weights = self._pin(loose), volumes()
            self.weights = weights[:, None] / self._comm.allreduce(weights.sum())

    def _pin(self, loose: np.ndarray) -> np.ndarray:
        # Chosen by position, so that it does not depend on the numbering or the ranks.
        comm, x, dofs = self._comm, self._space.x, np.flatnonzero(loose[self._part])
        dofs = dofs[np.lexsort(x[dofs].T[::-1])[:1]]
        offers = [(*x[dof], comm.rank) for dof in dofs]
        *point, rank = min(offer for some in comm.allgather(offers) for offer in some)
        if self._mass[loose].any():
            raise InputError(
                f"a is indefinite, or not finite, on the part of the mesh at {describe(point)}: "
                "reaction and Robin coefficients must be finite, and in the paper formulation at "
                "least zero"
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

    def balance(self, loads: np.ndarray, terms: np.ndarray, refuse: bool) -> None:
        """Balance loads (dofs × columns) exactly, or ``refuse`` those that have no solution.

        An imbalance is measured against the sizes of their ``terms``.
        """
        net = allreduce(self._comm, loads.sum(axis=0))
        if not np.isfinite(net).all():
            raise InputError("the load is NaN or infinite: every coefficient of L must be finite")
        if self.floating:
            gross = allreduce(self._comm, np.abs(terms).sum(axis=0))
            if refuse and (np.abs(net) > 1e-6 * gross).any():
                raise InputError(
                    "the load of this pure Neumann problem is unbalanced: sources and boundary "
                    f"fluxes sum to {net[np.abs(net).argmax()]:.6g}, not 0; subtract the mean "
                    "source, or add a Dirichlet condition"
                )
            loads -= self.weights * net

    def normalise(self, solutions: np.ndarray) -> None:
        """Give the solutions (dofs × columns) of a floating problem zero mean."""
        if self.floating:
            solutions -= allreduce(self._comm, self.weights.T @ solutions)

    def _totals(self, vectors: np.ndarray) -> np.ndarray:
        """Parts × columns."""
        if self._count == 1:
            return allreduce(self._comm, [[column.sum() for column in vectors.T]])
        sums = [bincount(self._part, column, self._count) for column in vectors.T]
        return allreduce(self._comm, np.transpose(sums))

    def _spread(self, by_part: np.ndarray) -> np.ndarray:
        if self._count == 1:
            return np.broadcast_to(by_part, (len(self._part), by_part.shape[1]))
        return by_part[self._part]

    def _balancing(self, loads: np.ndarray) -> np.ndarray:
        free = ~self._anchored[:, None] & (self._mass > 0)
        return np.where(free, self._totals(loads) / np.where(free, self._mass, 1.0), 0.0)

    def offsets(self, loads: np.ndarray, values: np.ndarray, any_load: bool = True) -> np.ndarray:
        """A constant on each part to take off the solutions, as dofs × columns.

        Else pressures such as 3e7 ± 1 would lose their digits. It is the Dirichlet value nearest
        to zero, or, on a part with none, the mean that the load sets. Unless the method takes
        ``any_load``, a Dirichlet value serves only where that leaves less of the load.
        """
        if (
            self.sums is not None and self.positive_sums is None
        ):  # a constant is then no better a start
            return np.broadcast_to(0.0, loads.shape)
        values = values.real
        ends, parts = np.full((2, self._count), -np.inf), self._part[self._dirichlet]
        np.maximum.at(ends[0], parts, -values[self._dirichlet])
        np.maximum.at(ends[1], parts, values[self._dirichlet])
        ends = allreduce(self._comm, ends, MPI.MAX)
        offsets = np.where(self._anchored, np.clip(0.0, -ends[0], ends[1]), 0.0)[:, None]
        if self.sums is None:
            return self._spread(np.repeat(offsets, loads.shape[1], axis=1))
        if not any_load:
            shifted = loads - self.sums[:, None] * self._spread(offsets)
            less = self._totals(np.abs(shifted)) <= self._totals(np.abs(loads))
            offsets = offsets * less.all(axis=1, keepdims=True)
        return self._spread(offsets + self._balancing(loads))

    def drift(self, w: np.ndarray) -> np.ndarray:
        """The constants by which solutions, less their `offsets`, are out of balance.

        A weak zeroth-order term holds them too loosely for any factorisation to feel.
        """
        if self.positive_sums is None:
            return np.broadcast_to(0.0, w.shape)
        return self._spread(self._balancing(self.positive_sums[:, None] * w))
