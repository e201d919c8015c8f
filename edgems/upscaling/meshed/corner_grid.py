"""`upscale` on a corner-point grid: the whole of it, ever finer, and its blocks. Collective."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.io.arrays.interpret import crop_advice
from edgems.io.corner_points import blocks
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import Division
from edgems.io.corner_points.requested import piece_count, plan_for
from edgems.io.output import permeability
from edgems.io.output.permeability import Blocks
from edgems.io.request import Request
from edgems.io.to_mesh import Loaded, of_corner_points
from edgems.runtime import memory
from edgems.runtime.parallel import on_root
from edgems.runtime.progress import Clock, stages
from edgems.text import counted, option, times
from edgems.upscaling import best
from edgems.upscaling.budget import Budget, Narrowed, Rung
from edgems.upscaling.cell_problem import CellProblem, Found
from edgems.upscaling.meshed.bounds import lower_bounds
from edgems.upscaling.meshed.index_sides import IndexSides
from edgems.upscaling.meshed.job import Panels, of_mesh
from edgems.upscaling.meshed.response import respond
from edgems.upscaling.options import Job
from edgems.upscaling.report import Report

_PARTS = 2, 3, 4, 6, 8, 12, 16
_DEFAULT, _ASKED = Budget(2**14, 2**12, 2**16), Budget(2**18, 2**15, 2**21)
_BATCH = 2**15  # the pieces of the blocks that are solved together
_SHORT_CUT = 1.1  # A block's kz over its cells' mean: more has come across a fault, or aslant.
_BYTES = 18_000  # for a piece, with both bounds


class _CornerJob(NamedTuple):
    """Every rank has the whole grid."""

    comm: MPI.Comm
    grid: CornerGrid
    job: Job

    @property
    def budget(self) -> Budget:
        return _DEFAULT if self.job.gap is None else _ASKED

    def solve(self, plan: Division, problem: CellProblem) -> tuple[Found, np.ndarray]:
        """By block; and `IndexSides.unmeasured`, for no-flow sides."""
        response = respond(of_corner_points(self.comm, self.grid, plan).material, None, problem)
        lower = lower_bounds(response, np.zeros(3)) if self.job.scheme == "both" else None
        found, sides = Found(response.effective, lower=lower), response.sides
        if isinstance(sides, IndexSides) and not problem.couples:
            return found, sides.unmeasured()
        return found, np.zeros((len(sides.volumes), 3), bool)


def _require_room(comm: MPI.Comm, pieces: int) -> None:
    what = f"upscaling {counted(pieces, 'corner-point cell')}"
    memory.require(comm, pieces * _BYTES / comm.size, what, crop_advice())


def of_corner_grid(
    comm: MPI.Comm, grid: CornerGrid, request: Request, job: Job,
    remark: Callable[[list[str]], None], clock: Clock,
) -> Report:  # fmt: skip
    """Only rank 0 needs the ``grid``."""
    counts, periodic = (
        on_root(comm, lambda: _checked_blocks(grid, job)),
        job.chosen_boundary == "periodic",
    )
    plan = on_root(comm, lambda: plan_for(grid, request, job.parts, periodic))
    _require_room(comm, on_root(comm, lambda: piece_count(grid, plan.parts)))
    task = _CornerJob(comm, grid := comm.bcast(grid) if comm.size > 1 else grid, job)
    parted, by_block = plan._replace(blocks=counts, along_layers=True), None
    if job.blocks or job.output:
        with clock("blocks"):
            by_block, estimate = _upscale_blocks(task, parted, remark)
    steps = (
        partial(_narrow, task, plan),
        partial(_panel, grid, parted, by_block if job.blocks else None),
    )
    result = of_mesh(comm, partial(of_corner_points, comm, grid, plan), job, remark, clock, *steps)
    remark([result.stopped] if result.stopped and job.gap else [])
    if grid.box() is None:  # they bound only a box's tensor
        result.values["wiener_bounds"] = None
    if by_block:
        result.add_blocks(by_block, estimate)
        remark(task.budget.too_wide(job, by_block.bounds))
        if job.output:
            on_root(comm, lambda: _write(task, parted, by_block))
    return result


def _panel(grid: CornerGrid, plan: Division, by_block: Blocks | None, medium: Loaded) -> Panels:
    """The blocks' κ, on their cells."""
    if by_block is None:
        return {}
    domain, axis = medium.material.function_space.mesh, by_block.directions[0]
    block = plan.block_of(grid)[*(domain.ijk - grid.first).T[::-1]]
    kappa = fem.Function(space := fem.functionspace(domain, ("DG", 0)))
    kappa.x.array[space.dofmap.list[:, 0]] = by_block.tensors[..., axis, axis].ravel()[block]
    return {f"the blocks' κ along {'xyz'[axis]}": kappa}


def _checked_blocks(grid: CornerGrid, job: Job) -> tuple[int, ...]:
    """Their counts. Refuses the flags that such a grid cannot honour."""
    periodic, npz = (
        job.chosen_boundary == "periodic",
        job.output and job.output.suffix.lower() == ".npz",
    )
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


def _finer(plan: Division) -> Iterator[Division]:
    for parts in _PARTS:
        if parts > min(plan.parts):
            yield plan._replace(parts=tuple(max(parts, n) for n in plan.parts))


def _narrow(task: _CornerJob, plan: Division, found: Found) -> Narrowed:
    def solve(finer: Division, cost: int) -> Found | None:
        try:
            _require_room(task.comm, cost)
            return task.solve(finer, task.job.cell_problem(3))[0]
        except memory.TooLarge:
            return None

    def rung(finer: Division) -> Rung:
        cost = piece_count(task.grid, finer.parts)
        return Rung(finer.parts, cost, partial(solve, finer, cost))

    return task.budget.narrow(task.job, found, plan.parts, map(rung, _finer(plan)))


def _upscale_blocks(
    task: _CornerJob, plan: Division, remark: Callable[[list[str]], None]
) -> tuple[Blocks, float]:
    """Also returns the solver's error. The blocks with the widest brackets are refined first."""
    grid, gap, problem = task.grid, task.job.chosen_gap, task.job.cell_problem(3)
    sizes, shape = blocks.totals(grid, plan, 1 * grid.conducts).ravel(), plan.blocks[::-1]
    tensors, bounds = np.zeros((len(sizes), 3, 3)), np.zeros((len(sizes), 3, 2))
    spreads = np.where(np.outer(sizes, np.isin(range(3), problem.loadings)), np.inf, 1.0)
    by_rows, left, estimate = np.zeros(spreads.shape, bool), task.budget.all_blocks, 0.0
    most = np.inf if problem.couples else _SHORT_CUT * blocks.mean_kz(grid, plan)
    for finer in [plan, *_finer(plan)] if gap else [plan]:
        costs, wide = sizes * math.prod(finer.parts), spreads > 1 + (gap or 0.0)
        chosen = np.argsort(-spreads.max(axis=1), kind="stable")
        chosen = chosen[wide[chosen].any(axis=1)]
        if finer is not plan:
            chosen = task.budget.affordable(chosen, costs, left)
            left -= costs[chosen].sum()
        if not len(chosen):
            break
        batches = np.array_split(chosen, min(math.ceil(costs[chosen].sum() / _BATCH), len(chosen)))
        for batch in stages(batches, f"blocks, cut {times(finer.parts)}"):
            axes = problem.loadings if problem.couples else np.flatnonzero(wide[batch].any(axis=0))
            asked = problem._replace(loadings=tuple(map(int, axes)))
            found, unmeasured = task.solve(finer._replace(only=batch), asked)
            problem.warn_if_short(found.estimate)
            new = best.spreads(found) if found.lower else np.ones_like(spreads)
            better = np.isin(range(len(sizes)), batch)[:, None] & wide & (new <= spreads)
            if problem.couples:  # a whole tensor comes from one mesh
                better[batch] = (new.max(axis=1) <= spreads.max(axis=1))[batch, None]
            # What is dropped may have bounds that rounding has crossed.
            found = Found(*(x and x._replace(tensors=x.tensors * better[..., None]) for x in found))
            tensors[better], spreads[better] = best.tensors(found)[better], new[better]
            bounds[better] = best.bounds(found)[better] if found.lower else 0.0
            unmeasured[:, 2] |= tensors[:, 2, 2] > most
            by_rows |= unmeasured & better
            spreads[by_rows], estimate = 1.0, max(estimate, found.estimate)
    for axis in np.flatnonzero(by_rows.any(axis=0)).tolist():
        some = by_rows[:, axis]
        tensors[some, axis, axis] = blocks.rows_in_parallel(grid, plan, axis)[some]
    bounds[by_rows] = np.nan
    if count := by_rows.any(axis=1).sum():
        remark([
            f"{counted(count, 'block')} had a side that does not conduct, or a short cut from top "
            "to bottom: along that axis κ is that of the rows of cells side by side, with no bounds"
        ])  # fmt: skip
    shaped = tensors.reshape(*shape, 3, 3), bounds.reshape(*shape, 3, 2)
    widths, bounded = [np.ones(n) for n in plan.blocks], task.job.scheme == "both"
    known = problem.loadings, shaped[0], shaped[0][..., 2, 2], shaped[1] if bounded else None
    return Blocks(widths, *known, None, None), estimate


def _write(task: _CornerJob, plan: Division, by_block: Blocks) -> None:
    """Not collective."""
    job = task.job
    assert job.output
    coarse = blocks.coarse_grid(task.grid, plan, by_block.tensors.diagonal(0, 3, 4))
    about = best.about_blocks(job.chosen_boundary, job.scheme, by_block.bounds)
    permeability.write(job.output, by_block, about, permeability.corner_point_keywords(coarse))
