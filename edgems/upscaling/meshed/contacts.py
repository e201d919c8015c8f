"""How far a mesh can be trusted where cells of high κ meet only at an edge or a corner."""

from mpi4py import MPI

import numpy as np

from edgems.runtime.parallel import allreduce

_NOTABLE = 0.1  # of the energy


def contact_remarks(comm: MPI.Comm, contacts: np.ndarray, energies: np.ndarray) -> list[str]:
    """A corner has no width, and yet continuous elements conduct through it. Collective.

    ``energies`` is owned cells × flows.
    """
    there, total = allreduce(comm, [contacts[: len(energies)] @ energies, energies.sum(axis=0)])
    if not (share := (there / np.where(total > 0, total, 1.0)).max()) > _NOTABLE:
        return []
    return [
        f"{share:.0%} of the energy lies at corner contacts, where cells of high value meet only "
        "at an edge or a corner: the fine grid is too coarse there, and the nodal value overstates "
        "what they carry; compare with a finer one"
    ]
