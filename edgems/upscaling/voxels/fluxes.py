"""The two-point scheme's flows, mended until they balance, and the lower bound that they give.

A flux q that balances in every cell, and crosses no sealed side, has Kᵢᵢ ≥ ⟨qᵢ⟩² / ⟨q·κ⁻¹q⟩.
Between opposite faces of a cell it is taken to be linear, which makes it a Raviart–Thomas field.
"""

from collections.abc import Iterator

import numpy as np

from edgems.kernels import voxels
from edgems.linalg.balance import Balance, Flows
from edgems.linalg.krylov import ratio
from edgems.runtime.parallel import allreduce
from edgems.upscaling.voxels.network import Network
from edgems.upscaling.voxels.potentials import Potentials


class Fluxes:
    """On a two-point network. Collective."""

    def __init__(self, network: Network, potentials: Potentials) -> None:
        self._network, self._potentials = network, potentials
        self._balance = Balance(network.graph, potentials.level.pieces)
        self._kinds = network.lattice.kinds.ravel()[network.points]

    def balanced(self, u: np.ndarray) -> Flows:
        """Those of a potential, however poor it is. Held nodes take up any flow."""
        flows, pinned = self._balance.driven(u), self._potentials.pinned
        left, leak = self._balance.shortfall(flows), np.zeros(len(u))
        left[pinned], leak[pinned] = 0.0, self._network.graph.diagonal()[pinned]
        return self._balance.carry(left, leak, flows)[0]

    def through_faces(self, flows: Flows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Axis by axis, the flow up it through each cell's low face and through its high one."""
        graph, dim = self._network.graph, self._network.lattice.dim
        low, high = np.empty((2, len(self._kinds)))
        for axis in range(dim):
            voxels.face_flows(
                graph.weighty.pattern, self._network.slants, flows.inner, axis, low, high
            )
            if axis == dim - 1:
                up, rows = graph.halo.ghosts[graph.cut.ends] > graph.halo.start, graph.cut.rows
                low[rows[~up]], high[rows[up]] = -flows.cut[~up], flows.cut[up]
            yield low, high

    def lower_bounds(self, flows: Flows, direction: int) -> np.ndarray:
        """Of the least energy in each group."""
        network, lattice = self._network, self._network.lattice
        work, dissipation = sums = np.zeros((2, len(lattice.groups.box)))
        for axis, (low, high) in enumerate(self.through_faces(flows)):
            resistances = np.ascontiguousarray(network.table[:, axis])
            voxels.add_dissipation(low, high, self._kinds, resistances, network.groups, dissipation)
            if axis == direction:
                low += high
                low *= network.along(axis, lattice.axes[axis].widths / 2) * (self._kinds > 0)
                work += np.bincount(network.groups, low, len(work))
        work, dissipation = allreduce(lattice.comm, sums)
        return work * ratio(work, dissipation)

    def fields(self, u: np.ndarray, flows: Flows) -> tuple[np.ndarray, np.ndarray]:
        """The potential and the mean flux in the lattice's cells, with components last."""
        network, lattice = self._network, self._network.lattice
        potential = np.zeros(lattice.kinds.size, np.float32)
        flux = np.zeros((lattice.kinds.size, 3), np.float32)
        potential[network.points] = u
        for axis, (low, high) in enumerate(self.through_faces(flows)):
            low += high
            for other, cells in enumerate(lattice.axes):
                if other != axis:
                    low *= network.along(other, ratio(np.ones(len(cells.widths)), cells.widths))
            flux[network.points, axis] = low / 2
        shape = lattice.kinds.shape
        return potential.reshape(*shape, 1), flux.reshape(*shape, 3)
