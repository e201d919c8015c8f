"""The means over a mesh that its tensor is to be compared with."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import fem

from edgems.operator import cells
from edgems.runtime.parallel import allreduce
from edgems.upscaling import elasticity
from edgems.upscaling.cell_problem import Measures, Solid
from edgems.upscaling.meshed.response import Response


def measure(material: fem.Function, poisson: fem.Function | None, found: Response) -> Measures:
    """For a κ that is a scalar or a diagonal. Collective."""
    operator, sides = found.operator, found.sides
    space, V = operator.space, material.function_space
    shares = cells.volumes(operator) / sides.volumes.sum()
    values = material.x.array.real.reshape(-1, V.dofmap.bs)[V.dofmap.list[: len(shares)]]
    axes = space.axes if material.ufl_shape else [0] * space.dim
    parts = sides.part[space.vertices[:, 0]]
    totals = np.zeros((5, space.dim))
    for axis, component in enumerate(axes):
        crossing = sides.reach.crossing[parts, axis]
        mean, through = values[..., component].mean(axis=1), shares * crossing
        with np.errstate(divide="ignore"):  # a κ at the nodes may be zero at some
            resistance = shares @ (1 / values[..., component]).mean(axis=1)
        totals[:, axis] = shares.sum(), resistance, shares @ mean, through.sum(), through @ mean
    measures = Measures(*allreduce(space.comm, totals))
    if poisson is None:
        return measures
    moduli = shares @ elasticity.moduli(
        values[:, 0, 0], by_cell(poisson)[: len(shares), 0], space.dim
    )
    *moduli, loose = allreduce(space.comm, [*moduli, shares @ sides.reach.loose[parts]])
    grains = int(sides.reach.loose.sum())
    return measures._replace(solid=Solid(np.array(moduli), sides.reach.spans, grains, loose))


def by_cell(function: fem.Function) -> np.ndarray:
    """Local cells × components, of a Function that is constant in each."""
    dofmap = function.function_space.dofmap
    return function.x.array.real.reshape(-1, dofmap.bs)[dofmap.list[:, 0]]
