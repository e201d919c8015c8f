"""From --dirichlet to boundary conditions."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem, mesh

from edgems.compat import cell_nodes
from edgems.exceptions import InputError
from edgems.io.places import Place, on_side
from edgems.operator.fine_space import FineSpace


class Condition(NamedTuple):
    value: float
    side: tuple[int, int] | None
    bc: fem.DirichletBC


def dirichlet(
    space: FineSpace, box: np.ndarray, places: dict[str, Place], values: dict[str, float]
) -> dict[str, Condition]:
    """A condition at each place; one with no value is zero. Collective."""
    conditions, fixed = {}, np.zeros(space.halo.size, dtype=bool)
    for name, place in places.items():
        dofs, value = _dofs(space, box, place).astype(np.int32), values.get(name, 0.0)
        bc = fem.dirichletbc(default_scalar_type(value), dofs, space.V)
        conditions[name] = Condition(value, place.side, bc)
        fixed[dofs] = True
    if not values and space.comm.allreduce(fixed.all(), op=MPI.LAND):
        raise InputError(
            "every dof lies on the Dirichlet boundary, as the mesh is one cell thick: name some "
            "sides with --dirichlet, or give more --cells (two counts make a thin field 2-D)"
        )
    return conditions


def _dofs(space: FineSpace, box: np.ndarray, place: Place) -> np.ndarray:
    V, domain = space.V, space.V.mesh
    if place.points is not None:
        nodes = cell_nodes(domain)[:, : V.dofmap.list.shape[1]]
        named = np.isin(domain.geometry.input_global_indices, place.points)
        return np.unique(V.dofmap.list[named[nodes]])
    if place.side is not None:
        return np.flatnonzero(on_side(space.x, box, place.side))
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    return fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(domain.topology))
