"""Refusing a grid that would not fit, from a count of its labels."""

import math

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_shape
from edgems.io.arrays.interpret import CROP
from edgems.io.arrays.layout import Grid
from edgems.io.request import Request
from edgems.io.to_voxels import MOST_VOXELS
from edgems.runtime import memory
from edgems.runtime.parallel import allreduce
from edgems.text import times
from edgems.upscaling.options import Job
from edgems.upscaling.voxels.axes import is_even

# Bytes at the peak, by whether the scheme is nodal.
_NODE = {False: 120, True: 145}
_SHORE = {False: 20, True: 35}  # more for a node that is near a void, and so has ends of its own
_ROW = {False: 100, True: 350}  # and for one with a stencil of its own
_VOXEL, _OWN_KIND, _FIELDS = 6, 130, 36


def bytes_needed(
    comm: MPI.Comm, grid: Grid, shape: list[int], even: bool, nodal: bool, kept: int, fields: bool
) -> float:
    """On all ranks together, for a lattice of this shape with ``kept`` potentials to keep.

    Each rank's ``grid`` may be a mere sample of layers. Collective.
    """
    dim, in_bytes = len(shape), grid.in_phases and even
    kappa = grid.table[:, 0][grid.codes[:: len(grid.codes) // 32 + 1]]
    counts = kappa.size, np.count_nonzero(kappa), np.count_nonzero(np.diff(kappa > 0))
    totals = allreduce(comm, [*counts, np.count_nonzero(np.diff(kappa))])
    filled, shore, changes = totals[1:] / totals[0]
    shore, changes = (x * min(1, (len(grid.lines[0]) - 1) / shape[0]) for x in (shore, changes))
    voxels = math.prod(n + 1.0 for n in shape)
    nodes = min(filled + dim / 2 * shore * nodal, max(1.0, 4 * filled * nodal))
    own = min(2 * changes, nodes, len(grid.table) ** 2.0**dim / voxels) if in_bytes else nodes
    each = _VOXEL + _OWN_KIND * (not in_bytes) + _FIELDS * fields
    rows = (_SHORE[nodal] * min(nodes, 4 * shore) + _ROW[nodal] * own) * (1 if dim == 3 else 0.4)
    return voxels * (each + (_NODE[nodal] + 8 * kept) * nodes + rows)


def require_room(comm: MPI.Comm, request: Request, job: Job, sampled: bool, grid: Grid) -> None:
    """A ``sampled`` grid is refused only if it is well over the limit. Collective."""
    shape = [n * job.refine for n in grid.counts(request.cells)]
    what, nodal = f"a grid of {times(shape)} cells", job.scheme != "two-point"
    check_shape("--cells and --refine", tuple(shape), 0, "ask for fewer", MOST_VOXELS)
    kept = (len(job.cell_problem(len(shape)).directions) - 1) * (job.boundary == "linear")
    even = bool(request.cells) or all(map(is_even, grid.lines))
    need = bytes_needed(comm, grid, shape, even, nodal, kept, bool(job.fields or job.plot))
    cures = ["lower --refine"] * (job.refine > 1) + ["ask for fewer --cells"] * bool(request.cells)
    cures += [CROP, "share it among machines with mpiexec"]
    memory.require(comm, need / comm.size / (1.2 if sampled else 1), what, ", or ".join(cures))
    if math.prod(n + 4.0 for n in shape) / comm.size > 2e9:
        raise InputError(f"{what} has over 2 billion for each rank: use more, with mpiexec")
