"""What a grid needs: its threads, and its memory, from a count of its labels."""

import math

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_shape
from edgems.io.arrays.coding import SAMPLE
from edgems.io.arrays.interpret import crop_advice
from edgems.io.arrays.layout import Grid
from edgems.io.request import Request
from edgems.io.to_voxels import MOST_VOXELS
from edgems.runtime import memory, workers
from edgems.runtime.parallel import allreduce
from edgems.text import option, times
from edgems.upscaling.options import Job
from edgems.upscaling.voxels.axes import is_even

# Bytes at the peak, by whether the scheme is nodal.
_NODE = {False: 120, True: 145}
_SHORE = {False: 20, True: 35}  # more for a node that is near a void, and so has ends of its own
_ROW = {False: 100, True: 350}  # and for one with a stencil of its own
_ELASTIC = {2: np.array([430, 130]), 3: np.array([1180, 1300])}  # a node, and its own stencil
_VOXEL, _OWN_KIND, _FIELDS, _STRESSES = 6, 130, 36, 170
_GATHERED = 250
_SEAM = 5  # numbers a node, for the graph with its seam closed
_IN_2D = 0.4  # the length of a row, over that in 3-D

_SHARE = 2**18  # the fewest cells that are worth a thread


def require_room(comm: MPI.Comm, request: Request, job: Job, sampled: bool, grid: Grid) -> None:
    """A ``sampled`` grid, which has only some layers, is refused only if well over. Collective."""
    shape = [n * job.parts for n in grid.counts(request.cells)]
    what, blocks = f"a grid of {times(shape)} cells", job.blocks or (1,)
    check_shape(
        f"{option('cells')} and {option('refine')}", tuple(shape), 0, "ask for fewer", MOST_VOXELS
    )
    # Each block has a border on either side, and nodes of its own there.
    counts = np.minimum(np.resize(blocks, len(shape)), shape)
    sides = 1 if job.scheme == "nodal" else 2
    cells, points = (math.prod(shape + more * counts * 1.0) for more in (sides, 2))
    need = cells * _bytes_a_cell(comm, grid, shape, request, job)
    if (members := threads_for(comm, grid, shape, job) * comm.size) > 1 and _is_flat(
        comm, grid, shape
    ):
        need += _GATHERED * members**2 * math.prod(shape[:-1])
    cures = [f"lower {option('refine')}"] * (job.parts > 1) + [
        f"ask for fewer {option('cells')}"
    ] * bool(request.cells)
    cures += [f"ask for fewer {option('blocks')}"] * bool(
        points > 1.2 * math.prod(shape) and job.blocks
    )
    cures += [crop_advice(), "share it among machines with mpiexec"]
    memory.require(comm, need / comm.size / (1.2 if sampled else 1), what, ", or ".join(cures))
    if points / comm.size > 2e9:
        raise InputError(f"{what} has over 2 billion for each rank: use more, with mpiexec")


def threads_for(comm: MPI.Comm, grid: Grid, shape: list[int], job: Job) -> int:
    """On each rank. Each needs two of the grid's own layers."""
    if comm.size > 1:
        return 1
    threads = min(workers.by_default(), math.prod(shape) // _SHARE)
    if _is_flat(comm, grid, shape):  # each gathers a node for every column of every slab
        threads = min(threads, math.isqrt(shape[-1] // 4))
    return max(1, min(job.threads or threads, (len(grid.lines[-1]) - 1) // 2))


def _is_flat(comm: MPI.Comm, grid: Grid, shape: list[int]) -> bool:
    """Whether most cells are joined far more strongly across the layers than within them."""
    rows = grid.table[:: len(grid.table) // SAMPLE + 1]
    widths = [np.ptp(lines) / n for lines, n in zip(grid.lines, shape, strict=True)]
    joins = rows[rows.any(axis=1)] / np.square(widths)
    flat, count = allreduce(
        comm, [(joins[:, -1] > 4 * joins[:, :-1].max(axis=1)).sum(), len(joins)]
    )
    return bool(2 * flat > count)


def _bytes_a_cell(
    comm: MPI.Comm, grid: Grid, shape: list[int], request: Request, job: Job
) -> float:
    dim, nodal = len(shape), job.scheme != "two-point"
    in_bytes = grid.in_phases and (bool(request.cells) or all(map(is_even, grid.lines)))
    material = grid.table.max(axis=1)[grid.codes[:: len(grid.codes) // 32 + 1]]
    counts = material.size, np.count_nonzero(material), np.count_nonzero(np.diff(material > 0))
    totals = allreduce(comm, [*counts, np.count_nonzero(np.diff(material))])
    # The shares of the cells that conduct, and of the faces across x where that, or κ, changes.
    filled, shore, changes = totals[1:] / totals[0]
    shore, changes = (x * min(1, (len(grid.lines[0]) - 1) / shape[0]) for x in (shore, changes))
    # Half of the corners on a shore are extra, and cells that barely touch share none.
    nodes = min(filled + dim / 2 * shore * nodal, max(1.0, 4 * filled * nodal))
    stencils = len(grid.table) ** 2.0**dim / math.prod(shape)
    own = min(2 * changes, nodes, stencils) if in_bytes else nodes
    problem = job.cell_problem(dim)
    if problem.boundary == "periodic":  # the rows on either side of a seam are written anew
        own += nodes * (min(1.0, 2 * sum(1 / n for n in shape)) if in_bytes else 1.0)
    if problem.elastic:
        solving = _ELASTIC[dim] @ [nodes, own]
        showing = (_STRESSES + _ELASTIC[dim] @ [nodes / 4, own]) * bool(job.fields or job.plot)
        return _VOXEL + _OWN_KIND * 3 * (not in_bytes) + max(solving, showing)
    kept = (len(problem.loadings) - 1) * problem.couples  # potentials
    kept += _SEAM * (problem.boundary == "periodic")
    each = _VOXEL + _OWN_KIND * (not in_bytes) + _FIELDS * bool(job.fields or job.plot)
    rows = _SHORE[nodal] * min(nodes, 4 * shore) + _ROW[nodal] * own
    return each + (_NODE[nodal] + 8 * kept) * nodes + rows * (1 if dim == 3 else _IN_2D)
