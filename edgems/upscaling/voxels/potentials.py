"""The potential of least energy on a network, for one set of held nodes after another."""

from typing import NamedTuple

import numpy as np

from edgems.linalg.krylov import Correction, Progress, System, conjugate_gradients
from edgems.linalg.level import BLINDNESS, Level
from edgems.runtime.parallel import allreduce
from edgems.upscaling.cell_problem import ROUNDING
from edgems.upscaling.voxels.network import Network

_MOST_STEPS = 500
_VANISHED = 1e-18  # of a box's first energy, over the contrast: less than any path could conduct


class Potential(NamedTuple):
    energies: np.ndarray  # by group
    estimate: float  # the relative error of any box's energy
    iterations: int


class Potentials:
    """The finest level's pieces serve all directions. Collective."""

    def __init__(self, network: Network) -> None:
        # Slabs cut the strong edges of flat cells. Pieces that stop growing there are gathered.
        self._network, self.level = network, Level(network.graph, gatherable=np.inf)
        self.pinned = np.array([-1])  # none yet, and unlike any that will be

    def hold(self, mask: np.ndarray) -> None:
        graph, pinned = self._network.graph, np.flatnonzero(mask)
        if graph.comm.allreduce(not np.array_equal(pinned, self.pinned)):
            self.pinned = pinned
            self.level.hold(pinned)

    def energies(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """a(u, v) by group."""
        network = self._network
        return network.graph.energies(u, v, network.groups, len(network.lattice.groups.box))

    def solve(self, u: np.ndarray, rtol: float) -> Potential:
        """Improves in place a guess that has the held values."""
        graph, lattice, pinned = self._network.graph, self._network.lattice, self.pinned
        r, z, product = (np.empty((len(u), 1)) for _ in range(3))

        def apply(x: np.ndarray, out: np.ndarray = product) -> np.ndarray:
            graph.product(x[:, 0], out[:, 0])[pinned] = 0.0
            return out

        def inner(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return allreduce(graph.comm, [np.vdot(x, y)])

        def precondition(r: np.ndarray) -> Correction:
            self.level.solve(r[:, 0], z=z[:, 0])
            return Correction(r, np.abs(inner(r, z)), np.empty((0, 1)), lambda: z)

        state = Progress(np.array([BLINDNESS**-2 / self.level.strain]), _MOST_STEPS)
        last: Correction | None = None
        before, scales, floors = np.inf, np.ones(len(lattice.volumes)), None
        while True:
            energies = self.energies(u, u)
            boxes = lattice.by_box(energies)
            # A pore that is held at one value has no energy, which no relative error can reach.
            floors = boxes * _VANISHED / lattice.contrast if floors is None else floors
            if not (live := boxes > floors * scales**2).any():
                error, least = 0.0, 1.0
                break
            # All the error may lie in one box. So each is scaled to about the same energy.
            factors = np.exp2(
                np.rint(np.log2(boxes.max() / np.where(live, boxes, boxes.max())) / 2)
            )
            if factors.max() > 4:
                u *= factors[lattice.groups.box][self._network.groups]
                last, before, scales = None, np.inf, scales * factors
                continue
            np.negative(apply(u[:, None]), out=product)
            # The last correction serves if its residual is within 1 % of the true one.
            if last is not None:
                r -= product
                last = last if inner(r, r) <= 1e-4 * inner(product, product) else None
            r[:] = product
            last = last or precondition(r)
            least, error = boxes[live].min(), (last.squares / state.visible).item()
            if error <= rtol**2 * least or not error < before / 4 or not state.steps_left:
                break
            before, share = error, max(0.9 * rtol, 1e-15) ** 2
            state.sinking = share * least / boxes.sum()
            system = System(apply, precondition, inner)
            last = conjugate_gradients(system, u[:, None], last, np.array([share * least]), state)
        if scales.max() > 1:
            u /= scales[lattice.groups.box][self._network.groups]
        energies = np.maximum(energies, 0.0) / scales[lattice.groups.box] ** 2
        return Potential(energies, max(error / least, ROUNDING), _MOST_STEPS - state.steps_left)
