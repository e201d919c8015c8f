"""The multiscale basis in the user's fine space."""

from typing import Any

from mpi4py import MPI  # noqa: F401  (PETSc needs libmpi loaded)

import numpy as np
from petsc4py import PETSc
from scipy.sparse import coo_array

from edgems.runtime import memory
from edgems.runtime.parallel import allreduce
from edgems.twolevel.formulation import Formulation


def function_counts(method: Formulation[Any]) -> np.ndarray:
    """The number of functions at every vertex. They are numbered in that order. Collective."""
    counts = np.zeros(method.cover.numbering.vertices, dtype=np.int64)
    counts[method.cover.vertices] = [local.functions.shape[1] for local in method.neighbourhoods]
    return allreduce(method.comm, counts)


def central_function(method: Formulation[Any]) -> int:
    """The first function of the vertex nearest the grid's middle that has any. Collective."""
    counts, numbering = function_counts(method), method.cover.numbering
    vertices = np.flatnonzero(counts)
    distances = np.abs(numbering.vertex_index(vertices) - numbering.box_shape / 2).sum(axis=1)
    return int(counts[: vertices[distances.argmin()]].sum())


def basis_function(method: Formulation[Any], index: int) -> np.ndarray:
    """The owned values of one function. Collective."""
    counts = function_counts(method)
    vertex = np.searchsorted(np.cumsum(counts), index, side="right")
    coefficients = np.zeros((len(method.neighbourhoods), method.width, 1))
    coefficients[method.cover.vertices == vertex, index - counts[:vertex].sum()] = 1.0
    return method.expand(method.galerkin.prolong(coefficients))[:, 0]


def basis_matrix(method: Formulation[Any]) -> PETSc.Mat:
    """Fine dofs × functions. Collective.

    Functions of vertices of one parity do not overlap, so each parity is expanded at once.
    """
    numbering, width, owned = method.cover.numbering, method.width, method.fine.halo.owned
    need = 60 * owned * width * 2**numbering.dim
    memory.require(method.comm, need, "the basis matrix", "ask for single basis functions")
    counts = function_counts(method)
    first = np.cumsum(counts) - counts
    layer = method.cover.boxes.overlay.strip >> 1
    parts = []
    for parity in numbering.corners:
        chosen = (numbering.vertex_index(method.cover.vertices) % 2 == parity).all(axis=1)
        values = method.expand(method.galerkin.prolong(chosen[:, None, None] * np.eye(width)))
        rows, slots = np.nonzero(values)
        vertices = numbering.vertex_at(layer + (layer + parity) % 2)
        parts.append((values[rows, slots], rows, first[vertices[rows]] + slots))
    data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    local = coo_array((data, (rows, columns)), shape=(owned, counts.sum())).tocsr()
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    size = (owned, method.fine.space.size), (None, int(counts.sum()))
    return PETSc.Mat().createAIJ(size, csr=csr, comm=method.comm)
