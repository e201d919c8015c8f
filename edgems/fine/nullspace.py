"""Finding the parts of the mesh on which the solution is free to shift by a constant."""

from functools import partial

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.fine import positivity
from edgems.fine.elements import Elements
from edgems.fine.space import FineSpace, corners
from edgems.runtime.parallel import together
from edgems.text import describe


def pinned_dof(space: FineSpace, elements: Elements, dirichlet: np.ndarray) -> np.ndarray | None:
    """None if the solution is unique; else a mask of the owned dofs, with one to fix. Collective.

    Refuses a disconnected mesh with a part that nothing holds.
    """
    comm, owned = space.comm, space.parts[: space.halo.owned]
    every = _of_all_ranks(comm, owned[owned == np.arange(len(owned)) + space.halo.start])
    loose = np.setdiff1d(every, _of_all_ranks(comm, owned[dirichlet]))
    if len(loose):
        loose = np.setdiff1d(loose, _held_by_the_form(space, elements, loose))
    if not len(loose):
        return None
    # Chosen by position, so that it does not depend on the numbering or the ranks.
    dofs = np.flatnonzero(np.isin(owned, loose))
    dofs = dofs[np.lexsort(space.x[dofs].T[::-1])[:1]]
    offers = [(*space.x[dof], comm.rank) for dof in dofs]
    *point, rank = min(offer for some in comm.allgather(offers) for offer in some)
    if len(every) > 1:
        raise InputError(
            f"no condition holds {len(loose)} of the {len(every)} disconnected parts of the "
            f"mesh, such as the one at {describe(point)}: give each a Dirichlet, Robin or "
            "reaction term, or leave it out of the mesh"
        )
    pinned = np.zeros_like(dirichlet)
    pinned[dofs] = rank == comm.rank
    return pinned


def _held_by_the_form(space: FineSpace, elements: Elements, parts: np.ndarray) -> np.ndarray:
    """Those of the parts that have a reaction or Robin term."""
    of_cell, found = space.parts[space.dofmap[:, 0]], [parts[:0]]
    with together(space.comm):
        for cells, matrices in elements.chunks(np.flatnonzero(np.isin(of_cell, parts))):
            holds = positivity.check(matrices, partial(corners, space.x, space.dofmap, cells))
            found.append(np.unique(of_cell[cells[holds]]))
    return _of_all_ranks(space.comm, np.concatenate(found))


def _of_all_ranks(comm: MPI.Comm, labels: np.ndarray) -> np.ndarray:
    return np.unique(np.concatenate(comm.allgather(np.unique(labels))))
