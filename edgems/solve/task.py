"""A block of loads on its way to its solutions."""

from collections.abc import Sequence

import numpy as np

from edgems.runtime.parallel import allreduce
from edgems.solve.two_level import TwoLevel

_ROUNDING = 16 * np.finfo(float).eps


class Task:
    """The problem for the solutions less their `level`, on the rows of a decomposition. Collective.

    Takes the fine ``loads`` over.

    Attributes:
        level: A constant on each part of the mesh, as fine dofs × columns.
        boundary: The loads' Neumann and Robin parts, if they were asked for.
    """

    def __init__(
        self,
        system: TwoLevel,
        loads: np.ndarray,
        boundary: np.ndarray | None,
        values: np.ndarray,
        guesses: Sequence[np.ndarray],
    ) -> None:
        self._system, operator, dofs = system, system.operator, system.decomposition.fine_dofs
        self._sums = operator.nullspace.sums if operator.factorisation.definite else None
        self.boundary = boundary
        self.level = operator.nullspace.levels(loads, values, not system.local_problem.has_neumann)
        self.values = np.where(operator.dirichlet[dofs], values[dofs] - self.level[dofs, 0], 0.0)
        self.values = self.values[:, None]
        self._guesses = [guess[dofs, None] - self.level[dofs] for guess in guesses]
        if self._sums is not None:
            loads -= self._sums[:, None] * self.level
            self._grain = _ROUNDING * np.abs(system.apply(np.ones((len(dofs), 1))))
        self.loads, self._state, self._interior_energy = system.condense(loads)
        self._expanded: tuple[np.ndarray, np.ndarray] | None = None

    def start(self, lifted: np.ndarray) -> tuple[np.ndarray, bool]:
        """First solutions, moved towards each guess while their error falls, and if they have."""
        system, moved, u = self._system, False, np.repeat(lifted, self.loads.shape[1], axis=1)
        for guess in self._guesses:
            step = system.free(guess - u)
            if length := system.best_length(u, step, self.loads):
                u += length * step
                moved = True
        return u, moved

    def residual(self, u: np.ndarray, product: np.ndarray | None = None) -> np.ndarray:
        """loads − A u. It takes the place of the ``product`` A u, if that is at hand.

        What a last digit of u explains is left out: times a penalty, it would pass for an error.
        """
        product = self._system.apply(u) if product is None else product
        residuals = self._system.free(np.subtract(self.loads, product, out=product))
        if self._sums is not None:
            size = np.abs(u) + np.abs(self.level[self._system.decomposition.fine_dofs])
            residuals[np.abs(residuals) <= self._grain * size] = 0.0
        return residuals

    def measure(self, u: np.ndarray, product: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solutions' energies, given A u, and the scales of their squared errors."""
        operator = self._system.operator
        energy = self._system.dot(u, product) + self._interior_energy
        least = self._system.rounding(u, fine=False)
        if self._sums is None:
            return np.maximum(energy, 0.0), np.maximum(energy, least)
        w = self._expand(u)
        shift = self.level - operator.nullspace.drift(w)
        energy += allreduce(operator.comm, self._sums @ (shift * (2 * w + shift)))
        energy = np.maximum(energy, 0.0)
        return energy, np.maximum(operator.energy.scale(w, energy), least)

    def solutions(self, u: np.ndarray) -> np.ndarray:
        """The fine vectors, less their `level`."""
        if self._sums is None:
            return self._system.expand(u, self._state)
        w = self._expand(u)
        return w - self._system.operator.nullspace.drift(w)

    def _expand(self, u: np.ndarray) -> np.ndarray:
        """The state serves once, so later calls add the change since."""
        system, u = self._system, u.copy()
        if self._expanded is None:
            w = system.expand(u, self._state)
        else:
            before, w = self._expanded
            if system.operator.comm.allreduce(not np.array_equal(u, before)):
                w = w + system.expand(u - before)
        self._expanded = u, w
        return w
