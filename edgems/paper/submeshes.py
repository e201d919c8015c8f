"""The user's forms on dolfinx submeshes, cut into the patches that each submesh holds.

A submesh for each patch would cost as much as the mesh, and MPI would run out of communicators
after some hundreds. So patches that share no vertex share a submesh: their matrices are the
diagonal blocks of one assembly.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.sparse import csr_array

from edgems.fine.integrals import integrals
from edgems.fine.problem import FineProblem
from edgems.linalg.sparse import renumbered
from edgems.runtime.parallel import deliver


class Piece(NamedTuple):
    """One rank's part of a patch. Dofs between ranks lie in several pieces, which add up."""

    dofs: np.ndarray  # global numbers in the user's space
    x: np.ndarray
    matrix: csr_array
    load: np.ndarray


def assemble_patches(
    fine: FineProblem, patch_of_cell: np.ndarray, owner: np.ndarray, load: fem.Form | None
) -> dict[int, list[Piece]]:
    """a and ``load`` on separate patches of cells (−1: in none), at their owners. Collective."""
    cells = np.flatnonzero(patch_of_cell >= 0).astype(np.int32)
    if not fine.comm.allreduce(len(cells), op=MPI.MAX):
        return {}
    parent = fine.V.mesh
    submesh, cell_map, _, _ = mesh.create_submesh(parent, parent.topology.dim, cells)
    V = fem.functionspace(submesh, ("Lagrange", 1))
    inside = np.append(patch_of_cell >= 0, False)
    size = V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts
    matrix = local_matrix(_restrict(fine.elements.form, V, cell_map, inside), size)
    vector = np.zeros(size)
    if load is not None:
        fem.assemble_vector(vector, _restrict(load, V, cell_map, inside))

    dofmap = V.dofmap.list.take(cell_map.sub_topology_to_topology(cells, inverse=True), 0)
    patch, parent_dof = np.full(size, -1), np.zeros(size, dtype=np.int32)
    patch[dofmap], parent_dof[dofmap] = patch_of_cell[cells, None], fine.space.dofmap.take(cells, 0)
    parcels: dict[int, dict[int, Piece]] = defaultdict(dict)
    for number, dofs, block in _diagonal_blocks(matrix, patch):
        local = parent_dof[dofs]
        piece = Piece(fine.halo.to_global(local), fine.space.x.take(local, 0), block, vector[dofs])
        parcels[int(owner[number])][number] = piece
    pieces = defaultdict(list)
    for parcel in deliver(fine.comm, parcels):
        for number, piece in parcel.items():
            pieces[number].append(piece)
    return pieces


def local_matrix(form: fem.Form, size: int) -> csr_array:
    """The part of a matrix that this rank's cells give, on its ``size`` owned and ghost dofs."""
    matrix = fem.assemble_matrix(form)
    shape = len(matrix.indptr) - 1, matrix.index_map(1).size_local + matrix.index_map(1).num_ghosts
    # dolfinx leaves room for other ranks' cells, in further columns.
    starts = matrix.indptr.astype(np.int32 if len(matrix.data) < 2**31 else np.int64)
    local = csr_array((matrix.data, matrix.indices, starts), shape=shape)
    return local if shape == (size, size) else local[:size, :size]


def join(pieces: list[Piece], places: list[np.ndarray], size: int) -> tuple[csr_array, np.ndarray]:
    """A patch's matrix and load, with each piece's dofs at its ``places``."""
    load, parts = np.zeros(size), []
    for piece, place in zip(pieces, places, strict=True):
        load[place] += piece.load
        every = np.arange(len(place), dtype=np.int32)
        parts.append(renumbered(piece.matrix, every, place.astype(np.int32), size))
    return sum(parts[1:], parts[0]), load


def _restrict(
    form: fem.Form, V: fem.FunctionSpace, cell_map: mesh.EntityMap, inside: np.ndarray
) -> fem.Form:
    """The same compiled kernels and coefficients, with test and trial functions on a submesh.

    The measures stay the parent's, so subdomains keep their tags and ds stays off ∂ω.
    """
    terms = defaultdict(list)
    for integral in integrals(form):
        entities = integral.entities[inside[integral.entities[:, 0]]].ravel()
        terms[integral.kind].append(
            (integral.number, integral.address, entities, integral.coefficients)
        )
    whole = form._cpp_object
    return fem.Form(
        type(whole)(
            [V._cpp_object] * form.rank,
            dict(terms),
            whole.coefficients,
            whole.constants,
            False,
            [cell_map._cpp_object],
            whole.mesh,
        )
    )


def _diagonal_blocks(
    matrix: csr_array, patch: np.ndarray
) -> Iterator[tuple[int, np.ndarray, csr_array]]:
    order = np.flatnonzero(patch >= 0).astype(np.int32)
    order = order[np.argsort(patch[order], kind="stable")]
    place = np.full(matrix.shape[1], -1, dtype=np.int32)
    for dofs in np.split(order, np.flatnonzero(np.diff(patch[order])) + 1) if len(order) else []:
        place[dofs] = np.arange(len(dofs))
        yield int(patch[dofs[0]]), dofs, renumbered(matrix, dofs, place, len(dofs))
