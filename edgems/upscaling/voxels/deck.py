"""The file of a grid's blocks. A simulator needs more than their κ where cells are inactive."""

from collections.abc import Callable

import numpy as np

from edgems.io.corner_points.blocks import rows_in_parallel
from edgems.io.corner_points.coarse import coarse_cells
from edgems.io.corner_points.grid import level_grid
from edgems.io.corner_points.pieces import Division
from edgems.io.output import permeability
from edgems.io.output.permeability import Blocks
from edgems.runtime import memory
from edgems.runtime.parallel import on_root
from edgems.upscaling import best
from edgems.upscaling.coarse_deck.multipliers import BYTES, CoarseDeck, with_multipliers
from edgems.upscaling.voxels.axes import CutAxis
from edgems.upscaling.voxels.solving import GridJob


def require_room(task: GridJob, cells: int) -> None:
    """For `write`, before the solves. Collective."""
    if _needs_multipliers(task):
        need, what = cells * BYTES * (task.comm.rank == 0), "an include that keeps the deck's walls"
        memory.require(task.comm, need, what, "write .npz or .csv")


def _needs_multipliers(task: GridJob) -> bool:
    comm, grid, job, _ = task
    is_include = job.output and job.output.suffix.lower() in permeability.INCLUDES
    if not (grid.is_deck and is_include and grid.outside is None):
        return False
    return comm.allreduce(not grid.material.any(axis=-1).all()) > 0


def write(
    task: GridJob, axes: list[CutAxis], blocks: Blocks, remark: Callable[[list[str]], None]
) -> None:
    """Collective."""
    comm, grid, job, problem = task
    path, cells = job.output, np.ix_(*(axis.uncut_source for axis in axes[::-1]))
    assert path
    slabs = comm.gather(grid.material) if _needs_multipliers(task) else None

    def write_and_remark() -> list[str]:
        written, deck = blocks, None
        if slabs:
            written, deck = _for_simulator(np.concatenate(slabs)[cells], axes, blocks)
        about = best.about_blocks(problem.boundary, job.scheme, written)
        remarks = best.on_rows(written.estimated, "a side that does not conduct")
        porosity = None if grid.porosity is None else _means(grid.porosity[cells], axes)
        keywords = permeability.box_keywords(written, grid.thickness, grid.top, porosity)
        if deck:
            about, remarks = about + deck.lines, remarks + deck.remarks
            keywords |= permeability.multiplier_keywords(deck.grid)
        permeability.write(path, written, about, keywords, len(axes) == 2 and not grid.thickness)
        return [f"in {path.name}, {text}" for text in remarks]

    remark(on_root(comm, write_and_remark))


def _means(values: np.ndarray, axes: list[CutAxis]) -> np.ndarray:
    """From cells to blocks."""
    for axis in axes[::-1]:  # each takes the first index, and leaves its blocks as the last
        volumes = np.moveaxis(values, 0, -1) * axis.cell_widths
        values = np.add.reduceat(volumes, axis.ends[:-1], axis=-1) / axis.lengths
    return values


def _for_simulator(
    material: np.ndarray, axes: list[CutAxis], blocks: Blocks
) -> tuple[Blocks, CoarseDeck]:
    """As for corner points: no block is cut off by a dead side, and multipliers keep the walls."""
    dim, tensors = len(axes), blocks.tensors.copy()
    widths = [*(axis.cell_widths for axis in axes), np.ones(1)][:3]
    division = Division((1, 1, 1), [*(axis.ends for axis in axes), np.arange(2)][:3])
    grid, live = level_grid(widths), material.any(axis=-1)
    grid.kappa[..., :dim] = material
    for a, axis in enumerate(axes):
        cell = np.arange(axis.ends[-1]).reshape(-1, *[1] * a)
        sides = [_means(live & np.isin(cell + end, axis.ends), axes) for end in (0, 1)]
        own, rows = tensors[..., a, a], rows_in_parallel(grid, division, a)
        np.copyto(own, rows.reshape(own.shape), where=(np.min(sides, axis=0) == 0) & (own == 0))
    changed = int((tensors != blocks.tensors).any(axis=(-2, -1)).sum())
    coarse = coarse_cells(grid, division)
    coarse.kappa[..., :dim] = tensors.diagonal(0, -2, -1)
    deck = with_multipliers(grid, division, coarse)
    tensors[..., range(dim), range(dim)] = deck.grid.kappa[..., :dim]
    return blocks._replace(tensors=tensors, estimated=changed), deck
