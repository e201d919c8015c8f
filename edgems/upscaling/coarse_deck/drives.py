"""The flow that a drop of 1 drives through a simulator's connections. Not collective."""

import warnings
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from edgems.exceptions import ConvergenceWarning
from edgems.io.corner_points.connections import Connections
from edgems.linalg.krylov import Convergence, conjugate_gradients
from edgems.multigrid.graph import Edges, Graph
from edgems.multigrid.level import Level

_STEPS, _ROUNDS = 300, 6
_CLOSE = 1e-6  # of the flow: the error's energy


class Driven(NamedTuple):
    """By cell. The ``energies`` that are spent in them add up to the flow."""

    pressures: np.ndarray
    energies: np.ndarray


def compartments(joined: Connections, count: int) -> np.ndarray:
    """A number for each of so many cells. Those that some path joins have the same."""
    return _parts(_matrix(joined, count))


def drive(joined: Connections, inlet: np.ndarray, outlet: np.ndarray) -> Driven:
    """Each cell has these transmissibilities to a pressure of 1, and to one of 0."""
    count = len(inlet)
    matrix = _matrix(joined, count)
    part = _parts(matrix)
    fed, drained = (np.bincount(part, x)[part] > 0 for x in (inlet, outlet))
    p, flowing = (1.0 + fed - drained) / 2, np.flatnonzero(fed & drained)

    def energies() -> np.ndarray:
        spent = joined.actual * (p[joined.low] - p[joined.high]) ** 2 / 2
        inner = np.bincount(joined.low, spent, count) + np.bincount(joined.high, spent, count)
        return inner + inlet * (1 - p) ** 2 + outlet * p**2

    if len(flowing):
        matrix = matrix[flowing][:, flowing]
        ends = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        edges, leak = Edges(*ends, matrix.data, matrix.data), (inlet + outlet)[flowing]
        graph = Graph(MPI.COMM_SELF, edges, leak, np.zeros(len(leak), bool))
        system = Level(graph).hold().system()
        # A barrier may leave a far smaller flow than the last guess had, and so a stricter goal.
        for _ in range(_ROUNDS):
            u, goal = p[flowing, None], np.array([_CLOSE * energies().sum()])
            last = system.precondition(inlet[flowing, None] - graph.product(u))
            if last.squares <= goal:
                break
            conjugate_gradients(system, u, last, goal / 100, Convergence(np.ones(1), _STEPS))
            p[flowing] = u[:, 0]
        else:
            message = "a two-point flow did not converge, so the coarse deck may be far off"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Driven(p, energies())


def _matrix(joined: Connections, count: int) -> sparse.csr_array:
    """Each open connection, in the row of its later cell."""
    low, high, _, _, actual = joined.where(joined.actual > 0)
    return sparse.csr_array((actual, (np.maximum(low, high), np.minimum(low, high))), (count,) * 2)


def _parts(matrix: sparse.csr_array) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components  # slow to load

    return connected_components(matrix, directed=False)[1]
