"""The fine space as plain arrays: cells, dofs, coordinates and connected parts."""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.kernels import components, geometry
from edgems.kernels.components import flatten
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import allreduce, private_comm, together


class FineSpace:
    """A degree-1 space on a mesh as it lies now. Collective.

    Attributes:
        dofmap: The dofs of this rank's own cells.
        x: Coordinates of the local dofs, without any axis along which the mesh is flat.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        mesh, index_map = V.mesh, V.dofmap.index_map
        self.V, self.comm = V, private_comm(mesh.comm)
        self.halo = Halo(self.comm, index_map.size_local, np.array(index_map.ghosts))
        self.size: int = index_map.size_global
        cells = mesh.topology.index_map(mesh.topology.dim)
        self.cells: int = cells.size_global
        self.dofmap = np.array(V.dofmap.list[: cells.size_local])
        self._nodes = mesh.geometry.x.copy()
        x, low, high = geometry.coordinates(
            V.dofmap.list, mesh.geometry.dofmaps[0], self._nodes, self.halo.size
        )
        low, high = allreduce(self.comm, low, MPI.MIN), allreduce(self.comm, high, MPI.MAX)
        self.axes = np.flatnonzero(high - low > 1e-12 * (high - low).max())
        if not np.isfinite([low, high]).all() or len(self.axes) < 2:
            raise InputError("the mesh is empty, flat or not finite: check its coordinates")
        self.dim = len(self.axes)
        self.x = x.take(self.axes, axis=1) if self.dim < 3 else x
        self.lower, self.upper = low[self.axes], high[self.axes]

    def moved(self) -> bool:
        """Whether the mesh's nodes have changed since. Collective."""
        same = np.array_equal(self._nodes, self.V.mesh.geometry.x)
        return self.comm.allreduce(not same, op=MPI.LOR)

    def inspect(self, chunks: Iterable[tuple[np.ndarray, np.ndarray]], check: Any) -> None:
        """Call check(matrices, locate) on (cells, matrices), and raise on all ranks. Collective."""
        with together(self.comm):
            for cells, matrices in chunks:
                check(matrices, partial(corners, self.x, self.dofmap, cells))

    @cached_property
    def sample(self) -> np.ndarray:
        """Some thousands of cells, chosen by position, so that the ranks do not matter."""
        weights = 1e5 * np.sqrt([2.0, 3.0, 5.0])[: self.dim] / (self.upper - self.lower)
        scattered = self.x @ weights
        chosen = scattered - np.floor(scattered) <= 2000 / self.cells
        return np.flatnonzero(chosen[self.dofmap[:, 0]])

    @cached_property
    def parts(self) -> tuple[int, np.ndarray]:
        """The number of connected parts, and the part of each owned dof. Collective."""
        parent = np.arange(self.halo.size, dtype=np.int32)
        components.join_cells(self.dofmap, parent)
        count, labels = self.halo.components(flatten(parent))
        return count, labels[: self.halo.owned]


def corners(x: np.ndarray, dofmap: np.ndarray, cells: np.ndarray, i: int) -> np.ndarray:
    """The vertices of ``cells[i]``."""
    return x[dofmap[cells[i]]]
