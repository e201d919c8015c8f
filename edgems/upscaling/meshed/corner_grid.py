"""`upscale` on a corner-point grid. Collective."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

from edgems.exceptions import InputError
from edgems.io.arrays.interpret import crop_advice
from edgems.io.arrays.layout import block_ends
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import Division
from edgems.io.corner_points.requested import division_for, piece_count
from edgems.io.request import Request
from edgems.io.to_mesh import of_corner_points
from edgems.runtime import memory
from edgems.runtime.parallel import on_root
from edgems.runtime.progress import Clock
from edgems.text import counted, option
from edgems.upscaling.budget import Narrowed, Rung
from edgems.upscaling.cell_problem import Found
from edgems.upscaling.meshed import corner_blocks
from edgems.upscaling.meshed.corner_job import CornerJob, finer_than
from edgems.upscaling.meshed.job import of_mesh
from edgems.upscaling.options import Job
from edgems.upscaling.report import Report

_BYTES = 18_000  # for a piece, with both bounds


def of_corner_grid(
    comm: MPI.Comm, grid: CornerGrid, request: Request, job: Job,
    remark: Callable[[list[str]], None], clock: Clock,
) -> Report:  # fmt: skip
    """Only rank 0 needs the ``grid``."""
    counts = on_root(comm, lambda: _checked_blocks(grid, job))
    periodic = job.chosen_boundary == "periodic"
    whole = on_root(comm, lambda: division_for(grid, request, job.parts, periodic))
    _require_room(comm, on_root(comm, lambda: piece_count(grid, whole.parts)))
    task = CornerJob(comm, grid := comm.bcast(grid) if comm.size > 1 else grid, job)
    parted, by_block = whole._replace(ends=block_ends(grid.shape, counts), along_layers=True), None
    if job.blocks or job.output:
        with clock("blocks"):
            by_block, estimate = corner_blocks.upscale_blocks(task, parted, remark)
    read, narrow = partial(of_corner_points, comm, grid, whole), partial(_narrow, task, whole)
    panel = partial(corner_blocks.panel, grid, parted, by_block if job.blocks else None)
    result = of_mesh(comm, read, job, remark, clock, narrow, panel)
    remark([result.stopped] if result.stopped and job.gap else [])
    if grid.box() is None:  # they bound only a box's tensor
        result.values["wiener_bounds"] = None
    if by_block:
        result.add_blocks(by_block, estimate)
        remark(task.budget.too_wide(job, by_block.bounds))
        if job.output:
            remark(on_root(comm, lambda: corner_blocks.write(task, parted, by_block)))
    return result


def _checked_blocks(grid: CornerGrid, job: Job) -> tuple[int, ...]:
    """Their counts. Refuses the flags that such a grid cannot honour."""
    periodic = job.chosen_boundary == "periodic"
    npz = job.output and job.output.suffix.lower() == ".npz"
    for flag, given, cure in (
        (option("scheme", "two-point"), job.scheme == "two-point", "leave it out"),
        (option("outside"), job.outside not in (None, "none"), "leave it out"),
        ("an .npz file of blocks", npz, "write .grdecl or .csv"),
        (option("boundary", "periodic"), periodic and grid.box() is None, "cut a box out of it"),
        ("periodic blocks", periodic and (job.blocks or job.output), "use no-flow or linear sides"),
    ):
        if given:
            raise InputError(f"{flag} needs a plain box, and {grid.where} is none: {cure}")
    if periodic and grid.pillars[:, :, 1].any():
        raise InputError(
            f"the pillars of {grid.where} lean, so its top and its bottom do not match: use "
            "no-flow or linear sides"
        )
    job.check_output(3, job.cell_problem(3))
    return job.block_counts(grid.shape)


def _require_room(comm: MPI.Comm, pieces: int) -> None:
    what = f"upscaling {counted(pieces, 'corner-point cell')}"
    memory.require(comm, pieces * _BYTES / comm.size, what, crop_advice())


def _narrow(task: CornerJob, whole: Division, found: Found) -> Narrowed:
    def solve(finer: Division, cost: int) -> Found | None:
        try:
            _require_room(task.comm, cost)
            return task.solve(finer, task.job.cell_problem(3))[0]
        except memory.TooLarge:
            return None

    def rung(finer: Division) -> Rung:
        cost = piece_count(task.grid, finer.parts)
        return Rung(finer.parts, cost, partial(solve, finer, cost))

    return task.budget.narrow(task.job, found, whole.parts, map(rung, finer_than(whole)))
