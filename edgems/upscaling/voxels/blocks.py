"""The blocks of a grid, each upscaled by itself. Collective."""

import numpy as np

from edgems.io.output.permeability import Blocks
from edgems.upscaling import best
from edgems.upscaling.voxels import core
from edgems.upscaling.voxels.axes import CutAxis
from edgems.upscaling.voxels.refining import for_blocks, narrow_blocks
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
