"""What smooth loads and slow modes cause in one patch: a box, or a neighbourhood.

Vectors are the patch's rows × columns. A solution is zero on the rows of the patch's boundary.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from edgems.linalg.pencils import orthonormal, ritz

REACH = 4.0  # a patch keeps its own modes up to this times the highest eigenvalue of interest
_STEADY = 2.0  # the weight of a load's response: its error is not squared, as an eigenvalue's is


class Aim(NamedTuple):
    top: float  # the highest eigenvalue of interest
    tolerance: float  # the energy norm of a response that may be left out, over the patch's own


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
        self, sources: list[np.ndarray], harmonic: np.ndarray, probes: np.ndarray, aim: Aim
    ) -> np.ndarray:
        """The principal directions of what a solution adds to its harmonic part, times their sizes.

        An eigenfunction adds λ (A − λM)⁻¹M h to its harmonic part h. For all λ up to the top that
        is near the low modes and two terms of its series in λ. A smooth load adds A⁻¹ ``sources``,
        of which each group has a scale of its own. The ``probes`` only help to find the low modes.
        """
        groups, (top, tolerance) = [*sources, self.mass(harmonic), probes], aim
        loads = [np.hstack(groups)]
        solutions = []
        for _ in range(2):
            solutions.append(self.solve(loads[-1]))
            loads.append(self.mass(solutions[-1]))
        grams = [np.vstack([x.T @ f for x in solutions]) for f in loads]
        values, vectors = ritz(np.hstack(grams[:2]), np.hstack(grams[1:]))
        ends, low = np.cumsum([group.shape[1] for group in groups]), values < REACH * top
        *smooth, first, _ = np.hsplit(vectors.T @ grams[0], ends[:-1])
        smooth = [_STEADY * x / np.linalg.norm(x, axis=0).max(initial=1e-300) for x in smooth]
        first = top * first * ~low[:, None]
        wanted = np.hstack(
            [np.eye(len(low))[:, low], *smooth, first, first * top / values[:, None]]
        )
        directions, sizes, _ = np.linalg.svd(wanted, full_matrices=False)
        weights = np.vsplit(vectors @ (directions * sizes)[:, sizes > tolerance], 2)
        return solutions[0] @ weights[0] + solutions[1] @ weights[1]


def heavy(stiffness: np.ndarray, mass: np.ndarray, aim: Aim) -> np.ndarray:
    """Of some harmonic functions with these Gram matrices, the combinations that act as loads."""
    values, vectors = ritz(stiffness + aim.top * mass, mass)
    return vectors[:, aim.tolerance * values < aim.top]


def novel(
    old: np.ndarray, new: np.ndarray, gram_of: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """What the ``new`` functions add to ``old`` ones, which are orthonormal in energy.

    Returns its principal directions, with their energies first.
    """
    count = old.shape[1]
    new = new - old @ gram_of(np.hstack([old, new]))[:count, count:]
    energies, vectors = np.linalg.eigh(gram_of(new))
    return energies[::-1], new @ vectors[:, ::-1]


def unit(functions: np.ndarray, gram_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A basis of their span that is orthonormal in energy."""
    return functions @ orthonormal(gram_of(functions))


def quadratics(x: np.ndarray) -> np.ndarray:
    """Points × the monomials up to degree 2, the linear ones first."""
    factors = [np.ones(len(x)), *x.T]
    return np.column_stack([p * q for p, q in combinations_with_replacement(factors, 2)])


@cache
def recentred(offset: tuple[int, ...]) -> np.ndarray:
    """A neighbourhood's `quadratics`, in those of its box on the side of these signs."""
    x = np.random.default_rng(0).uniform(-0.5, 0.5, (20, len(offset)))
    return np.linalg.lstsq(quadratics(x), quadratics(x / 2 + np.divide(offset, 4)))[0]
