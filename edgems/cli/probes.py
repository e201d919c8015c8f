"""u at points."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import fem, geometry

from edgems.compat import cell_nodes
from edgems.exceptions import InputError
from edgems.operator.fine_space import FineSpace
from edgems.text import describe


class Probes:
    """Points, found in the mesh before the solve so that a bad one costs nothing. Collective."""

    def __init__(self, space: FineSpace, points: list[tuple[float, ...]]) -> None:
        domain, self._comm = space.V.mesh, space.comm
        self._found: list[tuple[np.ndarray, np.ndarray]] = []
        if not points:
            return
        padding = 1e-9 * (space.upper - space.lower).max()
        tree = geometry.bb_tree(domain, domain.topology.dim, padding=padding)
        for given in points:
            if len(given) != domain.geometry.dim:
                raise InputError(f"--probe needs {domain.geometry.dim} coordinates on this mesh")
            point = np.array([[*given, 0.0][:3]])
            cells = geometry.compute_collisions_points(tree, point).array
            nodes = domain.geometry.x[cell_nodes(domain)[cells]]
            gaps = [_gap(point, x) for x in nodes]
            cells = cells[np.argsort(gaps)[:1]] if min(gaps, default=1.0) < 1e-6 else cells[:0]
            if not self._comm.allreduce(len(cells)):
                raise InputError(
                    f"--probe {describe(given)} lies outside the mesh, which runs from "
                    f"{describe(space.lower)} to {describe(space.upper)}, or in a hole of it"
                )
            self._found.append((point, cells))

    def values(self, u: fem.Function) -> list[float]:
        local = [u.eval(x, cells).item().real if len(cells) else None for x, cells in self._found]
        by_probe = zip(*self._comm.allgather(local), strict=True)
        return [next(value for value in values if value is not None) for values in by_probe]


def _gap(point: np.ndarray, nodes: np.ndarray) -> float:
    """The distance from a point to a cell, over the cell's size.

    It is found at unit size, as dolfinx's tolerances are absolute and a mesh may be in microns.
    """
    unit_cell = (nodes - point) / np.ptp(nodes, axis=0).max()
    return float(np.linalg.norm(geometry.compute_distance_gjk(np.zeros((1, 3)), unit_cell)))
