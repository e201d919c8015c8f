"""The functions of V_off in the user's fine space. Every function here is collective."""

import numpy as np
from petsc4py import PETSc

from edgems.multiscale.two_level import TwoLevel
from edgems.operator.reference import spreading
from edgems.runtime import memory
from edgems.runtime.parallel import allreduce


def _on_rows(formulation: TwoLevel, numbers: np.ndarray) -> np.ndarray:
    own = np.flatnonzero(formulation.space.owners == formulation.comm.rank)
    return formulation.space.prolong((own[:, None] == numbers).astype(formulation.operator.dtype))


def basis_function(formulation: TwoLevel, index: int) -> np.ndarray:
    """The owned values of one function."""
    return formulation.operator.scaling.to_user(
        formulation.expand(_on_rows(formulation, np.array([index])))[:, 0]
    )


def central_function(formulation: TwoLevel) -> np.ndarray:
    """The function of the middle vertex that is nearest to its χ, as owned values.

    That is the one with a constant trace: a bump, where each orthonormal one is lopsided.
    """
    counts, layout = formulation.space.counts, formulation.decomposition
    vertices = np.flatnonzero(counts)
    index = layout.numbering.vertex_index(vertices)
    middle = np.abs(index - layout.numbering.box_shape / 2).sum(axis=1).argmin()
    functions = _on_rows(
        formulation, np.flatnonzero(vertices.repeat(counts[vertices]) == vertices[middle])
    )
    hat = np.maximum(1 - np.abs(layout.t[: len(functions)] - index[middle]), 0).prod(axis=1)
    both = np.column_stack([functions, hat > 0 if formulation.sharp else hat])
    gram = allreduce(formulation.comm, functions.T @ both)
    weights = np.linalg.lstsq(gram[:, :-1], gram[:, -1:])[0]
    return formulation.expand(np.ascontiguousarray(functions @ weights))[:, 0]


def basis_matrix(formulation: TwoLevel) -> PETSc.Mat:
    """Fine dofs × functions."""
    space, boxes, fine = (
        formulation.space,
        formulation.decomposition.boxes,
        formulation.operator.space,
    )
    numbers, units = space.numbers().astype(PETSc.IntType), formulation.operator.scaling.columns
    need = 30 * boxes.halo.size * numbers.shape[1]
    memory.require(formulation.comm, need, "the basis matrix", "ask for single basis functions")
    size = (boxes.halo.owned, None), (None, len(space.owners))
    matrix = PETSc.Mat().createAIJ(size, nnz=[numbers.shape[1]] * 2, comm=formulation.comm)
    matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    for (number, box), columns in zip(boxes.mine.items(), numbers, strict=True):
        rows = boxes.halo.to_global(box.dofs).astype(PETSc.IntType)
        values = space.on_dofs(number) * units[rows % len(units), None]
        matrix.setValues(rows, columns[columns >= 0], values)
    matrix.assemble()
    return spreading(fine).matMult(matrix) if fine.period.any() else matrix
