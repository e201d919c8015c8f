"""The two-point scheme's flows, mended until they balance, and the lower bound that they give.

A flux q that balances in every cell, and crosses no sealed side, has Kᵢᵢ ≥ ⟨qᵢ⟩² / ⟨q·κ⁻¹q⟩.
Between opposite faces of a cell it is taken to be linear, which makes it a Raviart–Thomas field.
"""

from collections.abc import Iterator

import numpy as np

from edgems.kernels import voxels
from edgems.linalg.krylov import ratio
from edgems.multigrid.balance import Balance, Circuit, Flows
from edgems.multigrid.graph import Graph
from edgems.multigrid.seam import Seam
from edgems.runtime.parallel import allreduce
from edgems.upscaling.voxels.minimiser import Minimum
from edgems.upscaling.voxels.network import Network
from edgems.upscaling.voxels.potentials import Potentials

_MENDING = 5  # times rtol²: the share of the energy that may go on mending the flows
_NOISE = 1e-10  # a share that is not worth more steps


class Fluxes:
    """On a two-point network. Collective."""

    def __init__(self, network: Network, potentials: Potentials) -> None:
        self._network, self._potentials = network, potentials
        self._kinds = network.lattice.kinds.ravel()[network.points]

    def with_bounds(self, u: np.ndarray, axis: int, rtol: float) -> tuple[Minimum, np.ndarray]:
        """`Potentials.solve`, and a lower bound on each group's true energy.

        On flat cells mending costs far more than the solver's error, so the solve then goes on.
        """
        tolerance, before, steps = rtol, np.inf, 0
        while True:
            found = self._potentials.solve(u, tolerance)
            bounds, two_point = self._lower_bounds(self._balanced(u), axis)
            steps, energy = steps + found.iterations, found.energies.sum()
            gap, allowed = energy - two_point.sum(), max(_MENDING * rtol**2, _NOISE) * energy
            if not allowed < gap < before / 2 or found.estimate > tolerance**2:
                return found._replace(iterations=steps), bounds
            tolerance, before = (found.estimate * allowed / gap) ** 0.5 / 2, gap

    def _balanced(self, u: np.ndarray) -> Flows:
        """Those of a potential, however poor it is. Held nodes take up any flow."""
        level, pinned, seam = self._potentials.level, self._potentials.pinned, self._potentials.seam
        leak = np.zeros(len(u))
        leak[pinned] = level.graph.diagonal()[pinned]
        balance = Balance(level.graph.with_leak(leak), level.hierarchy)
        opened = Circuit(self._network.graph) if seam else balance
        left = opened.shortfall(flows := opened.driven(u))
        if not seam:
            left[pinned] = 0.0
            return balance.carry(left, flows)[0]
        seam.fold(left)
        left[pinned] = 0.0
        return _with_mends(flows, balance.carry(left)[0], opened, level.graph, seam)

    def _through_faces(self, flows: Flows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """CutAxis by axis, the flow up it through each cell's low face and through its high one."""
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

    def _lower_bounds(self, flows: Flows, direction: int) -> np.ndarray:
        """Two rows, by group: below the true energy, and below the two-point scheme's."""
        network, lattice = self._network, self._network.lattice
        sums = np.zeros((3, len(lattice.groups.box)))
        for axis, (low, high) in enumerate(self._through_faces(flows)):
            resistances = np.ascontiguousarray(network.table[:, axis])
            voxels.add_dissipation(low, high, self._kinds, resistances, network.groups, sums[1:])
            if axis == direction:
                low += high
                low *= network.along(axis, lattice.axes[axis].widths / 2) * (self._kinds > 0)
                sums[0] = np.bincount(network.groups, low, sums.shape[1])
        work, *dissipations = allreduce(lattice.comm, sums)
        return np.array([work * ratio(work, dissipation) for dissipation in dissipations])

    def fields(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The potential and the mean flux in the lattice's cells, with components last."""
        network, lattice = self._network, self._network.lattice
        potential = np.zeros(lattice.kinds.size, np.float32)
        flux = np.zeros((lattice.kinds.size, 3), np.float32)
        potential[network.points] = u
        for axis, (low, high) in enumerate(self._through_faces(self._balanced(u))):
            low += high
            for other, cells in enumerate(lattice.axes):
                if other != axis:
                    low *= network.along(other, ratio(np.ones(len(cells.widths)), cells.widths))
            flux[network.points, axis] = low * (lattice.unit / 2)
        shape = lattice.kinds.shape
        return potential.reshape(*shape, 1), flux.reshape(*shape, 3)


def _with_mends(flows: Flows, mends: Flows, opened: Circuit, closed: Graph, seam: Seam) -> Flows:
    """Add to the flows on a graph those on the same with its seam ``closed``.

    The other edges keep their order there: see `Seam.merged`. An image is a face with one edge, in
    its own row, which must carry what its master is then short of.
    """
    graph, lengths = opened.graph, closed.weighty.lengths()
    gained, ends = lengths - graph.weighty.lengths(), np.cumsum(lengths)
    ours, theirs = np.ones(len(flows.inner), bool), np.ones(len(mends.inner), bool)
    ours[opened.places[seam.images]] = False
    for count in range(1, gained.max(initial=0) + 1):
        theirs[ends[gained >= count] - count] = False
    flows.inner[ours] += mends.inner[theirs]
    flows.cut[:] += mends.cut[closed.cut_index(graph.cut.rows, graph.cut_links().ends)]
    seam.spread(left := opened.shortfall(flows))
    flows.inner[~ours] = left[seam.images]
    return flows
