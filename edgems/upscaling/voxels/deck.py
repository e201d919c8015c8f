"""The file of a grid's blocks. A simulator needs more than their κ where cells are inactive."""

from collections.abc import Callable

import numpy as np

from edgems.io.corner_points.blocks import rows_in_parallel
from edgems.io.corner_points.coarse import coarse_cells
from edgems.io.corner_points.grid import level_grid
from edgems.io.corner_points.pieces import Division
from edgems.io.output import permeability
from edgems.io.output.permeability import Blocks, Keywords
from edgems.runtime.parallel import on_root
from edgems.upscaling import best
from edgems.upscaling.coarse_deck.leaks import in_words
from edgems.upscaling.coarse_deck.multipliers import with_multipliers
from edgems.upscaling.voxels.axes import CutAxis
from edgems.upscaling.voxels.solving import GridJob


def write(
    task: GridJob, axes: list[CutAxis], blocks: Blocks, remark: Callable[[list[str]], None]
) -> None:
    """Collective."""
    comm, grid, job, problem = task
    path, cells = job.output, np.ix_(*(axis.uncut_source for axis in axes[::-1]))
    assert path
    for_simulator = grid.is_deck and path.suffix.lower() in permeability.INCLUDES
    # Rank 0 has held a deck's whole arrays before, while it read them.
    slabs = comm.gather(grid.material) if for_simulator and grid.outside is None else None

    def write_and_remark() -> list[str]:
        multipliers: Keywords = {}
        written, lines, remarks = blocks, list[str](), list[str]()
        if slabs and not (material := np.concatenate(slabs)[cells]).any(axis=-1).all():
            written, multipliers, ratios = _for_simulator(material, axes, blocks)
            lines, remarks = in_words(ratios)
        remarks += best.on_rows(written.estimated, "a side that does not conduct")
        about = best.about_blocks(problem.boundary, job.scheme, written) + lines
        porosity = None if grid.porosity is None else _means(grid.porosity[cells], axes)
        keywords = permeability.box_keywords(written, grid.thickness, grid.top, porosity)
        flat = len(axes) == 2 and not grid.thickness
        permeability.write(path, written, about, keywords | multipliers, flat)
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
) -> tuple[Blocks, Keywords, np.ndarray]:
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
    cells = coarse_cells(grid, division)
    cells.kappa[..., :dim] = tensors.diagonal(0, -2, -1)
    cells, ratios = with_multipliers(grid, division, cells)
    changed = int((tensors != blocks.tensors).any(axis=(-2, -1)).sum())
    written = blocks._replace(tensors=tensors, estimated=changed)
    return written, permeability.multiplier_keywords(cells), ratios
