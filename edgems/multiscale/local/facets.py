"""The mass matrix on ∂ω in the skeleton formulation, from the facets of its boxes.

Asking dolfinx for ``ds`` would build every facet of the mesh, which costs more than a solve.
"""

from typing import NamedTuple

import basix
import numpy as np
from scipy.sparse import coo_array

from edgems.multigrid.nullspace import shortest
from edgems.multiscale.decomposition import Decomposition, Omega
from edgems.operator import Operator, cells

_LINE = np.array([[2, 1], [1, 2]]) / 6
# On a facet of unit measure, by its number of vertices.
_MASS = {2: _LINE, 3: (1 + np.eye(3)) / 12, 4: np.kron(_LINE, _LINE)}


class SkeletonFacets(NamedTuple):
    """The facets of a box's cells that lie on the skeleton."""

    dofs: np.ndarray  # of one component; places in Box.boundary, counted from its end
    measure: np.ndarray
    kappa: np.ndarray


def skeleton_facets(
    decomposition: Decomposition, operator: Operator, changed: np.ndarray
) -> dict[int, SkeletonFacets]:
    """Those of the changed boxes in this rank's neighbourhoods. Collective."""
    boxes = decomposition.boxes
    size, element = operator.block_size, operator.V.ufl_element().basix_element
    nodes = np.array(element.entity_closure_dofs[-2])
    table = np.concatenate([size * nodes + component for component in range(size)])
    corners = len(basix.topology(operator.V.mesh.basix_cell())[-2][0])
    kappa = boxes.with_arrivals(cells.kappa(operator))
    place = np.empty(boxes.halo.size, dtype=np.int32)
    found = {}
    for number, box in boxes.mine.items():
        if not changed[number]:
            continue
        dofmap = boxes.dofmap.take(box.cells, axis=0)
        on_skeleton = boxes.skeleton.take(dofmap)
        some, sides = np.nonzero(np.logical_and.reduce([on_skeleton[:, v] for v in table.T]))
        dofs = dofmap[some[:, None], table[sides]]
        place[box.boundary] = np.arange(-len(box.boundary), 0)
        x = shortest(boxes.x[dofs[:, :corners]] - boxes.x[dofs[:, :1]], operator.space.period)
        found[number] = SkeletonFacets(place[dofs], _measure(x), kappa[box.cells[some]])
    return decomposition.share(found)


def _measure(x: np.ndarray) -> np.ndarray:
    if x.shape[1] == 2:
        return np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
    # The diagonals of a quadrilateral, or two sides of a triangle.
    return np.linalg.norm(np.cross(x[:, -1] - x[:, 0], x[:, 2] - x[:, 1]), axis=1) / 2


def boundary_mass(
    omega: Omega, by_box: dict[int, SkeletonFacets], weighted: bool, linear: bool
) -> np.ndarray:
    """∫ w u v over ∂ω, on its boundary dofs. Past ``linear`` elements it is lumped evenly."""
    facets = [by_box[box] for box in omega.boxes]
    dofs = np.concatenate([p[f.dofs] for f, p in zip(facets, omega.places_by_box, strict=True)])
    dofs -= omega.inner
    weights = np.concatenate([f.measure * f.kappa if weighted else f.measure for f in facets])
    outer = (dofs >= 0).all(axis=1)
    dofs, weights = dofs[outer], weights[outer]
    # A facet that two cells share lies inside ω.
    keys = np.sort(dofs, axis=1)
    order = np.lexsort(keys.T)
    repeats = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    once = np.ones(len(dofs), dtype=bool)
    once[order[1:][repeats]] = once[order[:-1][repeats]] = False
    dofs, k = dofs[once], dofs.shape[1]
    values = (weights[once, None, None] * (_MASS[k] if linear else np.eye(k) / k)).ravel()
    entries = np.repeat(dofs, k, axis=1).ravel(), np.tile(dofs, k).ravel()
    return coo_array((values, entries), shape=(len(omega.boundary),) * 2).toarray()
