"""The blocks of a grid, each upscaled by itself, and their files. Collective."""

import numpy as np

from edgems.io.output import permeability
from edgems.io.output.permeability import Blocks
from edgems.text import BOUNDARIES, apart, counted, describe, option
from edgems.upscaling import best
from edgems.upscaling.voxels import core
from edgems.upscaling.voxels.axes import CutAxis
from edgems.upscaling.voxels.refining import budget, for_blocks, narrow_blocks
from edgems.upscaling.voxels.solving import GridJob, Solved


def upscale_blocks(
    task: GridJob, axes: list[CutAxis], whole: Solved, porous: bool
) -> tuple[Blocks, float]:
    """Also returns the solver's error. If there is one block, it is the ``whole`` box."""
    found, _, means = whole
    if any(len(axis.lengths) > 1 for axis in axes):
        task = for_blocks(task)
        found, _, means = task.solve(axes)
        task.judge(found)
        found = narrow_blocks(task, axes, found)
    shares = core.shares(task.comm, task.grid, axes)
    inside = np.where(shares > 0, shares, 1.0)
    found, (porosity, across) = found.within(inside), means / inside
    shape = [len(axis.lengths) for axis in axes[::-1]]

    def shaped(values: np.ndarray) -> np.ndarray:
        return values.reshape(*shape, *values.shape[1:])

    blocks = Blocks(
        widths=[axis.lengths for axis in axes],
        directions=task.problem.loadings,
        tensors=shaped(best.tensors(found)),
        across=shaped(across),
        bounds=shaped(best.bounds(found)) if found.lower else None,
        porosity=shaped(porosity.clip(0, 1)) if porous else None,
        inside=None if task.grid.outside is None else shaped(shares),
    )
    return blocks, found.estimate


def too_wide(task: GridJob, blocks: Blocks) -> list[str]:
    """A remark on the blocks for which the budget ran out."""
    if blocks.bounds is None or (gap := task.job.chosen_gap) is None:
        return []
    widest = best.ratios(blocks.bounds).max(axis=-1)
    if widest.size == 1 or not (count := (widest > 1 + gap).sum()):
        return []
    worst = np.add(np.unravel_index(widest.argmax(), widest.shape)[::-1], 1)
    _, each, total = budget(task)
    cure = (
        f"{option('gap')} gives a larger budget"
        if task.job.gap is None
        else f"{option('refine')} goes beyond it"
    )
    return [
        f"the budget of {each:,} cells a block and {total:,} in all ran out with the bounds of "
        f"{counted(count, 'block')} over {apart(1 + gap)} apart, and those of block "
        f"{describe(worst)} {apart(widest.max())}: {cure}"
    ]


def write(task: GridJob, blocks: Blocks) -> None:
    """Not collective."""
    grid, job = task.grid, task.job
    assert job.output
    about = [
        f"Upscaled by edgems, with {BOUNDARIES[task.problem.boundary]}. Units are the input's."
    ]
    if blocks.bounds is None:
        about += [f"These are the {job.scheme} scheme's values, with no bounds."]
    else:
        about += [
            "Each value is the geometric mean of two bounds on the true one. They are",
            f"{best.width_in_words(blocks.bounds)}.",
        ]
    permeability.write(job.output, blocks, grid.thickness, grid.top, about)
