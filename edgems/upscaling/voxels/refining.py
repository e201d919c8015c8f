"""Cutting the cells of each box finer, until its bracket is narrow or the budget is spent.

A flow is singular at the cells' edges and corners, so the parts of a cell are graded towards them.
Collective.
"""

import math
from collections import ChainMap
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from mpi4py import MPI

import numpy as np

from edgems.io.arrays.layout import Grid
from edgems.runtime import memory, workers
from edgems.runtime.parallel import allreduce, together
from edgems.runtime.progress import stages
from edgems.runtime.team import alone, in_team
from edgems.upscaling import best
from edgems.upscaling.budget import Budget, Narrowed, Rung
from edgems.upscaling.cell_problem import Found
from edgems.upscaling.voxels.axes import Cut, CutAxis, axes_of, axis_of
from edgems.upscaling.voxels.solving import GridJob

_GRADED, _EVEN = (3, 5, 9, 16, 32, 64), (2, 3, 4, 6, 8, 16)
_CHEAP = 0.25  # the cost of an even cell of a labelled image, whose stencils repeat
_BYTES = 800  # for a cost of 1
_STACKED = 0.04  # the memory of a cell that waits for its batch, in the same unit
_SOLVERS_SHARE = 1e-3  # of the gap: the error that the solver may leave in a block
_BATCH = 2**17  # the cost of the blocks that are solved together


# In graded cells.
_DEFAULT, _ASKED = Budget(2**18, 2**17, 2**24), Budget(2**22, 2**20, 2**26)


def budget(task: GridJob) -> Budget:
    return _DEFAULT if task.job.gap is None else _ASKED


def narrow_box(task: GridJob, cells: tuple[int, ...] | None, found: Found) -> Narrowed:
    """For a grid resampled to so many ``cells``."""
    grid, first = task.grid, Cut((task.job.parts,) * len(task.grid.lines))

    def solve(cut: Cut, cost: float) -> Found | None:
        return task.solve(axes_of(grid, cells, cut)).found if _fits(task, cost) else None

    def rung(cut: Cut) -> Rung:
        cost = math.prod(grid.counts(cells)) * _cost(cut)
        return Rung(cut.parts, cost, partial(solve, cut, cost))

    ladder = map(rung, _ladder(task, axes_of(grid, cells, first)))
    return budget(task).narrow(task.job, found, first.parts, ladder)


def for_blocks(task: GridJob) -> GridJob:
    """The bounds hold at any tolerance, so the solver need only be well within the gap."""
    if (gap := task.job.chosen_gap) is None:
        return task
    rtol = float(np.clip((_SOLVERS_SHARE * gap) ** 0.5, task.problem.rtol, 10 * task.problem.rtol))
    return task._replace(problem=task.problem._replace(rtol=rtol))


def narrow_blocks(task: GridJob, axes: list[CutAxis], found: Found) -> Found:
    """Improves the tensors in place. The blocks with the widest brackets come first."""
    if (gap := task.job.chosen_gap) is None:
        return found
    counts = [np.diff(axis.ends) for axis in axes]
    sizes = np.prod(np.meshgrid(*counts[::-1], indexing="ij"), axis=0).ravel()
    left, estimate = float(budget(task).all_blocks), found.estimate
    for cut in _ladder(task, axes):
        spreads, costs = best.spreads(found), sizes * _cost(cut)
        wide = spreads > 1 + gap
        boxes = np.argsort(-spreads.max(axis=1), kind="stable")
        boxes = budget(task).affordable(boxes[wide[boxes].any(axis=1)], costs, left)
        if not len(boxes):
            continue
        at_once = max(_BATCH, costs[boxes].max()) * max(_threads(task), task.comm.size)
        if not _fits(task, at_once + _STACKED * sizes[boxes].sum()):
            break
        left -= costs[boxes].sum()
        if task.problem.couples:  # a whole tensor comes from one grid
            wide[:] = np.isin(range(len(axes)), task.problem.loadings)
        batches = [*_batches(axes, boxes, costs, wide)]
        for batch, finer in zip(batches, _solve_apart(task, axes, batches, wide, cut), strict=True):
            better = wide[batch] & (best.spreads(finer) < spreads[batch])
            if task.problem.couples:
                better[:] = (best.widest(finer) < spreads[batch].max(axis=1))[:, None]
            estimate = max(estimate, finer.estimate * bool(better.any()))
            for ours, theirs in zip(found, finer, strict=True):
                assert ours and theirs
                ours.tensors[batch] = np.where(
                    better[..., None], theirs.tensors, ours.tensors[batch]
                )
    return found._replace(nodal=found.main._replace(estimate=estimate))


def _solve_apart(
    task: GridJob, axes: list[CutAxis], batches: list[np.ndarray], wide: np.ndarray, cut: Cut
) -> list[Found]:
    """Each batch by one thread or rank alone, along the axes where its brackets are ``wide``."""
    comm, job = task.comm, task.job._replace(threads=1)
    stacks = enumerate(_stacked(task, axes, batch, cut) for batch in batches)
    mine = [(number, *stack) for number, stack in stacks if number % comm.size == comm.rank]

    def work(team: MPI.Comm) -> dict[int, Found]:
        found = {}
        for number, grid, stacked in stages(mine[team.rank :: team.size], f"blocks, {cut}"):
            loadings = tuple(np.flatnonzero(wide[batches[number][0]]).tolist())
            problem = task.problem._replace(loadings=loadings)
            found[number] = GridJob(alone(), grid, job, problem).solve(stacked).found
        return dict(ChainMap(*team.allgather(found)))

    threads = min(_threads(task), len(mine))
    with together(comm):
        ours = in_team(threads, work) if threads > 1 else work(alone())
    found = ChainMap(*comm.allgather(ours))
    return [found[number] for number in range(len(batches))]


def _threads(task: GridJob) -> int:
    return 1 if task.comm.size > 1 else task.job.threads or workers.by_default()


def _ladder(task: GridJob, axes: list[CutAxis]) -> Iterator[Cut]:
    dim, widths = (
        len(axes),
        np.array([axis.lengths.sum() / len(axis.uncut_source) for axis in axes]),
    )
    graded = not (dim == 3 and task.grid.in_phases and all(axis.even for axis in axes))
    if (flat := 2 * widths < np.sort(widths)[1]).any() and task.job.parts == 1:
        # Cutting only across thin layers narrows a bracket nearly as much, at a ninth of the cost.
        yield Cut(tuple(np.where(flat, 3, 1).tolist()), True)
    graded = graded or bool(flat.any())
    for parts in _GRADED if graded else _EVEN:
        if parts > task.job.parts:
            yield Cut((parts,) * dim, graded)


def _cost(cut: Cut) -> float:
    return math.prod(cut.parts) * (1 if cut.graded else _CHEAP)


def _fits(task: GridJob, cost: float) -> bool:
    with suppress(memory.TooLarge):
        memory.require(task.comm, cost * _BYTES / task.comm.size, "", "")
        return True
    return False


def _batches(
    axes: list[CutAxis], boxes: np.ndarray, costs: np.ndarray, wide: np.ndarray
) -> Iterator[np.ndarray]:
    """Sets of boxes that stack along the last axis, and are ``wide`` along the same axes."""
    places, keys = (
        np.unravel_index(boxes, [len(axis.lengths) for axis in axes[::-1]]),
        [*wide[boxes].T],
    )
    for axis, place in zip(axes[:-1], places[:0:-1], strict=True):
        names = [x.tobytes().hex() for x in np.split(axis.cell_widths, axis.ends[1:-1])]
        keys.append(np.unique(names, return_inverse=True)[1][place])
    sorts = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    for sort in np.unique(sorts):
        alike = np.sort(boxes[sorts == sort])
        yield from np.array_split(alike, min(math.ceil(costs[alike].sum() / _BATCH), len(alike)))


def _stacked(
    task: GridJob, axes: list[CutAxis], boxes: np.ndarray, cut: Cut
) -> tuple[Grid, list[CutAxis]]:
    """A grid of these boxes alone, and its axes."""
    grid, last = task.grid, axes[-1]
    layer, *places = np.unravel_index(boxes, [len(axis.lengths) for axis in axes[::-1]])
    heights = np.diff(last.ends)[layer]
    ends, box = np.cumsum([0, *heights]), np.repeat(np.arange(len(boxes)), heights)
    layers = (last.ends[layer] - ends[:-1])[box] + np.arange(len(box))
    index = [(last.uncut_source[layers] - grid.first).reshape(-1, *[1] * len(places))]
    stacked = [axis_of(last.cell_widths[layers], np.arange(len(box)), ends, cut, len(places))]
    for i, (axis, place) in enumerate(zip(axes[-2::-1], places, strict=True), 1):
        along = np.arange(np.diff(axis.ends)[place[0]])
        cells = axis.ends[place][box, None] + along
        index.append(np.expand_dims(axis.uncut_source[cells], (3 - i,) if len(axes) == 3 else ()))
        whole = np.array([0, len(along)])
        stacked.insert(0, axis_of(axis.cell_widths[cells[0]], along, whole, cut, len(places) - i))
    mine = (index[0].ravel() >= 0) & (index[0].ravel() < len(grid.codes))
    codes = grid.codes[tuple(x[mine] for x in index)]
    kappa = np.zeros((len(box), *codes.shape[1:], grid.table.shape[1]))
    kappa[mine] = grid.table[codes]
    table = allreduce(task.comm, kappa.reshape(-1, kappa.shape[-1]))
    lines = [np.cumsum([0, *axis.cell_widths]) for axis in stacked]
    batch = Grid(lines, np.arange(len(table)).reshape(kappa.shape[:-1]), table, [], [])
    return batch.merged(alone()) if grid.in_phases else batch, stacked
