"""The field of least energy on a network, by conjugate gradients with a multilevel cycle."""

from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np

from edgems.linalg.krylov import Convergence, Correction, System, ratio
from edgems.multigrid.level import Level
from edgems.multigrid.seam import Seam
from edgems.runtime.parallel import allreduce, dot, firsts
from edgems.solve.iteration import iterate
from edgems.upscaling.cell_problem import ROUNDING
from edgems.upscaling.voxels.network import Network

_VANISHED = 1e-18  # of a first energy, over the contrast: less than any path could conduct


class Minimum(NamedTuple):
    energies: np.ndarray  # as `Minimiser.measure` gives them
    estimate: float  # the relative error of any problem's energy
    iterations: int


class Minimiser(ABC):
    """One vector holds several problems that do not meet: boxes, or strains. Collective.

    Across a periodic `seam`, a field keeps the jumps that it starts with.
    """

    level: Level  # on the network with its seam closed, made by the subclass
    most_steps, loads = 500, 1  # a vector holds so many loads, which vary fastest in it

    def __init__(self, network: Network) -> None:
        self.network, self.pinned = network, np.empty(0, np.int64)
        self.held_components: tuple[np.ndarray, ...] = ()  # nodes, and one component of each
        self.seam = network.seam() if network.lattice.periodic else None

    @abstractmethod
    def measure(self, u: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energies of u as they are reported, and each problem's own. ``room`` is scratch."""

    @abstractmethod
    def scale(self, u: np.ndarray, factors: np.ndarray) -> None:
        """Multiply each problem's part by its factor."""

    def anchors(self, seam: Seam) -> np.ndarray:
        """A mask of one node in each periodic part: the first, which is never an image."""
        groups, halo = self.network.groups, self.network.graph.halo
        count = len(self.network.lattice.groups.box)
        periodic = allreduce(halo.comm, np.bincount(groups[seam.images], minlength=count)) > 0
        return (
            firsts(halo.comm, groups, count, halo.start + np.arange(halo.owned)) & periodic[groups]
        )

    def seen(self, r: np.ndarray, z: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """One number: the part of rᵀz that may belong to the problem of least energy."""
        return np.abs(dot(self.network.graph.comm, r, z))

    def by_load(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(-1, self.loads)

    def apply(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        graph = self.network.graph
        nodes = graph.by_node(graph.product(self.by_load(x), self.by_load(out)))
        if self.seam:
            self.seam.fold(nodes)
        nodes[self.pinned] = 0.0
        self._hold_components(out)
        return out

    def _hold_components(self, x: np.ndarray) -> None:
        if self.held_components:
            x.reshape(-1, self.network.lattice.dim, self.loads)[self.held_components] = 0.0

    def solve(self, u: np.ndarray, rtol: float) -> Minimum:
        """Improves in place a guess that has the held values."""
        graph, (z, product) = self.network.graph, np.empty((2, len(u), 1))
        state = Convergence(np.array([self.level.visible]), self.most_steps)
        rule = _EveryEnergy(self, product, rtol, state)

        def precondition(r: np.ndarray) -> Correction:
            self.level.solve(self.by_load(r), z=self.by_load(z))
            self._hold_components(z)
            if self.seam:
                self.seam.spread(graph.by_node(self.by_load(z)))
            return Correction(r, self.seen(r, z, rule.sizes), lambda: z)

        system = System(partial(self.apply, out=product), precondition, partial(dot, graph.comm))
        iterate(system, rule, u[:, None], state)
        if rule.scales.max() > 1:
            self.scale(u, 1 / rule.scales)
            rule.energies = self.measure(u, product[:, 0])[0]
        steps = self.most_steps - state.steps_left
        return Minimum(rule.energies, max(rule.estimate, ROUNDING), steps)


class _EveryEnergy:
    """A `StoppingRule`: each problem's energy is within rtol² of its least."""

    def __init__(
        self, problems: Minimiser, room: np.ndarray, rtol: float, state: Convergence
    ) -> None:
        self._problems, self._room, self._rtol, self._state = problems, room, rtol, state
        self.scales = self._floors = np.empty(0)

    def residual(self, u: np.ndarray) -> np.ndarray:
        problems = self._problems
        self.energies, sizes = problems.measure(u[:, 0], self._room[:, 0])
        if not len(self.scales):
            # A pore that is held at one value has no energy, which no relative error can reach.
            self._floors = sizes * _VANISHED / problems.network.lattice.contrast
            self.scales = np.ones(len(sizes))
        self._live = live = sizes > self._floors * self.scales**2
        # All the error may lie in one problem. So each is scaled to about the same energy.
        shortfalls = np.where(live, ratio(np.full_like(sizes, sizes.max()), sizes), 1.0)
        if (factors := np.exp2(np.rint(np.log2(shortfalls) / 2))).max() > 4:
            problems.scale(u[:, 0], factors)
            self.scales, sizes = self.scales * factors, sizes * factors**2
        self.sizes = sizes
        return np.negative(problems.apply(u, self._room), out=self._room)

    def errors(self, last: Correction) -> np.ndarray | None:
        squares = self._problems.seen(last.r, last.finish(), self.sizes) / self._state.visible
        self._least = self.sizes[self._live].min(initial=np.inf)
        self.estimate = squares.item() / self._least
        unscaled = squares.item() / self.scales.max() ** 2
        return np.sqrt([self.estimate, unscaled]) if self.estimate > self._rtol**2 else None

    def aim(self, last: Correction) -> np.ndarray:
        target = max(0.9 * self._rtol, 1e-15) ** 2 * self._least
        self._state.sinking = target / self.sizes.sum()
        return np.array([target])
