"""Clusters of strongly coupled dofs, whose levels the local problems cannot feel.

Raising a long fibre of κ = 1e8 as a whole costs little energy, but every local problem holds it
fast at ∂ω. If more such fibres cross ω than the basis can tell apart, a large error leaves almost
no local residual. The net flow into each fibre shows it.
"""

from mpi4py import MPI

import numpy as np

from edgems.coarse.cover import Cover
from edgems.linalg import packed
from edgems.linalg.components import flatten, join
from edgems.linalg.native import at, kernel
from edgems.runtime.parallel import allreduce

_HARMLESS = 3e3  # contrast, up to which the local residuals show every error soon enough
_STEP = 300.0  # between thresholds


class Clusters:
    """The connected sets of couplings above each of a few thresholds. Collective."""

    def __init__(self, cover: Cover, schur: dict[int, np.ndarray]) -> None:
        self._comm, halo = cover.comm, cover.halo
        boxes = [(S, cover.box_dofs[box]) for box, S in schur.items()]
        ends = np.array([-np.inf, 0.0])
        for S, dofs in boxes:
            _extend_range(S, len(dofs), ends)
        least, threshold = allreduce(self._comm, ends, MPI.MAX) * [-1, 1]
        self._levels: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        wanted, least = threshold > _HARMLESS * least, max(least, 1e-16 * threshold)
        while wanted and (threshold := threshold / _STEP) > 10 * least:
            parent = np.arange(halo.size, dtype=np.int32)
            for S, dofs in boxes:
                _link(S, dofs, cover.fixed, threshold, parent)
            count, labels = halo.components(flatten(parent), singles=False)
            energies = np.zeros(count)
            for S, dofs in boxes if count else ():
                _add_energies(S, dofs, labels, energies)
            energies = allreduce(self._comm, energies)
            weights = np.divide(1.0, energies, out=np.zeros(count), where=energies > 0)
            members = np.flatnonzero(labels[: halo.owned] >= 0)
            self._levels.append((members, labels[members], weights))

    def solve(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ 1_c r(1_c) / a(1_c, 1_c), and the most squared error that any threshold shows."""
        result, energy = np.zeros(residuals.shape), np.zeros(residuals.shape[1])
        for members, labels, weights in self._levels:
            flows = np.zeros((len(weights), residuals.shape[1]))
            _move(residuals, members, flows, labels)
            flows = allreduce(self._comm, flows)
            _move(flows * weights[:, None], labels, result, members)
            energy = np.maximum(energy, weights @ flows**2)
        return result, energy


@kernel
def _move(x: np.ndarray, rows: np.ndarray, out: np.ndarray, places: np.ndarray) -> None:
    for i in range(len(rows)):
        for column in range(x.shape[1]):
            out[places[i], column] += x[rows[i], column]


@kernel
def _extend_range(S: np.ndarray, n: int, ends: np.ndarray) -> None:
    """(−least, greatest) of the dofs' total couplings."""
    for i in range(n):
        coupling = S[packed.start(n, i) + i] - S[i]
        if coupling > 1e-8 * abs(S[i]):  # else a penalty has swallowed it
            ends[0], ends[1] = max(ends[0], -coupling), max(ends[1], coupling)


@kernel
def _link(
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
def _add_energies(
    S: np.ndarray, dofs: np.ndarray, labels: np.ndarray, energies: np.ndarray
) -> None:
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
