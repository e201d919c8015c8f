"""Clusters of strongly coupled dofs, whose shifts as a whole the local problems cannot feel.

Raising a long fibre of κ = 1e8 as a whole costs little energy, but every local problem holds it
fast at ∂ω. If more such fibres cross ω than the basis can tell apart, a large error leaves almost
no local residual. The net flow into each fibre shows it; in elasticity, the net force and moment.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from edgems.kernels import couplings, rows
from edgems.kernels.components import flatten, join_cells, least_joined
from edgems.linalg.factor import Schur
from edgems.multigrid.nullspace import shortest
from edgems.multiscale.decomposition import Decomposition
from edgems.operator.rigid import motions
from edgems.runtime import workers
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import allreduce

_HARMLESS = 3e3  # contrast, up to which the local residuals show every error soon enough
_STEP = 300.0  # between thresholds


class Couplings(Protocol):
    """A symmetric matrix as the edges of a graph on the rows of a `halo`."""

    halo: Halo

    def ends(self) -> np.ndarray:
        """(−least, greatest) of this rank's rows' total couplings."""

    def joined(self, threshold: float) -> np.ndarray:
        """For each row, the least free row that stronger couplings join it to on this rank."""

    def modes(self, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The clusters' modes, as rows × modes, and the inverses of their energy matrices."""


class Clusters:
    """The connected sets of couplings above each of a few thresholds. Collective."""

    def __init__(self, graph: Couplings) -> None:
        halo, self._comm = graph.halo, graph.halo.comm
        least, threshold = allreduce(self._comm, graph.ends(), MPI.MAX) * [-1, 1]
        self._found: list[tuple[np.ndarray, ...]] = []
        wanted, least = threshold > _HARMLESS * least, max(least, 1e-16 * threshold)
        while wanted and (threshold := threshold / _STEP) > 10 * least:
            count, labels = halo.components(graph.joined(threshold), singles=False)
            if count:
                modes, inverses = graph.modes(labels, count)
                members = np.flatnonzero(labels[: halo.owned] >= 0).astype(np.int32)
                self._found.append((members, labels[members], modes[members], inverses))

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


class BoxCouplings:
    """Those of the skeleton, from its boxes' Schur complements."""

    def __init__(self, decomposition: Decomposition, schur: dict[int, Schur]) -> None:
        self._decomposition, self.halo = decomposition, decomposition.halo
        self._boxes = [(S.values, decomposition.box_dofs[box]) for box, S in schur.items()]
        self._parts = [self._boxes[i :: workers.count()] for i in range(workers.count())]
        self._scalar = decomposition.overlay.space.block_size == 1

    def ends(self) -> np.ndarray:
        ends = np.array([-np.inf, 0.0])
        for S, dofs in self._boxes:
            couplings.extend_range(S, len(dofs), ends)
        return ends

    def joined(self, threshold: float) -> np.ndarray:
        link = couplings.link if self._scalar else couplings.link_nodes

        def joined_in(boxes: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
            parent = np.arange(self.halo.size, dtype=np.int32)
            for S, dofs in boxes:
                link(S, dofs, self._decomposition.fixed, threshold, parent)
            return parent

        parent, *others = workers.in_threads(joined_in, self._parts)
        for other in others:
            join_cells(np.column_stack([np.arange(len(other), dtype=np.int32), other]), parent)
        return flatten(parent)

    def modes(self, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        if not self._scalar:
            return _motions(self._decomposition, self._boxes, labels, count)

        def energies_in(boxes: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
            energies = np.zeros(count)
            for S, dofs in boxes:
                couplings.add_energies(S, dofs, labels, energies)
            return energies

        return _constants(self.halo, np.sum(workers.in_threads(energies_in, self._parts), axis=0))


class FineCouplings:
    """Those of a scalar ``matrix`` on the fine dofs, whose row ``sums`` are given apart."""

    def __init__(
        self, matrix: csr_array, sums: np.ndarray | None, fixed: np.ndarray, halo: Halo
    ) -> None:
        self._matrix, self._sums, self._fixed, self.halo = matrix, sums, halo.gather(fixed), halo

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of dofs, and their weights. A mild contrast never needs them."""
        entries = self._matrix.tocoo()
        apart = entries.row != entries.col
        return np.transpose(entries.coords)[apart], -entries.data[apart]

    def ends(self) -> np.ndarray:
        totals = abs(self._matrix).sum(axis=1) - np.abs(self._matrix.diagonal())
        return np.array([-totals.min(where=totals > 0, initial=np.inf), totals.max(initial=0.0)])

    def joined(self, threshold: float) -> np.ndarray:
        pairs = self._edges[0][self._edges[1] > threshold]
        return least_joined(self.halo.size, pairs[~self._fixed[pairs].any(axis=1)])

    def modes(self, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        start, end = labels[self._edges[0]].T + 1  # so that a dof in no cluster has the bin 0
        energies = np.bincount(start, self._edges[1] * (start != end), count + 1).astype(float)
        if self._sums is not None:
            energies += np.bincount(labels[: self.halo.owned] + 1, self._sums, count + 1)
        return _constants(self.halo, energies[1:])


def _constants(halo: Halo, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `Couplings.modes`, from this rank's part of each cluster's a(1_c, 1_c)."""
    energies = allreduce(halo.comm, energies)
    inverses = np.divide(1.0, energies, out=np.zeros(len(energies)), where=energies > 0)
    return np.ones((halo.size, 1)), inverses[:, None, None]


def _motions(
    decomposition: Decomposition,
    boxes: list[tuple[np.ndarray, np.ndarray]],
    labels: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """`Couplings.modes` for vectors: the rigid-body motions about each cluster's middle."""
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
