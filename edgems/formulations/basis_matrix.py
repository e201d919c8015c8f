"""The multiscale basis in the user's fine space."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import coo_array

from edgems.formulations.multilevel import MultilevelFormulation
from edgems.formulations.two_level import TwoLevel
from edgems.operator.reference import spreading
from edgems.runtime import memory
from edgems.runtime.parallel import allreduce


def central_function(method: TwoLevel) -> np.ndarray:
    """The function of the middle vertex that is nearest to its χ, as owned values. Collective.

    That is the one with a constant trace: a bump, where each orthonormal one is lopsided.
    """
    space, layout = method.coarse_space, method.decomposition
    vertices = np.flatnonzero(space.counts)
    index = layout.numbering.vertex_index(vertices)
    middle = np.abs(index - layout.numbering.box_shape / 2).sum(axis=1).argmin()
    chosen = (layout.vertices == vertices[middle])[:, None, None]
    functions = space.prolong(chosen * np.eye(space.width, dtype=method.operator.dtype))
    hat = np.maximum(1 - np.abs(layout.t[: len(functions)] - index[middle]), 0).prod(axis=1)
    both = np.column_stack([functions, hat > 0 if method.sharp else hat])
    gram = allreduce(method.comm, functions.T @ both)
    weights = np.linalg.lstsq(gram[:, :-1], gram[:, -1:])[0]
    return method.expand(np.ascontiguousarray(functions @ weights))[:, 0]


def basis_function(method: TwoLevel | MultilevelFormulation, index: int) -> np.ndarray:
    """The owned values of one function. Collective."""
    if isinstance(method, MultilevelFormulation):
        return 1.0 * (method.level.piece_numbers() == index)
    space, mine = method.coarse_space, method.decomposition.vertices
    vertex = np.searchsorted(np.cumsum(space.counts), index, side="right")
    coefficients = np.zeros((len(mine), space.width, 1), method.operator.dtype)
    coefficients[mine == vertex, index - space.counts[:vertex].sum()] = 1.0
    return method.operator.scaling.to_user(method.expand(space.prolong(coefficients))[:, 0])


def basis_matrix(method: TwoLevel | MultilevelFormulation) -> PETSc.Mat:
    """Fine dofs × functions. Collective."""
    local = (_by_colour(method) if isinstance(method, TwoLevel) else _of_pieces(method)).tocsr()
    pattern = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType)
    csr = *pattern, local.data.astype(PETSc.ScalarType)
    size, space = ((local.shape[0], None), (None, local.shape[1])), method.operator.space
    matrix = PETSc.Mat().createAIJ(size, csr=csr, comm=space.comm)
    return spreading(space).matMult(matrix) if space.period.any() else matrix


def _of_pieces(method: MultilevelFormulation) -> coo_array:
    pieces = method.level.piece_numbers()
    rows, shape = np.flatnonzero(pieces >= 0), (len(pieces), method.level.sizes[1])
    return coo_array((np.ones(len(rows)), (rows, pieces[rows])), shape=shape)


def _by_colour(method: TwoLevel) -> coo_array:
    """Functions of vertices of one colour do not overlap, so each colour is expanded at once."""
    decomposition, space = method.decomposition, method.coarse_space
    owned = method.operator.halo.owned
    numbering, width, counts = decomposition.numbering, space.width, space.counts
    need = 60 * owned * width * 2**numbering.dim
    memory.require(method.comm, need, "the basis matrix", "ask for single basis functions")
    first = np.cumsum(counts) - counts
    parts = []
    colours = np.append(numbering.apart(), -1)
    layer = decomposition.overlay.strip >> 1
    reaching = [numbering.vertex_at(layer + corner) for corner in numbering.corners]
    for colour in np.unique(colours[:-1]):
        chosen = colours[decomposition.vertices] == colour
        values = method.expand(
            space.prolong(chosen[:, None, None] * np.eye(width, dtype=method.operator.dtype))
        )
        rows, slots = np.nonzero(method.operator.scaling.to_user(values))
        vertices = np.max([np.where(colours[v] == colour, v, -1) for v in reaching], axis=0)
        parts.append((values[rows, slots], rows, first[vertices[rows]] + slots))
    data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return coo_array((data, (rows, columns)), shape=(owned, int(counts.sum())))
