"""The couplings in a `packed` matrix, as the edges of a graph."""

import numpy as np

from edgems.kernels import packed
from edgems.kernels.components import join
from edgems.kernels.native import at, kernel, release
from edgems.kernels.vectors import assign, axpy


@kernel
def extend_range(S: np.ndarray, n: int, ends: np.ndarray) -> None:
    """(−least, greatest) of the dofs' total couplings."""
    for i in range(n):
        coupling = S[packed.start(n, i) + i] - S[i]
        if coupling > 1e-8 * abs(S[i]):  # else a penalty has swallowed it
            ends[0], ends[1] = max(ends[0], -coupling), max(ends[1], coupling)


@kernel
def link(
    S: np.ndarray, dofs: np.ndarray, fixed: np.ndarray, threshold: float, parent: np.ndarray
) -> None:
    n = len(dofs)
    for i in range(n):
        row = at(S, packed.start(n, i))
        if row[i] > threshold and not fixed[dofs[i]]:
            for j in range(i + 1, n):
                if -row[j] > threshold and not fixed[dofs[j]]:
                    join(parent, dofs[i], dofs[j])


@kernel
def link_nodes(
    S: np.ndarray, dofs: np.ndarray, fixed: np.ndarray, threshold: float, parent: np.ndarray
) -> None:
    """`link` for vectors, whose couplings have either sign."""
    n = len(dofs)
    for i in range(n):
        row = at(S, packed.start(n, i))
        if row[i] > threshold and not fixed[dofs[i]]:
            for j in range(i + 1, n):
                if abs(row[j]) > threshold and not fixed[dofs[j]]:
                    join(parent, dofs[i], dofs[j])


@kernel
def add_grams(S: np.ndarray, labels: np.ndarray, modes: np.ndarray, halves: np.ndarray) -> None:
    """a(m, m') for the ``modes`` cut down to each cluster is ``halves`` plus its transpose."""
    n, p = modes.shape
    forces = np.empty(p)
    for i in range(n):
        if labels[i] >= 0:
            row = at(S, packed.start(n, i))
            assign(at(forces, 0), row[i] / 2, at(modes, i * p), p)
            for j in range(i + 1, n):
                if labels[j] == labels[i]:
                    axpy(at(forces, 0), row[j], at(modes, j * p), p)
            for a in range(p):
                axpy(at(halves, (labels[i] * p + a) * p), modes[i, a], at(forces, 0), p)
    release(forces)


@kernel
def add_energies(S: np.ndarray, dofs: np.ndarray, labels: np.ndarray, energies: np.ndarray) -> None:
    """a(1_c, 1_c), as the couplings that leave c."""
    n = len(dofs)
    own, leaving = np.empty(n, np.int64), S[:n].copy()
    for i in range(n):
        own[i] = labels[dofs[i]]
    for i in range(n):
        row, others = S[packed.start(n, i) + i :], own[i:]
        label, out, total = own[i], leaving[i:], 0.0
        for j in range(n - i):
            coupling = row[j] if others[j] != label else 0.0
            out[j] -= coupling
            total += coupling
        if label >= 0:
            energies[label] += leaving[i] - total
