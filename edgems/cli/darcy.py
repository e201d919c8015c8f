"""The effective permeability of a box."""

from mpi4py import MPI

from edgems.cli.conditions import Condition, on_side
from edgems.cli.model import Model


def effective_permeability(model: Model, outflows: list[float]) -> float | None:
    """k in Darcy's law Q = k A Δp / L, if the conditions are a pressure drop. Collective."""
    if len(model.conditions) != 2:
        return None
    space, extent = model.space, model.space.upper - model.space.lower
    first, second = model.conditions.values()

    def lies_on(condition: Condition, axis: int, upper: int) -> bool:
        here = on_side(space, axis, upper)[condition.bc.dof_indices()[0]].all()
        return space.comm.allreduce(here, op=MPI.LAND)

    for axis in range(space.dim if first.value != second.value else 0):
        if any(lies_on(first, axis, end) and lies_on(second, axis, 1 - end) for end in (0, 1)):
            area = extent.prod() / extent[axis]
            return float(outflows[0] * extent[axis] / (area * (second.value - first.value)))
    return None
