"""A basis with disjoint supports, stored as one row of values for each dof."""

import numpy as np

from edgems.kernels.native import at, kernel
from edgems.kernels.vectors import axpy, dot


@kernel
def groups_of(dofs: np.ndarray, vertex: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The corner of a box that each of its dofs belongs to."""
    groups = np.zeros(len(dofs), np.int32)
    for i in range(len(dofs)):
        for c in range(len(corners)):
            groups[i] += c * (corners[c] == vertex[dofs[i]])
    return groups


@kernel
def restrict(functions: np.ndarray, row: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    m, columns = out.shape[1:]
    for dof in range(len(row)):
        target = at(out, row[dof] * m * columns)
        if row[dof] >= 0 and columns == 1:
            axpy(target, x[dof, 0], at(functions, dof * m), m)
        elif row[dof] >= 0:
            for j in range(m):
                axpy(at(target, j * columns), functions[dof, j], at(x, dof * columns), columns)


@kernel
def prolong(functions: np.ndarray, row: np.ndarray, weights: np.ndarray, x: np.ndarray) -> None:
    m, columns = weights.shape[1:]
    for dof in range(len(row)):
        source = at(weights, row[dof] * m * columns)
        if row[dof] >= 0 and columns == 1:
            x[dof, 0] = dot(source, at(functions, dof * m), m)
        elif row[dof] >= 0:
            for j in range(m):
                axpy(at(x, dof * columns), functions[dof, j], at(source, j * columns), columns)
