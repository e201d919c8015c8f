"""A block of loads on its way to its solutions."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from edgems.coarse.cover import Cover
from edgems.fine.problem import FineProblem
from edgems.runtime.parallel import allreduce

_ROUNDING = 16 * np.finfo(float).eps


class System(Protocol):
    """A formulation's equations on its cover. Vectors are owned dofs × columns."""

    fine: FineProblem
    cover: Cover
    takes_any_load: bool

    def apply(self, x: np.ndarray) -> np.ndarray:
        """A x, Dirichlet rows and columns included."""

    def free(self, x: np.ndarray) -> np.ndarray:
        """x with its Dirichlet rows zeroed, in place."""

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Column by column, over all ranks."""

    def condense(self, loads: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        """Fine loads → those on the cover, a state for `expand`, and the energy left off it."""

    def expand(self, u: np.ndarray, state: Any = None) -> np.ndarray:
        """The fine vectors with the values u on the cover."""


class Task:
    """The problem for the solutions less their `level`, on the cover. Collective.

    Takes the fine ``loads`` over.

    Attributes:
        level: A constant on each part of the mesh, as fine dofs × columns.
        u: The solutions so far, which the caller sets and improves.
    """

    u: np.ndarray

    def __init__(
        self, system: System, loads: np.ndarray, values: np.ndarray, guesses: Sequence[np.ndarray]
    ) -> None:
        self._system, fine, dofs = system, system.fine, system.cover.fine_dofs
        self._sums = fine.constants.sums
        self.level = fine.constants.levels(loads, values, system.takes_any_load)
        self.values = np.where(fine.dirichlet[dofs], values[dofs] - self.level[dofs, 0], 0.0)
        self.values = self.values[:, None]
        self._guesses = [guess[dofs, None] - self.level[dofs] for guess in guesses]
        if self._sums is not None:
            loads -= self._sums[:, None] * self.level
            self._grain = _ROUNDING * np.abs(system.apply(np.ones((len(dofs), 1))))
        self.loads, self._state, self._interior_energy = system.condense(loads)
        self._expanded: tuple[np.ndarray, np.ndarray] | None = None

    def start_from_guesses(self) -> bool:
        """Move u towards each guess for as long as its error falls; return whether it has moved."""
        system, moved = self._system, False
        for guess in self._guesses:
            step = system.free(guess - self.u)
            product = system.apply(step)
            curvature = system.dot(step, product)[0]
            slope = (system.dot(step, self.loads) - system.dot(product, self.u))[0]
            if 0 < curvature < np.inf and slope:
                self.u += slope / curvature * step
                moved = True
        return moved

    def residuals(self, product: np.ndarray) -> np.ndarray:
        """loads − ``product``, in its place, where it is A u.

        What a last digit of u explains is left out: times a penalty, it would pass for an error.
        """
        residuals = self._system.free(np.subtract(self.loads, product, out=product))
        if self._sums is not None:
            size = np.abs(self.u) + np.abs(self.level[self._system.cover.fine_dofs])
            residuals[np.abs(residuals) <= self._grain * size] = 0.0
        return residuals

    def measure(self, product: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solutions' energies, given A u, and the scales of their squared errors."""
        fine, energy = self._system.fine, self._system.dot(self.u, product) + self._interior_energy
        if self._sums is None:
            return (np.maximum(energy, 0.0),) * 2
        w = self._expand()
        shift = self.level - fine.constants.drift(w)
        energy += allreduce(fine.comm, self._sums @ (shift * (2 * w + shift)))
        energy = np.maximum(energy, 0.0)
        return energy, fine.scale(w, energy)

    def solutions(self) -> np.ndarray:
        """The fine vectors, less their `level`."""
        if self._sums is None:
            return self._system.expand(self.u, self._state)
        w = self._expand()
        return w - self._system.fine.constants.drift(w)

    def _expand(self) -> np.ndarray:
        """The state serves once, so later calls add the change since."""
        system, u = self._system, self.u.copy()
        if self._expanded is None:
            w = system.expand(u, self._state)
        else:
            before, w = self._expanded
            if system.fine.comm.allreduce(not np.array_equal(u, before)):
                w = w + system.expand(u - before)
        self._expanded = u, w
        return w
