"""The memory that a two-level method will take, known before its factors are allocated."""

from collections.abc import Sequence

import numpy as np

from edgems.bases.protocol import Basis
from edgems.coarse.condensation import Condensation
from edgems.coarse.cover import Cover
from edgems.coarse.neighbourhood import Neighbourhood
from edgems.runtime import memory
from edgems.twolevel.coarse_solver import CoarseSolver


def require_memory(
    cover: Cover,
    neighbourhoods: Sequence[Neighbourhood],
    basis: Basis,
    traces: int,
    width: int,
    factors: float,
) -> float:
    """Refuse a problem that does not fit; return this rank's need in bytes. Collective.

    A neighbourhood builds ``traces`` functions and keeps at most ``width``. The local problems
    and their functions hold ``factors`` numbers in all.
    """
    boxes, comm = cover.boxes, cover.comm
    largest = max((len(n.dofs) for n in neighbourhoods), default=0)
    outer = max((len(n.boundary) for n in neighbourhoods), default=0)
    scratch = 5 * largest * traces + (4 * outer**2 if basis._spectral else 0)
    scratch += max((b.plan.work + b.plan.slots.size * 8 for b in boxes.mine.values()), default=0)
    local = Condensation.numbers_needed(boxes) + factors + scratch
    vertices = int((boxes.vertex_owner >= 0).sum())
    coarse = CoarseSolver.numbers_needed(np.ptp(boxes.overlay.used, axis=0) + 1, vertices, width)
    need = 8 * (local + coarse / comm.size + 6 * boxes.halo.size)
    grid = "fewer coarse cells" if coarse > comm.allreduce(local) else "more coarse cells"
    cure = f"use {grid}, a lower level or fewer modes, a coarser mesh, or more machines"
    memory.require(comm, need, "this problem", cure)
    return need
