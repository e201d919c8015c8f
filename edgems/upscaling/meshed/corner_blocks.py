"""The blocks of a corner-point grid, each upscaled by itself, and their deck. Collective."""

import math
from collections.abc import Callable

import numpy as np
from dolfinx import fem

from edgems.io.corner_points import blocks, coarse
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import Division
from edgems.io.output import permeability
from edgems.io.output.permeability import Blocks
from edgems.io.to_mesh import Loaded
from edgems.runtime.parallel import on_root
from edgems.runtime.progress import stages
from edgems.text import counted, times
from edgems.upscaling import best
from edgems.upscaling.cell_problem import Found
from edgems.upscaling.coarse_deck.columns import missed_flows
from edgems.upscaling.coarse_deck.fine import FineModel
from edgems.upscaling.coarse_deck.multipliers import CoarseDeck, with_multipliers
from edgems.upscaling.meshed.corner_job import CornerJob, finer_than
from edgems.upscaling.meshed.job import Panels

_BATCH = 2**15  # the pieces of the blocks that are solved together
_SHORT_CUT = 1.1  # A block's kz over its cells' mean: more has come across a fault, or aslant.
_MISSED = (
    "in {} a fault leads flow into other layers of blocks: κ has its share of that flow, with no "
    "bounds"
)


class _Narrowest:
    """What the best cut so far gave, by flat block and axis.

    Attributes:
        spreads: As `best.spreads`. It is 1 where nothing more is wanted.
        by_rows: A mask of where the flow test says nothing.
        estimate: The solver's largest error.
    """

    def __init__(self, task: CornerJob, division: Division, conducts: np.ndarray) -> None:
        self._task, self._problem, count = task, task.job.cell_problem(3), len(conducts)
        self._most_kz = _SHORT_CUT * blocks.mean_kz(task.grid, division)
        self.tensors, self.bounds = np.zeros((count, 3, 3)), np.zeros((count, 3, 2))
        asked = np.isin(range(3), self._problem.loadings)
        self.spreads = np.where(np.outer(conducts, asked), np.inf, 1.0)
        self.by_rows, self.estimate = np.zeros((count, 3), bool), 0.0

    @property
    def wide(self) -> np.ndarray:
        return self.spreads > 1 + (self._task.job.chosen_gap or 0.0)

    def solve(self, division: Division, batch: np.ndarray) -> None:
        problem, wide, old = self._problem, self.wide[batch], self.spreads[batch]
        if not problem.couples:
            problem = problem._replace(loadings=tuple(np.flatnonzero(wide.any(axis=0)).tolist()))
        found, unmeasured = self._task.solve(division, problem, batch)
        problem.warn_if_short(found.estimate)
        new = best.spreads(found) if found.lower else np.ones_like(old)
        better = wide & (new <= old)
        if problem.couples:  # a whole tensor comes from one mesh
            better[:] = (new.max(axis=1) <= old.max(axis=1))[:, None]
        # What is dropped may have bounds that rounding has crossed.
        found = Found(*(x and x._replace(tensors=x.tensors * better[..., None]) for x in found))
        tensors, (some, axes) = best.tensors(found), np.nonzero(better)
        if not problem.couples:
            unmeasured[:, 2] |= tensors[:, 2, 2] > self._most_kz[batch]
        where = batch[some], axes
        self.tensors[where], self.by_rows[where] = tensors[better], unmeasured[better]
        self.spreads[where] = np.where(unmeasured, 1.0, new)[better]
        self.bounds[where] = best.bounds(found)[better] if found.lower else 0.0
        self.estimate = max(self.estimate, found.estimate)


def _narrowest(task: CornerJob, division: Division) -> _Narrowest:
    """The blocks with the widest brackets are cut finer first."""
    cells, left = blocks.totals(division, 1 * task.grid.conducts).ravel(), task.budget.all_blocks
    narrowest = _Narrowest(task, division, cells > 0)
    for cut in [division, *finer_than(division)] if task.job.chosen_gap else [division]:
        costs, chosen = cells * math.prod(cut.parts), np.flatnonzero(narrowest.wide.any(axis=1))
        if cut is not division:
            widest_first = np.argsort(-narrowest.spreads[chosen].max(axis=1), kind="stable")
            chosen = np.sort(task.budget.affordable(chosen[widest_first], costs, left))
            left -= costs[chosen].sum()
        if not len(chosen):
            break
        batches = np.array_split(chosen, min(math.ceil(costs[chosen].sum() / _BATCH), len(chosen)))
        for batch in stages(batches, f"blocks, cut {times(cut.parts)}"):
            narrowest.solve(cut, batch)
    return narrowest


def _add_missed_flows(task: CornerJob, division: Division, narrowest: _Narrowest) -> int:
    """Returns how many blocks gain flow. Linear data reach the top and bottom, and miss none."""
    problem, axes = task.job.cell_problem(3), np.arange(2)
    if problem.couples or division.blocks[2] == 1:
        return 0
    lengths, volumes = blocks.sizes(task.grid, division)
    shapes = volumes[:, None] / lengths[:, :2].clip(1e-100) ** 2
    flows = shapes * narrowest.tensors[:, axes, axes]
    missed = on_root(task.comm, lambda: missed_flows(FineModel(task.grid, division), flows))
    missed *= np.isin(axes, problem.loadings)
    narrowest.tensors[:, axes, axes] += missed / shapes.clip(1e-300)
    narrowest.bounds[:, :2][missed > 0] = np.nan
    return int(missed.any(axis=1).sum())


def upscale_blocks(
    task: CornerJob, division: Division, remark: Callable[[list[str]], None]
) -> tuple[Blocks, float]:
    """κ is for the cells of the coarse grid. Also returns the solver's error."""
    grid, shape, narrowest = task.grid, division.blocks[::-1], _narrowest(task, division)
    for axis in np.flatnonzero(narrowest.by_rows.any(axis=0)).tolist():
        some = narrowest.by_rows[:, axis]
        narrowest.tensors[some, axis, axis] = blocks.rows_in_parallel(grid, division, axis)[some]
    narrowest.bounds[narrowest.by_rows] = np.nan
    cause = "a side that does not conduct, or a short cut from top to bottom"
    remark(best.on_rows(int(narrowest.by_rows.any(axis=1).sum()), cause))
    missing = _add_missed_flows(task, division, narrowest)
    remark([_MISSED.format(counted(missing, "block"))] * bool(missing))
    gains = coarse.gains(grid, division, coarse.coarse_cells(grid, division))
    tensors = (narrowest.tensors * np.sqrt(gains[:, :, None] * gains[:, None])).reshape(
        *shape, 3, 3
    )
    bounds = (narrowest.bounds * gains[..., None]).reshape(*shape, 3, 2)
    by_block = Blocks(
        widths=[np.ones(n) for n in division.blocks],
        directions=task.job.cell_problem(3).loadings,
        tensors=tensors,
        across=tensors[..., 2, 2],
        bounds=bounds if task.job.scheme == "both" else None,
        porosity=None,
        inside=None,
        estimated=int(np.isnan(bounds).any(axis=(3, 4)).sum()),
    )
    return by_block, narrowest.estimate


def panel(grid: CornerGrid, division: Division, by_block: Blocks | None, medium: Loaded) -> Panels:
    """The blocks' κ, on their cells."""
    if by_block is None:
        return {}
    domain, axis = medium.material.function_space.mesh, by_block.directions[0]
    block = division.block_of()[*(domain.ijk - grid.first).T[::-1]]
    kappa = fem.Function(space := fem.functionspace(domain, ("DG", 0)))
    kappa.x.array[space.dofmap.list[:, 0]] = by_block.tensors[..., axis, axis].ravel()[block]
    return {f"the blocks' κ along {'xyz'[axis]}": kappa}


def write(task: CornerJob, division: Division, by_block: Blocks) -> list[str]:
    """Returns remarks on the file. Not collective."""
    _, grid, job = task
    assert job.output
    deck = CoarseDeck(coarse.coarse_cells(grid, division), [], [])
    deck.grid.kappa = by_block.tensors.diagonal(0, 3, 4)
    if job.output.suffix.lower() in permeability.INCLUDES:
        deck = with_multipliers(grid, division, deck.grid)
    about = best.about_blocks(job.chosen_boundary, job.scheme, by_block) + deck.lines
    permeability.write(job.output, by_block, about, permeability.corner_point_keywords(deck.grid))
    return [f"in {job.output.name}, {text}" for text in deck.remarks]
