"""The potential of least energy on a network, for one direction after another."""

from functools import reduce
from operator import or_

import numpy as np

from edgems.multigrid.level import Level
from edgems.upscaling.cell_problem import CellProblem
from edgems.upscaling.voxels.minimiser import Minimiser
from edgems.upscaling.voxels.network import Network


class Potentials(Minimiser):
    """The finest level's pieces serve all directions. Collective."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        graph = self.seam.merged(network.graph) if self.seam else network.graph
        # The ranks' slabs cut the strong edges of flat cells, so a level of any size may stall.
        self.level = Level(graph, gatherable=np.inf)

    def start(self, problem: CellProblem, axis: int) -> np.ndarray:
        """Get ready for a mean slope of 1 along an axis, and return a guess that has it."""
        network, lattice = self.network, self.network.lattice
        reach = lattice.groups.reach
        u, slopes = np.zeros(len(network.points)), problem.gradients(reach.spans)[:, axis, 0]
        for other in np.flatnonzero(slopes.any(axis=0)).tolist():
            u += network.coordinates(other) * slopes[network.groups, other]
        pinned = np.flatnonzero(self._held(axis) | ~reach.driven(axis)[network.groups])
        stale = not (self.level.hierarchy and np.array_equal(pinned, self.pinned))
        if lattice.comm.allreduce(stale):
            self.pinned = pinned
            self.level.hold(pinned)
        return u

    def _held(self, axis: int) -> np.ndarray:
        network, lattice = self.network, self.network.lattice
        if self.seam:
            return self.anchors(self.seam)  # as each part's level is free
        axes = range(lattice.dim) if lattice.boundary == "linear" else [axis]
        return reduce(or_, (network.on_side(a, end) for a in axes for end in (0, 1)))

    def energies(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """a(u, v) by group."""
        network = self.network
        return network.graph.energies(u, v, network.groups, len(network.lattice.groups.box))

    def measure(self, u: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By group, and by box."""
        energies = np.maximum(self.energies(u, u), 0.0)
        return energies, self.network.lattice.by_box(energies)

    def scale(self, u: np.ndarray, factors: np.ndarray) -> None:
        u *= factors[self.network.lattice.groups.box][self.network.groups]
