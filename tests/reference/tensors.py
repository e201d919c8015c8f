"""Effective tensors of a square or cube with no voids, in SciPy alone."""

import numpy as np
from scipy import sparse

from tests.cells import hooke
from tests.reference import grid


def bracket(kappa):
    """K_xx between sealed sides: by finite volumes, its lower bound, and by finite elements."""
    dim, n = kappa.ndim, len(kappa)
    x = np.indices((n + 1,) * dim)[0].ravel() / n
    A = grid.assemble(kappa, grid.stiffness(dim, 1 / n))
    u = grid.completed(A, x % 1 > 0, x[:, None], iterate=dim == 3)[:, 0]

    # A layer of cells of no resistance stands for each held side.
    resistance = np.pad(1 / kappa, [(1, 1)] + [(0, 0)] * (dim - 1))
    cells, faces = np.arange(resistance.size).reshape(resistance.shape), []
    pick, held = (
        sparse.eye_array(cells.size, format="csr"),
        np.indices(cells.shape)[0].ravel() / (n + 1),
    )
    for axis in range(dim):
        line = np.moveaxis(cells if axis == 0 else cells[1:-1], axis, 0)
        low, high = line[:-1].ravel(), line[1:].ravel()
        faces.append((pick[high] - pick[low], 2 / (resistance.flat[low] + resistance.flat[high])))
    T = sum(D.T @ sparse.diags_array(t) @ D for D, t in faces).tocsr()
    p = grid.completed(T, held % 1 > 0, held[:, None], iterate=dim == 3)[:, 0]
    two_point, energy = p @ T @ p * n ** (2 - dim), 0.0
    for axis, (D, t) in enumerate(faces):
        q = (n * t * (D @ p)).reshape(-1, *[n] * (dim - 1))
        q = np.pad(q, [(int(axis > 0),) * 2] + [(0, 0)] * (dim - 1))
        squares = (q[:-1] ** 2 + q[:-1] * q[1:] + q[1:] ** 2) / 3
        energy += np.mean(squares / np.moveaxis(kappa, axis, 0))
    return [two_point, two_point**2 / energy, u @ A @ u]


def periodic(phases):
    """``phases`` lists pairs of an array and ν. The array is E, or if ν is None, κ."""
    dim, n, elastic = phases[0][0].ndim, len(phases[0][0]), phases[0][1] is not None
    B = grid.at_gauss_points(dim, 1 / n, elastic).sum(axis=0) / (2 * n) ** (dim / 2)
    A = b = mean = 0
    for weights, nu in phases:
        law = hooke(1, nu, dim) if elastic else np.eye(dim)
        A = A + grid.assemble(weights, grid.stiffness(dim, 1 / n, nu), periodic=True)
        loads = np.zeros((n**dim, dim if elastic else 1, len(law)))
        by_corner = (B.T @ law).reshape(2**dim, *loads.shape[1:])
        np.add.at(
            loads, grid.nodes(weights.shape, True), np.multiply.outer(weights.ravel(), by_corner)
        )
        b, mean = b + loads.reshape(-1, len(law)), mean + weights.mean() * law
    free = np.arange(len(b)) >= loads.shape[1]
    return mean - b.T @ grid.completed(A, free, 0 * b, b, iterate=dim == 3)
