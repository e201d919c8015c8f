"""The flow that a drop of 1 drives through a simulator's connections. Not collective."""

from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from edgems.io.corner_points.connections import Connections
from edgems.linalg.krylov import Convergence, Correction, System, conjugate_gradients
from edgems.multigrid.graph import Edges, Graph
from edgems.multigrid.level import Level
from edgems.runtime.parallel import dot

_STEPS, _ROUNDS = 300, 4
_CLOSE = 1e-6  # of the flow: the error's energy


class Driven(NamedTuple):
    """By cell. The ``energies`` that are spent in them add up to the flow."""

    pressures: np.ndarray
    energies: np.ndarray


def compartments(links: Connections, count: int) -> np.ndarray:
    """A number for each of so many cells. Those that some path joins have the same."""
    return connected_components(_matrix(links, count), directed=False)[1]


def drive(links: Connections, inlet: np.ndarray, outlet: np.ndarray) -> Driven:
    """Each cell has these transmissibilities to a pressure of 1, and to one of 0."""
    count = len(inlet)
    part = compartments(links, count)
    fed, drained = (np.bincount(part, x)[part] > 0 for x in (inlet, outlet))
    p, flowing = (1.0 + fed - drained) / 2, np.flatnonzero(fed & drained)

    def energies() -> np.ndarray:
        halves = links.actual * (p[links.low] - p[links.high]) ** 2 / 2
        inner = np.bincount(links.low, halves, count) + np.bincount(links.high, halves, count)
        return inner + inlet * (1 - p) ** 2 + outlet * p**2

    if len(flowing):
        matrix = _matrix(links, count)[flowing][:, flowing]
        ends = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        edges, leak = Edges(*ends, matrix.data, matrix.data), (inlet + outlet)[flowing]
        graph = Graph(MPI.COMM_SELF, edges, leak, np.zeros(len(leak), bool))
        level, inner = Level(graph).hold(), partial(dot, graph.comm)
        system = System(graph.product, lambda r: Correction.of(r, level.solve(r), inner), inner)
        # A barrier may leave a far smaller flow than the last guess had, and so a stricter goal.
        for _ in range(_ROUNDS):
            u, goal = p[flowing, None], np.array([_CLOSE * energies().sum()])
            last = system.precondition(inlet[flowing, None] - graph.product(u))
            if last.squares > goal:
                conjugate_gradients(system, u, last, goal / 100, Convergence(np.ones(1), _STEPS))
                p[flowing] = u[:, 0]
    return Driven(p, energies())


def _matrix(links: Connections, count: int) -> sparse.csr_array:
    """Each open connection, in the row of its later cell."""
    low, high, _, _, actual = links.where(links.actual > 0)
    return sparse.csr_array((actual, (np.maximum(low, high), np.minimum(low, high))), (count,) * 2)
