"""The means over a mesh that its tensor is to be compared with."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import fem

from edgems.operator import cells
from edgems.runtime.parallel import allreduce
from edgems.upscaling.cell_problem import Measures
from edgems.upscaling.meshed.flows import Flows


def measure(kappa: fem.Function, found: Flows) -> Measures:
    """For a κ that is a scalar or a diagonal. Collective."""
    operator, sides = found.operator, found.sides
    space, V = operator.space, kappa.function_space
    shares = cells.volumes(operator) / sides.volume
    values = kappa.x.array.real.reshape(-1, V.dofmap.bs)[V.dofmap.list[: len(shares)]]
    axes = space.axes if kappa.ufl_shape else [0] * space.dim
    parts = sides.part[space.vertices[:, 0]]
    totals = np.zeros((5, space.dim))
    for axis, component in enumerate(axes):
        crossing = sides.crossing(axis)[parts]
        mean, through = values[..., component].mean(axis=1), shares * crossing
        with np.errstate(divide="ignore"):  # a κ at the nodes may be zero at some
            resistance = shares @ (1 / values[..., component]).mean(axis=1)
        totals[:, axis] = shares.sum(), resistance, shares @ mean, through.sum(), through @ mean
    return Measures(*allreduce(space.comm, totals))
