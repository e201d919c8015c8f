"""The six sides of each block of a corner-point grid, whatever their shape."""

from mpi4py import MPI

import basix
import numpy as np

from edgems.flux.halves import Halves
from edgems.linalg.krylov import ratio
from edgems.operator.fine_space import FineSpace
from edgems.runtime.parallel import allreduce
from edgems.sampling import GridMesh
from edgems.text import SIDES
from edgems.upscaling.meshed.sides import HeldSides

_TOP, _BOTTOM = SIDES.index("zmin"), SIDES.index("zmax")


class IndexSides(HeldSides):
    """With no flow across the others, two sides differ by the distance between their middles.

    Where the top meets the bottom, the flow could be infinite, so a cell's bottom is sealed there.
    """

    def __init__(self, space: FineSpace, linear: bool) -> None:
        domain: GridMesh = space.V.mesh
        self._facets = domain.sides[: len(space.dofmap)].copy()
        self._cells = np.column_stack([domain.ijk, domain.block])[: len(space.dofmap)]
        super().__init__(space, np.array([space.lower, space.upper]), linear)
        self.block[self.part[space.vertices[:, 0]]] = self._cells[:, 3]
        self.block, (lengths, volumes) = allreduce(space.comm, self.block, MPI.MAX), domain.sizes()
        self.volumes, block = np.where(volumes > 0, volumes, 1.0), self.block[self.part]
        if linear:  # a side that is not flat drives a flow by itself
            open_ = self._touched.any(axis=(1, 2))[:, None, None]
            self.reach = self.reach._replace(spans=open_ * np.eye(3))
            return
        # Off the sides, the offsets are only a first guess.
        low, high = (
            np.column_stack([self._means(space.x[:, a], self._on[a, end]) for a in range(3)])[block]
            for end in (0, 1)
        )
        shares = ratio(space.x - low, high - low).clip(0, 1)
        self.offsets = np.where(self._on.any(axis=1), self._on[:, 1], shares.T).T * lengths[block]

    def _means(self, values: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        parts = self.part[dofs]
        return ratio(self.by_block(values[dofs], parts), self.by_block(np.ones(len(parts)), parts))

    def _find(self) -> np.ndarray:
        space, corners = self._space, np.array(basix.topology(basix.CellType.tetrahedron)[2])
        cell, facet = np.nonzero((self._facets >= 0) & (self._facets < len(SIDES)))
        side, dofs = self._facets[cell, facet], space.dofmap[cell[:, None], corners[facet]]

        def on(facets: np.ndarray) -> np.ndarray:
            mask = np.zeros(space.halo.size, bool)
            mask[dofs[facets]] = True
            return space.halo.gather(space.halo.reduce(mask, MPI.LOR))

        if not self._linear:
            meets = cell[(side == _BOTTOM) & on(side == _TOP)[dofs].any(axis=1)]
            self.pinched = np.unique(
                np.concatenate(space.comm.allgather(self._cells[meets])), axis=0
            )
            # Each row of four integers becomes one value, so that `isin` compares rows.
            names = [
                np.ascontiguousarray(x, np.int64).view("V32").ravel()
                for x in (self._cells[cell], self.pinched)
            ]
            side[(side == _BOTTOM) & np.isin(names[0], names[1])] = -1
            self._facets[cell, facet] = side
        return np.reshape([on(side == number) for number in range(len(SIDES))], (3, 2, -1))

    def unmeasured(self) -> np.ndarray:
        """By block and axis: a mask of the pairs of sides that meet, or of which one is dead."""
        touched = np.zeros((len(self.volumes), 3, 2), bool)
        np.logical_or.at(touched, self.block, self._touched)
        found = ~touched.all(axis=2)
        found[self.pinched[:, 3], 2] = True
        return found

    def every(self) -> list[np.ndarray]:
        return []  # On an uneven grid, even a uniform κ has an uneven flux.

    def open_halves(self, halves: Halves, axis: int) -> np.ndarray:
        across = self._facets[*np.divmod(halves.boundary, 4)] // 2
        return np.isin(across, range(3) if self._linear else axis)
