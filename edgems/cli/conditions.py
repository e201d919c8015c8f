"""From --dirichlet to boundary conditions."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from edgems.exceptions import InputError
from edgems.fine.space import FineSpace

_SIDES = "xmin", "xmax", "ymin", "ymax", "zmin", "zmax"


class Condition(NamedTuple):
    value: float
    bc: fem.DirichletBC


def whole_boundary(space: FineSpace, is_box: bool) -> tuple[str, ...]:
    """Names that cover it. A box has its sides, so that each gets an outflow."""
    return _SIDES[: 2 * space.dim] if is_box else ("boundary",)


def on_side(space: FineSpace, axis: int, upper: int) -> np.ndarray:
    """A mask of the local dofs on a side of the bounding box."""
    distance = np.abs(space.x[:, axis] - (space.upper if upper else space.lower)[axis])
    return distance <= 1e-9 * (space.upper - space.lower)[axis]


def dirichlet(
    space: FineSpace,
    given: list[tuple[str, float]],
    points: dict[str, np.ndarray | None],
    groups: str,
) -> dict[str, Condition]:
    """A condition for each name. Collective.

    ``points`` holds the file's nodes for the names that are groups, and ``groups`` lists all
    groups for a message.
    """
    conditions, fixed = {}, np.zeros(space.halo.size, dtype=bool)
    for name, value in given:
        dofs = _dofs(space, name, points.get(name), groups)
        conditions[name] = Condition(value, fem.dirichletbc(value, dofs.astype(np.int32), space.V))
        fixed[dofs] = True
    if space.comm.allreduce(fixed.all(), op=MPI.LAND):
        raise InputError(
            "every dof lies on the Dirichlet boundary, as the mesh is one cell thick: name some "
            "sides with --dirichlet, or give more --cells (two counts make a thin field 2-D)"
        )
    return conditions


def _dofs(space: FineSpace, name: str, points: np.ndarray | None, groups: str) -> np.ndarray:
    V, domain, sides = space.V, space.V.mesh, _SIDES[: 2 * space.dim]
    if points is not None:
        nodes = domain.geometry.dofmaps[0][:, : V.dofmap.list.shape[1]]
        named = np.isin(domain.geometry.input_global_indices, points)
        dofs = np.unique(V.dofmap.list[named[nodes]])
    elif name.lower() == "boundary":
        dim = domain.topology.dim
        domain.topology.create_connectivity(dim - 1, dim)
        dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(domain.topology))
    elif name.lower() in sides:
        dofs = np.flatnonzero(on_side(space, *divmod(sides.index(name.lower()), 2)))
    else:
        raise InputError(
            f"--dirichlet: unknown side {name!r}: use {', '.join(sides)}, boundary{groups}"
        )
    if not space.comm.allreduce(len(dofs)):
        raise InputError(f"--dirichlet: the group {name!r} does not touch the cells of the mesh")
    return dofs
