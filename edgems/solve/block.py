"""A block of loads on its way to its solutions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.multiscale.formulation import Formulation, Task, Traits
from edgems.operator import Operator
from edgems.runtime.parallel import allreduce

MOST_STEPS = 200  # by default. A default level that needs more is raised
LAST_DIGITS = 16 * np.finfo(float).eps
_FLAT = 4 * LAST_DIGITS


class Goal(NamedTuple):
    """When to stop. With no ``rtol``, that is after one shot."""

    rtol: float | None
    limit: int  # of steps
    pointwise: bool = False  # whether ``rtol`` holds for the values too, and not for the norm alone
    enough: float | None = None  # a looser tolerance that will do, if ``rtol`` is out of reach
    capped: bool = True  # whether a large term in u itself may not make an error look small
    polished: bool = False  # whether to add the correction that gave the estimate, unjudged
    # For solutions that are to be added to another field: from their fine values to the energies
    # of the sums. Errors are set against those, where they are the less.
    energy_of: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def accepted(self) -> float | None:
        """The error at which an answer counts as converged."""
        return self.enough or self.rtol


class Loads(NamedTuple):
    """The data of a solve, on the fine dofs."""

    vectors: np.ndarray  # a solve overwrites them
    boundary: np.ndarray | None  # their Neumann and Robin parts, if those were asked for
    values: np.ndarray  # the Dirichlet data
    guesses: Sequence[np.ndarray] = ()

    def part(self, take: Callable[[np.ndarray], np.ndarray]) -> "Loads":
        """The real or the imaginary parts of all, for a ``take`` of `np.real` or `np.imag`."""
        boundary = None if self.boundary is None else take(self.boundary)
        vectors = np.array(take(self.vectors), order="F")
        return Loads(vectors, boundary, take(self.values), [take(u) for u in self.guesses])


class Solution(NamedTuple):
    """The fine solutions w + offset, and how good they are. The last axis is the column.

    The two are kept apart, as their sum would lose the digits of a pressure such as 3e7 ± 1.
    """

    w: np.ndarray
    offset: np.ndarray  # a constant on each connected part of the mesh
    energy: np.ndarray
    scale: np.ndarray  # what the squared error is relative to
    estimate: np.ndarray  # only a rough one if a is not definite, until it is refined
    shares: np.ndarray  # as in `Correction`
    iterations: int
    jumps: np.ndarray | None = None  # as in `Shot`
    error: np.ndarray | None = None  # if the estimate was found by solving for it
    value_estimate: np.ndarray | None = None  # see `values.Gauge`; None if values were not judged

    @property
    def worst(self) -> float:
        """The largest of all the estimates."""
        both = [x for x in (self.estimate, self.value_estimate) if x is not None]
        return float(np.max(both))


class LoadBlock:
    """The problem for the solutions less their offset, on a formulation's rows. Collective."""

    def __init__(
        self, operator: Operator, formulation: Formulation, traits: Traits, data: Loads
    ) -> None:
        self._operator, self._formulation, self._traits = operator, formulation, traits
        (loads, self._boundary, values, guesses), dofs = data, traits.rows.dofs
        self._sums = operator.nullspace.positive_sums
        self.offset = offset = operator.nullspace.offsets(loads, values, traits.takes_any_load)
        self.values = np.where(operator.dirichlet[dofs], values[dofs] - offset[dofs, 0], 0.0)
        self._guesses = [guess[dofs, None] - offset[dofs] for guess in guesses]
        self._grain = None
        if self._sums is not None:
            loads -= self._sums[:, None] * offset
            self._grain = LAST_DIGITS * np.abs(formulation.apply(np.ones((len(dofs), 1))))
        self.loads, self._interior_energy, self._expand = formulation.condense(loads)

    def task(self, iterates: bool) -> Task:
        data = self.loads, self.values[:, None], self.offset, self._boundary
        return Task(*data, self.residual, self._warm_start, iterates)

    def _warm_start(self, u: np.ndarray) -> bool:
        """Move u towards each guess, as far as that lowers its error, or else its residual."""
        apply, rows, weights = self._formulation.apply, self._traits.rows, self._traits.weights
        moved = False
        for guess in self._guesses:
            step = rows.free(guess - u)
            product = apply(step)
            if weights is None:
                curvature = rows.dot(step, product)[0]
                slope = (rows.dot(step, self.loads) - rows.dot(product, u))[0]
            else:
                test = rows.free(product) / weights
                curvature = rows.dot(test, product)[0].real
                slope = rows.dot(test, self.loads - apply(u))[0]
            if slope and 0 < curvature < np.inf:
                u += slope / curvature * step
                moved = True
        return moved

    def residual(self, u: np.ndarray, product: np.ndarray | None = None) -> np.ndarray:
        """loads − A u, written over the ``product`` A u if that is at hand.

        What a last digit of u explains is left out: times a penalty, it would pass for an error.
        """
        rows = self._traits.rows
        product = self._formulation.apply(u) if product is None else product
        residuals = rows.free(np.subtract(self.loads, product, out=product))
        if self._grain is not None:
            size = np.abs(u) + np.abs(self.offset[rows.dofs])
            residuals[np.abs(residuals) <= self._grain * size] = 0.0
        return residuals

    def measure(
        self, u: np.ndarray, product: np.ndarray, goal: Goal
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solutions' energies, given the ``product`` A u, and `Solution.scale`."""
        operator, rows = self._operator, self._traits.rows
        energy = rows.dot(u, product) + self._interior_energy
        least = rounding_energy(self._traits, u, rows.dofs)
        if self._sums is None or not goal.capped:
            sums = goal.energy_of(self._expand(u)) if goal.energy_of else energy
            scale = np.where(sums > 0, np.minimum(sums, energy), energy)
            return np.maximum(energy, 0.0), np.maximum(scale, least)
        w = self._expand(u)
        shift = self.offset - operator.nullspace.drift(w)
        energy += allreduce(operator.comm, self._sums @ (shift * (2 * w + shift)))
        energy = np.maximum(energy, 0.0)
        # If u is constant to its last digits, the energy of its diffusion is mere noise.
        varies = allreduce(operator.comm, (np.abs(w) > _FLAT * np.abs(shift)).any(axis=0), MPI.LOR)
        return energy, np.maximum(np.where(varies, operator.energy.scale(w, energy), energy), least)

    def expand(self, u: np.ndarray) -> np.ndarray:
        """The fine solutions, less their offset."""
        nullspace, w = self._operator.nullspace, self._expand(u)
        w = w if self._sums is None else w - nullspace.drift(w)
        nullspace.normalise(w)
        return w


def rounding_energy(
    traits: Traits, u: np.ndarray, dofs: np.ndarray | slice = slice(None)
) -> np.ndarray | float:
    """The energy that the rounding of A's entries may give u, which lies on these fine dofs."""
    if traits.stiffness is None:
        return 0.0
    squares = traits.stiffness[dofs] @ np.abs(u) ** 2
    return np.finfo(float).eps * allreduce(traits.rows.comm, squares)
