"""Clusters of strongly coupled dofs, whose shifts as a whole the local problems cannot feel.

Raising a long fibre of κ = 1e8 as a whole costs little energy, but every local problem holds it
fast at ∂ω. If more such fibres cross ω than the basis can tell apart, a large error leaves almost
no local residual. The net flow into each fibre shows it; in elasticity, the net force and moment.
"""

from mpi4py import MPI

import numpy as np

from edgems.decomposition import Decomposition
from edgems.kernels import couplings, rows
from edgems.kernels.components import flatten
from edgems.linalg.factor import Schur
from edgems.linalg.seam import shortest
from edgems.operator.rigid import motions
from edgems.runtime.parallel import allreduce

_HARMLESS = 3e3  # contrast, up to which the local residuals show every error soon enough
_STEP = 300.0  # between thresholds


class Clusters:
    """The connected sets of couplings above each of a few thresholds. Collective."""

    def __init__(self, decomposition: Decomposition, schur: dict[int, Schur]) -> None:
        self._comm, halo = decomposition.comm, decomposition.halo
        boxes = [(S.values, decomposition.box_dofs[box]) for box, S in schur.items()]
        ends = np.array([-np.inf, 0.0])
        for S, dofs in boxes:
            couplings.extend_range(S, len(dofs), ends)
        least, threshold = allreduce(self._comm, ends, MPI.MAX) * [-1, 1]
        self._found: list[tuple[np.ndarray, ...]] = []
        scalar = decomposition.overlay.space.block_size == 1
        link = couplings.link if scalar else couplings.link_nodes
        wanted, least = threshold > _HARMLESS * least, max(least, 1e-16 * threshold)
        while wanted and (threshold := threshold / _STEP) > 10 * least:
            parent = np.arange(halo.size, dtype=np.int32)
            for S, dofs in boxes:
                link(S, dofs, decomposition.fixed, threshold, parent)
            count, labels = halo.components(flatten(parent), singles=False)
            if count:
                found = (_constants if scalar else _motions)(decomposition, boxes, labels, count)
                members = np.flatnonzero(labels[: halo.owned] >= 0)
                self._found.append((members, labels[members], found[0][members], found[1]))

    def __bool__(self) -> bool:
        return bool(self._found)

    def solve(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ 1_c r(1_c) / a(1_c, 1_c), and the most squared error that any threshold shows."""
        result, energy = np.zeros(residuals.shape), np.zeros(columns := residuals.shape[1])
        for members, labels, modes, inverses in self._found:
            flows = np.zeros((len(inverses), width := modes.shape[1] * columns))
            terms = modes[:, :, None] * rows.take(residuals, members)[:, None]
            rows.add(flows, labels, terms.reshape(-1, width))
            flows = allreduce(self._comm, flows).reshape(len(inverses), -1, columns)
            shifts = inverses @ flows
            rows.add(result, members, np.einsum("ip,ipj->ij", modes, shifts[labels], order="C"))
            energy = np.maximum(energy, np.einsum("cpj,cpj->j", flows, shifts))
        return result, energy


def _constants(
    decomposition: Decomposition,
    boxes: list[tuple[np.ndarray, np.ndarray]],
    labels: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The clusters' modes, as rows × modes, and the inverses of their energy matrices."""
    energies = np.zeros(count)
    for S, dofs in boxes:
        couplings.add_energies(S, dofs, labels, energies)
    energies = allreduce(decomposition.comm, energies)
    inverses = np.divide(1.0, energies, out=np.zeros(count), where=energies > 0)
    return np.ones((len(labels), 1)), inverses[:, None, None]


def _motions(
    decomposition: Decomposition,
    boxes: list[tuple[np.ndarray, np.ndarray]],
    labels: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The same for vectors: the rigid-body motions about each cluster's middle."""
    comm, x, space = decomposition.comm, decomposition.x, decomposition.overlay.space
    own = np.flatnonzero(labels[: decomposition.halo.owned] >= 0)

    def mean(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((count, x.shape[1] + 1))
        rows.add(sums, labels[own], np.column_stack([values, np.ones(len(own))]))
        sums = allreduce(comm, sums)
        return sums[:, :-1] / sums[:, -1:]

    middles = mean(x[own])
    if space.period.any():  # a cluster may lie across a seam, so its mean is taken on a circle
        radii = (space.upper - space.lower) / (2 * np.pi)
        angles = np.arctan2(mean(np.sin(x[own] / radii)), mean(np.cos(x[own] / radii)))
        middles = np.where(space.period, angles * radii, middles)
    offsets = shortest(x - middles[labels], space.period) / (space.upper - space.lower).max()
    modes = motions(offsets, decomposition.component, space.block_size)
    grams = np.zeros((count, *[modes.shape[1]] * 2))
    for S, dofs in boxes:
        couplings.add_grams(S, labels[dofs], modes[dofs], grams)
    grams = allreduce(comm, grams + grams.transpose(0, 2, 1))
    values, vectors = np.linalg.eigh(grams)
    felt = values > 1e-10 * np.abs(values).max(axis=1, keepdims=True)
    vectors *= (felt / np.sqrt(np.where(felt, values, 1.0)))[:, None]
    return modes, vectors @ vectors.transpose(0, 2, 1)
