"""The cell problem on a few voxels, by dense least squares. It shares no code with edgems."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def hooke(E, nu, dim):
    lam, mu = E * nu / (1 + nu) / (1 - 2 * nu), E / 2 / (1 + nu)
    normal = np.array([i == j for i, j in VOIGT[dim]])
    return lam * np.outer(normal, normal) + mu * np.diag(1 + normal)


def measures(corners, widths, elastic):
    """At each Gauss point, the matrix from a cell's dofs to its gradient, or its strain."""
    dim = len(widths)
    for point in product(0.5 + np.array([-0.5, 0.5]) / 3**0.5, repeat=dim):
        hats = np.where(corners, point, 1 - np.array(point))
        slopes = ((2 * corners - 1) / widths * hats.prod(axis=1, keepdims=True) / hats).T
        strain = np.zeros((len(VOIGT[dim]), len(corners), dim))
        for row, (i, j) in zip(strain, VOIGT[dim], strict=True):
            row[:, i], row[:, j] = slopes[j], slopes[i]
        yield strain.reshape(len(strain), -1) if elastic else slopes


def nodal(laws, widths, boundary):
    """``laws`` has a matrix for each cell, indexed [(z,) y, x]; ``widths`` are by axis, x first."""
    dim, count = len(widths), laws.shape[-1]
    laws = laws.transpose(*range(dim)[::-1], dim, dim + 1)
    shape, elastic = np.array(laws.shape[:dim]), count > dim
    corners, size = np.array(list(product((0, 1), repeat=dim))), dim if elastic else 1
    cells = {cell: i for i, cell in enumerate(c for c in np.ndindex(*shape) if laws[c].any())}
    same = np.eye(len(cells) * 2**dim, dtype=bool)
    for (cell, i), axis in product(cells.items(), range(dim)):
        beside = np.array(cell) + np.eye(dim, dtype=int)[axis]
        j = cells.get(tuple(beside % shape if boundary == "periodic" else beside))
        for high in np.flatnonzero(corners[:, axis]) if j is not None else ():
            same[i * 2**dim + high, j * 2**dim + high - 2 ** (dim - 1 - axis)] = True
    total, nodes = connected_components(sparse.csr_array(same), directed=False)
    A, b = np.zeros((size * total,) * 2), np.zeros((size * total, count))
    mean, free = np.zeros((count, count)), np.ones((total, size), bool)
    for (cell, _), own in zip(cells.items(), nodes.reshape(-1, 2**dim), strict=True):
        h, law = np.array([w[i] for w, i in zip(widths, cell, strict=True)]), laws[cell]
        dofs = (size * own[:, None] + np.arange(size)).ravel()
        for B in measures(corners, h, elastic):
            np.add.at(A, np.ix_(dofs, dofs), B.T @ law @ B * h.prod() / 2**dim)
            np.add.at(b, dofs, B.T @ law * h.prod() / 2**dim)
        mean += law * h.prod()
        if boundary == "linear":
            free[own[((cell + corners) % shape == 0).any(axis=1)]] = False
    A, b = A[np.ix_(free.ravel(), free.ravel())], b[free.ravel()]
    values, vectors = np.linalg.eigh(A)
    felt = values > 1e-11 * max(values.max(initial=0), mean.max() / max(map(sum, widths)) ** 2)
    gains = vectors[:, felt].T @ b / np.sqrt(values[felt, None])
    return (mean - gains.T @ gains) / np.prod([sum(w) for w in widths])


def two_point(kappa, widths):
    """The periodic tensor by finite volumes, for κ indexed [(z,) y, x, axis]."""
    dim, cells = len(widths), np.arange(kappa[..., 0].size).reshape(kappa.shape[:-1])
    h = np.stack(np.meshgrid(*widths[::-1], indexing="ij")[::-1], axis=-1)
    with np.errstate(divide="ignore"):
        halves = h**2 / 2 / h.prod(axis=-1, keepdims=True) / kappa
    steps, loads = [], []
    for axis in range(dim):
        half, width, above = (np.roll(x, -1, dim - 1 - axis) for x in (halves, h, cells))
        roots = (halves + half)[..., axis].reshape(-1, 1) ** -0.5
        steps.append(roots * (np.eye(cells.size)[above.ravel()] - np.eye(cells.size)))
        loads.append(roots * (h + width)[..., axis].reshape(-1, 1) / 2 * np.eye(dim)[axis])
    steps, loads = np.vstack(steps), np.vstack(loads)
    left = loads - steps @ np.linalg.lstsq(steps, loads, 1e-9)[0]
    return left.T @ left / np.prod([sum(w) for w in widths])
