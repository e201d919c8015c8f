"""What smooth loads and slow modes cause in one patch: a box, or a neighbourhood.

Vectors are the patch's rows × columns. A solution is zero on the rows of the patch's boundary.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from edgems.linalg.subspace import orthonormal, ritz

import os

REACH = float(
    os.environ.get("REACH", 4)
)  # a patch keeps its own modes up to this times the highest eigenvalue of interest
import os

TOLERANCE = float(
    os.environ.get("TOL", 1e-2)
)  # the energy norm of a response that may be left out, over the patch's own
_HEAVY = float(
    os.environ.get("HEAVY", 1e-2)
)  # the share of mass in a harmonic function's energy, from which it counts as a load


class Patch(NamedTuple):
    solve: Callable[[np.ndarray], np.ndarray]
    mass: Callable[[np.ndarray], np.ndarray]

    def modes(self, start: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Its lowest eigenpairs, roughly, by inverse iteration. They are orthonormal in energy."""
        loads = self.mass(start)
        for _ in range(steps):
            masses = self.mass(x := self.solve(loads))
            values, vectors = ritz(x.T @ loads, x.T @ masses)
            loads = masses @ vectors
        return values, x @ vectors

    def responses(
        self, sources: np.ndarray, harmonic: np.ndarray, probes: np.ndarray, top: float
    ) -> np.ndarray:
        """The principal directions of what a solution adds to its harmonic part, times their sizes.

        An eigenfunction adds λ (A − λM)⁻¹M h to its harmonic part h. For all λ up to ``top`` that
        is near the low modes and two terms of its series in λ. A smooth load adds A⁻¹ ``sources``.
        The ``probes`` are more loads, which only help to find the low modes.
        """
        count, heavy = sources.shape[1], harmonic.shape[1]
        loads = [np.hstack([sources, self.mass(harmonic), probes])]
        solutions = []
        for _ in range(2):
            solutions.append(self.solve(loads[-1]))
            loads.append(self.mass(solutions[-1]))
        grams = [np.vstack([x.T @ f for x in solutions]) for f in loads]
        values, vectors = ritz(np.hstack(grams[:2]), np.hstack(grams[1:]))
        modal, low = vectors.T @ grams[0], values < REACH * top
        smooth = modal[:, :count] / max(np.linalg.norm(modal[:, :count], axis=0).max(), 1e-300)
        first = top * modal[:, count : count + heavy] * ~low[:, None]
        wanted = np.hstack([np.eye(len(low))[:, low], smooth, first, first * top / values[:, None]])
        directions, sizes, _ = np.linalg.svd(wanted, full_matrices=False)
        weights = np.vsplit(vectors @ (directions * sizes)[:, sizes > TOLERANCE], 2)
        return solutions[0] @ weights[0] + solutions[1] @ weights[1]


def heavy(stiffness: np.ndarray, mass: np.ndarray, top: float) -> np.ndarray:
    """Of some harmonic functions with these Gram matrices, the combinations that act as loads."""
    values, vectors = ritz(stiffness + top * mass, mass)
    return vectors[:, _HEAVY * values < top]


def novel(
    old: np.ndarray, new: np.ndarray, gram: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """What the ``new`` functions add to ``old`` ones, which are orthonormal in energy.

    Returns its principal directions, with their energies first.
    """
    count = old.shape[1]
    new = new - old @ gram(np.hstack([old, new]))[:count, count:]
    energies, vectors = np.linalg.eigh(gram(new))
    return energies[::-1], new @ vectors[:, ::-1]


def unit(functions: np.ndarray, gram: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A basis of their span that is orthonormal in energy."""
    return functions @ orthonormal(gram(functions))


def quadratics(x: np.ndarray) -> np.ndarray:
    """Points × the monomials up to degree 2."""
    factors = [np.ones(len(x)), *x.T]
    return np.column_stack([p * q for p, q in combinations_with_replacement(factors, 2)])


@cache
def recentred(offset: tuple[int, ...]) -> np.ndarray:
    """A neighbourhood's `quadratics`, in those of its box on the side of these signs."""
    x = np.random.default_rng(0).uniform(-0.5, 0.5, (20, len(offset)))
    return np.linalg.lstsq(quadratics(x), quadratics(x / 2 + np.divide(offset, 4)))[0]
