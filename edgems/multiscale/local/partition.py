"""The paper's partition of unity χ and its weight κ̃. Both functions are collective."""

import numpy as np
import ufl
from dolfinx import fem

from edgems.kernels import sparse
from edgems.linalg.factor import sparse_cholesky
from edgems.multiscale.decomposition import Decomposition
from edgems.multiscale.local.submesh import Submesh, join
from edgems.operator import Operator, cells
from edgems.runtime.parallel import together


def partition_of_unity(
    operator: Operator, decomposition: Decomposition, vertices: np.ndarray
) -> np.ndarray:
    """(4.1): a(χᵢ, v) = 0 on the submesh of a box, with the hat on its boundary.

    That is solved for the boxes around a mask of vertices.
    Returns owned dofs × 2^d: a column holds the χᵢ of every other vertex, which do not overlap.
    """
    boxes, numbering = decomposition.boxes, decomposition.numbering
    hats = decomposition.hats.by_parity(decomposition.hats.coordinates(boxes.x, boxes.strip))
    sums, plans = operator.nullspace.sums, sparse.sparse_plans()
    sums = None if sums is None else boxes.halo.gather(sums)
    every = np.arange(numbering.boxes)
    wanted = vertices[decomposition.hats.corners(every)].any(axis=1) & (boxes.owner >= 0)
    colours = numbering.colours(numbering.box_index(every), 2)
    on_skeleton, box_of = hats * boxes.skeleton[:, None], boxes.overlay.box
    harmonic = on_skeleton * (np.arange(len(hats)) < boxes.halo.owned)[:, None]
    for colour in np.unique(colours[wanted]):
        submesh = Submesh(operator, np.where((wanted & (colours == colour))[box_of], box_of, -1))
        pieces = submesh.pieces(boxes.owner, [submesh.stiffness()])
        with together(operator.comm):
            for number, parts in pieces.items():
                dofs, n = boxes.mine[number].dofs, boxes.mine[number].plan.eliminated
                A, chi = join(parts, boxes.halo.to_global(dofs))[0][0], on_skeleton[dofs]
                factor = sparse_cholesky(A, np.arange(len(dofs)) < n, boxes.x[dofs], plans)
                for _ in range(2):  # the second puts back what rounding drains from high κ
                    residual = sparse.product(A, None if sums is None else sums[dofs], chi)
                    chi[:n] -= factor.solve(residual[:n])
                harmonic[dofs[:n]] = chi[:n]
    hats, chi = hats[: boxes.halo.owned], boxes.halo.reduce(harmonic)
    # With a reaction term the extensions fall short of one; the hats make up the rest. A
    # shortfall of rounding is scaled away instead, so that a χ that is zero stays zero.
    shortfall = 1 - chi.sum(axis=1, keepdims=True)
    chi += hats * np.where(np.abs(shortfall) > 1e-7, shortfall, 0.0)
    return chi / chi.sum(axis=1, keepdims=True)


def weight(operator: Operator, decomposition: Decomposition, chi: np.ndarray) -> np.ndarray:
    """(4.2): κ̃ = H² κ Σ |∇χᵢ|², as the mean of a(χᵢ, χᵢ) over each owned cell."""
    H = max(np.diff(lines).max() for lines in decomposition.overlay.grid.lines)
    chi_i, q = fem.Function(operator.V), ufl.TestFunction(operator.cell_space)
    energy = ufl.action(ufl.action(operator.a, chi_i), chi_i)
    by_cell = ufl.Form(
        [term.reconstruct(term.integrand() * ufl.conj(q)) for term in energy.integrals()]
    )
    form, total = operator.compile(by_cell), 0.0
    for column in chi.T:
        operator.function(column, into=chi_i)
        total += cells.assemble(operator, form) * operator.scaling.rows[0]
    return H**2 * np.maximum(total, 0.0) / cells.volumes(operator)
