"""The effective permeability of a box, and how far the fine grid can be trusted for it."""

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import fem

from edgems.cli.model import Model
from edgems.operator import Operator
from edgems.runtime.parallel import allreduce

_NOTABLE = 0.1  # of the energy


def effective_permeability(model: Model, outflows: list[float]) -> float | None:
    """k in Darcy's law Q = k A Δp / L over the file's box, if there is a pressure drop."""
    if len(model.conditions) != 2:
        return None
    first, second = model.conditions.values()
    if not first.side or second.side != (first.side[0], 1 - first.side[1]):
        return None
    extent, drop = np.ptp(model.box, axis=0), second.value - first.value
    length = extent[first.side[0]]
    return float(outflows[0] * length**2 / (extent.prod() * drop)) + 0.0 if drop else None


def contact_remarks(model: Model, operator: Operator, u: fem.Function) -> list[str]:
    """A corner has no width, and yet continuous elements conduct through it. Collective."""
    contacts = model.contacts[: operator.elements.count]
    if not operator.comm.allreduce(contacts.sum()):
        return []
    energies = operator.elements.energies(u.x.array[:, None])[:, 0]
    there, total = allreduce(operator.comm, [energies[contacts].sum(), energies.sum()])
    if not there > _NOTABLE * total:
        return []
    return [
        f"{there / total:.0%} of the energy lies at corner contacts, where cells of high κ meet "
        "only at an edge or a corner: the fine grid is too coarse there, and overstates their "
        "flow; compare with a finer one"
    ]
