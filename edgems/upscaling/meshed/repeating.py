"""Whether a mesh repeats: whether its opposite sides have the same facets and materials."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.operator.fine_space import FineSpace
from edgems.operator.periodic import find_images
from edgems.sampling import file_box
from edgems.upscaling.meshed.measures import by_cell
from edgems.upscaling.meshed.sides import HeldSides

_ALIKE = 0.9  # the share of the facets on two sides that must face their like


def unlike_axes(young: fem.Function) -> list[int]:
    """Collective."""
    domain = young.function_space.mesh
    space = FineSpace(V := fem.functionspace(domain, ("Lagrange", 1)))
    sides, unlike = HeldSides(space, file_box(domain), False), []
    moduli = np.concatenate(domain.comm.allgather(by_cell(young)[: len(space.dofmap), 0]))
    given = V, space.halo, space.x, np.array([space.lower, space.upper]), space.axes
    for axis in range(space.dim):
        on_sides = sum(
            (x[space.vertices].sum(axis=1) >= space.dim).sum() for x in sides.driving(axis)
        )
        try:
            facing = find_images(*given, np.arange(space.dim) == axis).facing
        except InputError:  # the facets do not match
            facing = np.empty((0, 2), np.int64)
        low, high = moduli[facing.T // domain.ufl_cell().num_facets]
        if 2 * np.isclose(low, high, 0.1, 0).sum() < _ALIKE * domain.comm.allreduce(on_sides):
            unlike.append(axis)
    return unlike
