"""The effective permeability of a box, and how far the fine grid can be trusted for it."""

from mpi4py import MPI

import numpy as np

from edgems.cli.model import Model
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


def contact_remarks(comm: MPI.Comm, contacts: np.ndarray, energies: np.ndarray) -> list[str]:
    """A corner has no width, and yet continuous elements conduct through it. Collective.

    ``energies`` is owned cells × flows.
    """
    there, total = allreduce(comm, [contacts[: len(energies)] @ energies, energies.sum(axis=0)])
    if not (share := (there / np.where(total > 0, total, 1.0)).max()) > _NOTABLE:
        return []
    return [
        f"{share:.0%} of the energy lies at corner contacts, where cells of high κ meet "
        "only at an edge or a corner: the fine grid is too coarse there, and overstates their "
        "flow; compare with a finer one"
    ]
