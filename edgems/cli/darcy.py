"""The effective permeability of a box."""

import numpy as np

from edgems.cli.model import Model
from edgems.sampling import GridMesh


def effective_permeability(model: Model, outflows: list[float]) -> float | None:
    """k in Darcy's law Q = k A Δp / L, with A L the volume, if there is a pressure drop."""
    if len(model.conditions) != 2:
        return None
    first, second = model.conditions.values()
    if not first.side or second.side != (first.side[0], 1 - first.side[1]):
        return None
    lengths, drop, domain = (
        np.ptp(model.box, axis=0),
        second.value - first.value,
        model.space.V.mesh,
    )
    volume = lengths.prod()
    if isinstance(domain, GridMesh):
        (lengths,), (volume,) = domain.sizes()
        if domain.comm.allreduce(np.isin(*(x.bc.dof_indices()[0] for x in (first, second))).any()):
            return None  # the sides meet, and the flow depends on the mesh alone
    return (
        float(outflows[0] * lengths[first.side[0]] ** 2 / (volume * drop)) + 0.0 if drop else None
    )
