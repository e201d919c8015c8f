"""What a medium's effective tensor is to be compared with: bounds, porosity and tortuosity."""

from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import fem

from edgems.operator import cells
from edgems.runtime.parallel import allreduce
from edgems.upscaling.flows import Upscaled


class Measures(NamedTuple):
    """Shares are of the box's volume, and lists are by axis.

    Attributes:
        harmonic: The mean of κ along each axis that is Wiener's lower bound.
        arithmetic: The upper one.
        connected: The share of the parts that join the two sides across an axis.
        tortuosity: What those parts would conduct as straight channels, over what they do.
    """

    harmonic: list[float]
    arithmetic: list[float]
    porosity: float
    connected: list[float]
    tortuosity: list[float | None]


def measure(kappa: fem.Function, found: Upscaled) -> Measures:
    """For one box, and a κ that is a scalar or a diagonal. Collective."""
    operator, sides = found.operator, found.sides
    space, V = operator.space, kappa.function_space
    shares = cells.volumes(operator) / sides.volumes[0]
    values = kappa.x.array.real.reshape(-1, V.dofmap.bs)[V.dofmap.list[: len(shares)]]
    axes = space.axes if kappa.ufl_shape else [0] * space.dim
    parts = sides.part[space.vertices[:, 0]]
    totals = np.zeros((6, space.dim))
    for axis, component in enumerate(axes):
        crossing = sides.crossing(axis)[parts]
        mean, through = values[..., component].mean(axis=1), shares * crossing
        with np.errstate(divide="ignore"):  # a κ at the nodes may be zero at some
            resistance = shares @ (1 / values[..., component]).mean(axis=1)
        totals[:5, axis] = shares.sum(), resistance, shares @ mean, through.sum(), through @ mean
        # Linear data also drive a flow through pores that open on other sides, and cross nothing.
        totals[5, axis] = found.energies[:, axis] @ crossing / sides.volumes[0]
    filled, resistance, mean, connected, straight, actual = allreduce(space.comm, totals)
    full = filled[0] > 1 - 1e-9
    return Measures(
        (full / resistance).tolist(),
        mean.tolist(),
        1.0 if full else float(filled[0]),
        connected.tolist(),
        # The fine solution's is at least 1, and the solver's error lowers it a little.
        [
            max(float(s / k), 1.0) if s and k else None
            for s, k in zip(straight, actual, strict=True)
        ],
    )
