"""The lowest eigenpairs of a dense pencil, A v = λ M v."""

import numpy as np
import scipy.linalg

_DEPENDENT = 1e-12  # an eigenvalue of a Gram matrix with a unit diagonal


def lowest_positive(stiffness: np.ndarray, mass: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Inverted about −σ, so that the lowest modes come out best and the mass may be singular."""
    scale = stiffness.diagonal()[mass.diagonal() > 0] / mass.diagonal()[mass.diagonal() > 0]
    shift = max(np.median(scale) / len(mass), 1e-10 * scale.max()) or 1.0
    wanted = len(mass) - count, len(mass) - 1
    inverse, modes = scipy.linalg.eigh(mass, stiffness + shift * mass, subset_by_index=wanted)
    inverse = np.maximum(inverse, 1e-16 * inverse[-1])
    return 1 / inverse[::-1] - shift, (modes / np.sqrt(inverse))[:, ::-1]


def lowest_of_symmetric_part(A: np.ndarray, mass: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """For waves the lowest eigenvalues are negative, so no shift is known to be safe."""
    has_mass, modes = mass.diagonal() > 0, np.zeros((len(mass), count))
    block = np.ix_(has_mass, has_mass)
    pencil = (A + A.T).real[block] / 2, mass[block]
    values, modes[has_mass] = scipy.linalg.eigh(*pencil, subset_by_index=(0, count - 1))
    return values, modes


def orthonormal(gram: np.ndarray) -> np.ndarray:
    """Combinations that are orthonormal in a Gram matrix, less any that rounding has swallowed.

    The kernel that keeps their order is faster, but less exact where many are nearly dependent.
    """
    diagonal = gram.diagonal()
    scale = np.where(diagonal > 0, diagonal, np.inf)[:, None] ** -0.5
    values, vectors = np.linalg.eigh(scale * (gram + gram.T) / 2 * scale.T)
    kept = values > _DEPENDENT * values.max(initial=0.0)
    return scale * vectors[:, kept] / np.sqrt(values[kept])


def ritz(stiffness: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of a small pencil, ascending, and vectors that are orthonormal in energy.

    It is solved for 1/λ, so that the lowest come out best. Directions with no mass are left out.
    """
    basis = orthonormal(stiffness)
    inverses, vectors = np.linalg.eigh(basis.T @ (mass + mass.T) @ basis / 2)
    kept = np.flatnonzero(inverses > 1e-15 * inverses.max(initial=0.0))[::-1]
    return 1 / inverses[kept], basis @ vectors[:, kept]
