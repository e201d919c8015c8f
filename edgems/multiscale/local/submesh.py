"""dolfinx submeshes, and the matrices and vectors on them, cut into patches.

A submesh for each patch would cost as much as the mesh, and MPI would run out of communicators
after some hundreds. So patches that share no vertex share a submesh: their matrices are the
diagonal blocks of one assembly.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem, mesh
from scipy.sparse import coo_array, csr_array

from edgems import compat
from edgems.operator import Operator
from edgems.operator.matrix import local_matrix
from edgems.runtime.parallel import deliver


class Piece(NamedTuple):
    """One rank's part of a patch. Dofs between ranks lie in several pieces, which add up."""

    dofs: np.ndarray  # global numbers in the user's space
    x: np.ndarray
    matrices: list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # rows, columns and values
    vectors: np.ndarray  # vectors × dofs


class Submesh:
    """The owned cells that lie in a patch, given as −1 for those in none. Collective.

    Attributes:
        V: The user's element on the submesh.
        patch, parent_dof: For each local dof of V; the patch is −1 if no cell here has it.
    """

    def __init__(self, operator: Operator, patch_of_cell: np.ndarray) -> None:
        self._operator, self._inside = operator, np.append(patch_of_cell >= 0, False)
        parent, cells = operator.V.mesh, np.flatnonzero(self._inside).astype(np.int32)
        self.mesh, self._cell_map, _, _ = mesh.create_submesh(parent, parent.topology.dim, cells)
        self.V = fem.functionspace(self.mesh, operator.V.ufl_element())
        self._parents = cells, self._cell_map.sub_topology_to_topology(cells, inverse=True)
        size = self.V.dofmap.index_map.size_local + self.V.dofmap.index_map.num_ghosts
        dofmap = self.V.dofmap.list.take(self._parents[1], 0)
        self.patch, self.parent_dof = np.full(size, -1), np.zeros(size, dtype=np.int32)
        self.patch[dofmap] = patch_of_cell[cells, None]
        self.parent_dof[dofmap] = operator.space.dofmap.take(cells, 0)

    def stiffness(self) -> csr_array:
        """The matrix of the user's form, with test and trial functions in `V`."""
        form = compat.restrict(self._operator.elements.form, self.V, self._cell_map, self._inside)
        return local_matrix(form, len(self.patch)) * self._operator.scaling.rows[0]

    def on_cells(self, values: np.ndarray, Q: fem.FunctionSpace | None = None) -> fem.Function:
        """Values on the parent's owned cells, as a piecewise constant Function here."""
        function = fem.Function(Q or fem.functionspace(self.mesh, ("DG", 0)))
        cells, own = self._parents
        function.x.array[function.function_space.dofmap.list[own, 0]] = values[cells]
        return function

    def facets(self, dofs: np.ndarray) -> np.ndarray:
        """The exterior facets with all their dofs in this mask, as ``ds`` takes them."""
        topology, kind = self.mesh.topology, fem.IntegralType.exterior_facet
        topology.create_connectivity(topology.dim - 1, topology.dim)
        found = mesh.exterior_facet_indices(topology)
        cells, sides = fem.compute_integration_domains(kind, topology, found).reshape(-1, 2).T
        table = np.array(basix.topology(self.mesh.basix_cell())[-2])
        chosen = dofs[self.V.dofmap.list[cells[:, None], table[sides]]].all(axis=1)
        return np.column_stack([cells, sides])[chosen].ravel()

    def pieces(
        self, owner: np.ndarray, matrices: Sequence[csr_array], vectors: Sequence[np.ndarray] = ()
    ) -> dict[int, list[Piece]]:
        """Each patch's part of the matrices and vectors, at its ``owner``."""
        space, stacked = self._operator.space, np.reshape(vectors, (len(vectors), len(self.patch)))
        order = np.flatnonzero(self.patch >= 0).astype(np.int32)
        order = order[np.argsort(self.patch[order], kind="stable")]
        cuts = np.flatnonzero(np.diff(self.patch[order])) + 1
        place = np.full(len(self.patch), -1, dtype=np.int32)
        parcels: dict[int, dict[int, Piece]] = defaultdict(dict)
        for dofs in np.split(order, cuts) if len(order) else ():
            place[dofs] = np.arange(len(dofs))
            cut = (matrix[dofs].tocoo() for matrix in matrices)
            blocks = [(rows.row, place.take(rows.col), rows.data) for rows in cut]
            number, local = int(self.patch[dofs[0]]), self.parent_dof[dofs]
            where = space.halo.to_global(local), space.x.take(local, 0)
            parcels[int(owner[number])][number] = Piece(*where, blocks, stacked[:, dofs])
        pieces = defaultdict(list)
        for parcel in deliver(space.comm, parcels):
            for number, piece in parcel.items():
                pieces[number].append(piece)
        return dict(sorted(pieces.items()))


def join(pieces: list[Piece], dofs: np.ndarray) -> tuple[list[csr_array], np.ndarray]:
    """A patch's matrices and vectors, on the dofs with these global numbers."""
    order = np.argsort(dofs).astype(np.int32)
    vectors, parts = np.zeros((len(pieces[0].vectors), len(dofs))), []
    for piece in pieces:
        place = order[np.searchsorted(dofs, piece.dofs, sorter=order)]
        vectors[:, place] += piece.vectors
        parts.append([(place.take(i), place.take(j), data) for i, j, data in piece.matrices])
    entries = (map(np.concatenate, zip(*some, strict=True)) for some in zip(*parts, strict=True))
    return [coo_array((a, (i, j)), (len(dofs),) * 2).tocsr() for i, j, a in entries], vectors
