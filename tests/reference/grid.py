"""Multilinear elements on an even grid of the unit box, in SciPy alone. Arrays run x first."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from tests.cells import hooke, measures


def sampled(values, n):
    """An array indexed [(z,) y, x], at the midpoints of n cells a side."""
    picks = [((np.arange(n) + 0.5) * size / n).astype(int) for size in values.shape]
    return values[np.ix_(*picks)].T


def corners(dim):
    return np.array(list(product((0, 1), repeat=dim)))


def nodes(shape, periodic=False):
    """Cells × corners."""
    index = np.indices(shape).reshape(len(shape), -1, 1) + corners(len(shape)).T[:, None]
    return np.ravel_multi_index(index, np.add(shape, not periodic), "wrap")


def assemble(weights, element, periodic=False):
    """The matrix of one element matrix times each cell's weight."""
    size = len(element) // 2**weights.ndim
    dofs = size * nodes(weights.shape, periodic).astype("i4")[..., None] + np.arange(
        size, dtype="i4"
    )
    dofs = dofs.reshape(weights.size, -1)
    places = np.repeat(dofs, len(element), 1).ravel(), np.tile(dofs, len(element)).ravel()
    return sparse.csr_array((np.outer(weights, element).ravel(), places))


def spread(weights):
    """Each cell's value, shared out among its corners."""
    return np.bincount(nodes(weights.shape).ravel(), np.repeat(weights, 2**weights.ndim))


def at_gauss_points(dim, h, elastic=False):
    """Points × components of the gradient or strain × dofs, times the root of the weight."""
    return np.array(list(measures(corners(dim), np.full(dim, h), elastic))) * (h / 2) ** (dim / 2)


def stiffness(dim, h, nu=None):
    """Of κ = 1; or with ν, of E = 1."""
    B = at_gauss_points(dim, h, nu is not None)
    return np.einsum("pia,ij,pjb->ab", B, np.eye(dim) if nu is None else hooke(1, nu, dim), B)


def mass(dim, h):
    return np.kron(mass(dim - 1, h), [[h / 3, h / 6], [h / 6, h / 3]]) if dim else np.ones((1, 1))


def boundary_mass(weights, h):
    numbers, M = np.arange(np.prod(np.add(weights.shape, 1))).reshape(np.add(weights.shape, 1)), 0
    for axis, end in product(range(weights.ndim), (0, -1)):
        onto = sparse.eye_array(numbers.size, format="csc")[:, numbers.take(end, axis).ravel()]
        M = M + onto @ assemble(weights.take(end, axis), mass(weights.ndim - 1, h)) @ onto.T
    return sparse.csr_array(M)


def factorised(A):
    return splu(sparse.csc_array(A), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}).solve


def completed(A, free, values, load=0.0, iterate=False):
    """The columns of values, with their free rows solved for. Large 3-D systems must iterate."""
    values = np.where(free[:, None], 0, values).astype(A.dtype)
    K, b = A[free][:, free], (load - A @ values)[free]
    if not iterate:
        values[free] = factorised(K)(b)
        return values
    for column, right in zip(values.T, b.T, strict=True):
        jacobi = sparse.diags_array(1 / K.diagonal())
        column[free], failed = cg(K, right, rtol=1e-10, M=jacobi)
        assert not failed
    return values
