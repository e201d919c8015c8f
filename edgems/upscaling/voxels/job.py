"""`upscale` on a grid: the whole box, its fields and its blocks. Collective."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.layout import Grid
from edgems.io.described import described
from edgems.io.output.block_chart import draw_blocks
from edgems.io.output.image_data import ImageData
from edgems.io.output.slices import Slices
from edgems.io.output.staging import staged
from edgems.io.request import Request
from edgems.runtime.progress import Clock
from edgems.text import times
from edgems.upscaling import best
from edgems.upscaling.options import Job
from edgems.upscaling.report import Report, pathless, report
from edgems.upscaling.voxels import blocks, core, deck, views
from edgems.upscaling.voxels.axes import Cut, axes_of
from edgems.upscaling.voxels.lattice import Viewer
from edgems.upscaling.voxels.refining import budget, narrow_box
from edgems.upscaling.voxels.repeating import unlike_axes
from edgems.upscaling.voxels.solving import GridJob

_STIFFEST = 1e10


def of_grid(
    comm: MPI.Comm, name: str, grid: Grid, request: Request, job: Job,
    remark: Callable[[list[str]], None], clock: Clock,
) -> Report:  # fmt: skip
    with clock("input"):
        task = _task(comm, name, grid, job)
    _, grid, job, problem = task
    dim = len(grid.lines)
    cut = Cut((job.parts,) * dim)
    counts = job.block_counts(grid.counts(request.cells))
    axes, block_axes = axes_of(grid, request.cells, cut), axes_of(grid, request.cells, cut, counts)
    lines = [x[0] + axis.offsets[1:] for x, axis in zip(grid.lines, axes, strict=True)]
    deck.require_room(task, math.prod(grid.counts(request.cells)))
    remark(grid.remarks)
    size = "grid", f"{times(len(x) - 1 for x in lines)} cells"
    box, values = np.transpose([x[[0, -1]] for x in grid.lines]), grid.table[grid.conducts]
    summary = described(comm, name, grid.notes, size, box, values, request.quantity.symbol)
    with ExitStack() as stack:
        viewers: list[Viewer] = []
        if job.plot:
            viewers.append(slices := Slices(lines, views.rows(problem, dim), grid.view))
        if job.fields:
            target = stack.enter_context(staged(comm, job.fields))
            components = views.components(problem, dim, grid.table.shape[1])
            viewers.append(image := ImageData(comm, target, lines, components))
        with clock("solve"):
            shares = core.shares(comm, grid, axes)
            whole = task.solve(axes, viewers)
            task.judge(plain := whole.found)
            finest, parts, stopped = narrow_box(task, request.cells, plain)
        if job.fields:
            image.finish()
        measures = whole.measures.within(shares[0])
        remark(pathless(measures, problem))
        scalar = grid.table.shape[1] == 1 and grid.whole
        of_sample = finest.within(shares)
        result = report(summary, problem, plain.within(shares), measures, scalar, of_sample)
        remark([stopped] if stopped and job.gap else [])
        resampled, chart = grid.is_altered_by(request.cells), None
        result = result._replace(resampled=resampled, why=job.why, stopped=stopped)
        if not job.elastic:
            result.values["refinement"] = list(parts)
        if job.blocks or job.output:
            with clock("blocks"):
                whole, porous = whole._replace(found=finest), "porosity" in result.values
                by_block, estimate = blocks.upscale_blocks(task, block_axes, whole, porous)
            result.add_blocks(by_block, estimate)
            remark(budget(task).too_wide(job, by_block.bounds))
            if job.output:
                deck.write(task, block_axes, by_block, remark)
            if job.blocks:
                tensor = best.tensors(of_sample)[0]
                chart = partial(draw_blocks, by_block, tensor, box[0], grid.view)
        if job.plot:
            with clock("output"):
                slices.draw(comm, job.plot, chart)
    return result


def _task(comm: MPI.Comm, name: str, grid: Grid, job: Job) -> GridJob:
    """Settle what the sample is, and how its sides are held."""
    if job.outside is None:
        core.refuse_if_core(comm, name, grid)
    elif job.outside == "circle":
        grid = core.within_circle(comm, grid)
    free = () if grid.outside is None else core.free_axes(comm, grid)
    if job.elastic and job.boundary is None and free:
        job = job.with_free_sides()
    elif job.elastic and job.boundary is None:
        unlike = unlike_axes(comm, grid)
        job = job.with_sides_for(
            unlike, tuple(a for a in range(len(grid.lines)) if a not in unlike)
        )
    task = GridJob(comm, grid, job, job.cell_problem(len(grid.lines), free))
    job.check_output(len(grid.lines), task.problem)
    if job.elastic and (contrast := task.contrast()) > _STIFFEST:
        raise InputError(
            f"the contrast of E is {contrast:.0e}, and rounding would spoil the stiffness: keep it "
            f"within {_STIFFEST:.0e}, which already acts as infinite, and give pores E = 0"
        )
    return task
