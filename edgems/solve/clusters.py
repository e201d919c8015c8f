"""Clusters of strongly coupled dofs, whose levels the local problems cannot feel.

Raising a long fibre of κ = 1e8 as a whole costs little energy, but every local problem holds it
fast at ∂ω. If more such fibres cross ω than the basis can tell apart, a large error leaves almost
no local residual. The net flow into each fibre shows it.
"""

from mpi4py import MPI

import numpy as np

from edgems.decomposition import Decomposition
from edgems.kernels import couplings, rows
from edgems.kernels.components import flatten
from edgems.kernels.packed import Triangle
from edgems.runtime.parallel import allreduce

_HARMLESS = 3e3  # contrast, up to which the local residuals show every error soon enough
_STEP = 300.0  # between thresholds


class Clusters:
    """The connected sets of couplings above each of a few thresholds. Collective."""

    def __init__(self, decomposition: Decomposition, schur: dict[int, Triangle]) -> None:
        self._comm, halo = decomposition.comm, decomposition.halo
        boxes = [(S.values, decomposition.box_dofs[box]) for box, S in schur.items()]
        ends = np.array([-np.inf, 0.0])
        for S, dofs in boxes:
            couplings.extend_range(S, len(dofs), ends)
        least, threshold = allreduce(self._comm, ends, MPI.MAX) * [-1, 1]
        self._levels: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        wanted, least = threshold > _HARMLESS * least, max(least, 1e-16 * threshold)
        while wanted and (threshold := threshold / _STEP) > 10 * least:
            parent = np.arange(halo.size, dtype=np.int32)
            for S, dofs in boxes:
                couplings.link(S, dofs, decomposition.fixed, threshold, parent)
            count, labels = halo.components(flatten(parent), singles=False)
            energies = np.zeros(count)
            for S, dofs in boxes if count else ():
                couplings.add_energies(S, dofs, labels, energies)
            energies = allreduce(self._comm, energies)
            weights = np.divide(1.0, energies, out=np.zeros(count), where=energies > 0)
            members = np.flatnonzero(labels[: halo.owned] >= 0)
            self._levels.append((members, labels[members], weights))

    def solve(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ 1_c r(1_c) / a(1_c, 1_c), and the most squared error that any threshold shows."""
        result, energy = np.zeros(residuals.shape), np.zeros(residuals.shape[1])
        for members, labels, weights in self._levels:
            flows = np.zeros((len(weights), residuals.shape[1]))
            rows.add(flows, labels, rows.take(residuals, members))
            flows = allreduce(self._comm, flows)
            rows.add(result, members, rows.take(flows * weights[:, None], labels))
            energy = np.maximum(energy, weights @ flows**2)
        return result, energy
