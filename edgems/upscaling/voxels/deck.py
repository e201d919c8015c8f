"""The file of a grid's blocks. A simulator needs more than their κ where cells are inactive."""

from collections.abc import Callable

import numpy as np

from edgems.io.output import permeability
from edgems.io.output.permeability import Blocks
from edgems.runtime.parallel import on_root
from edgems.upscaling import best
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
        tensors, seals = blocks.tensors, dict[str, np.ndarray]()
        if slabs:
            material = np.concatenate(slabs)[cells]
            tensors = _with_rows(material, axes, tensors)
            seals = _seals(material, axes, tensors)
        changed = int((tensors != blocks.tensors).any(axis=(-2, -1)).sum())
        remarks = best.on_rows(changed, "a side that does not conduct")
        written = blocks._replace(tensors=tensors, by_rows=changed)
        about = best.about_blocks(problem.boundary, job.scheme, written)
        porosity = None if grid.porosity is None else _means(grid.porosity[cells], axes)
        keywords = permeability.box_keywords(written, grid.thickness, grid.top, porosity) | seals
        permeability.write(path, written, about, keywords, len(axes) == 2 and not grid.thickness)
        return [f"in {path.name}, {text}" for text in remarks]

    remark(on_root(comm, write_and_remark))


def _means(values: np.ndarray, axes: list[CutAxis]) -> np.ndarray:
    """From cells to blocks."""
    for axis in axes[::-1]:  # each takes the first index, and leaves its blocks as the last
        volumes = np.moveaxis(values, 0, -1) * axis.cell_widths
        values = np.add.reduceat(volumes, axis.ends[:-1], axis=-1) / axis.lengths
    return values


def _with_rows(material: np.ndarray, axes: list[CutAxis], tensors: np.ndarray) -> np.ndarray:
    """A block that a dead side would cut off gets what `rows_in_parallel` gives corner points."""
    tensors, active = tensors.copy(), material.any(axis=-1)
    for a, axis in enumerate(axes):
        index, kappa = len(axes) - 1 - a, material[..., a % material.shape[-1]]
        cell = np.arange(axis.ends[-1]).reshape(-1, *[1] * a)
        first, last = np.isin(cell, axis.ends), np.isin(cell + 1, axis.ends)
        dead = (_means(active & first, axes) == 0) | (_means(active & last, axes) == 0)
        if not dead.any():
            continue
        widths = active * axis.cell_widths[cell]
        starts = active & (first | ~np.roll(active, 1, index))
        with np.errstate(divide="ignore", invalid="ignore"):
            by_cell = widths, np.where(active, widths / kappa, 0.0), 1 * starts
            lengths, series, runs = (np.add.reduceat(x, axis.ends[:-1], index) for x in by_cell)
            rows = np.where(runs == 1, lengths / series, 0.0).repeat(np.diff(axis.ends), index)
        own = tensors[..., a, a]
        np.copyto(own, _means(rows, axes), where=dead & (own == 0))
    return tensors


def _seals(material: np.ndarray, axes: list[CutAxis], tensors: np.ndarray) -> dict[str, np.ndarray]:
    """Multipliers of zero, for the faces between blocks that no two conducting cells share."""
    seals = {}
    for a, axis in enumerate(axes):
        index, conducts = len(axes) - 1 - a, material[..., a % material.shape[-1]] > 0
        last = np.isin(np.arange(axis.ends[-1]) + 1, axis.ends).reshape(-1, *[1] * a)
        linked = _means(last & conducts & np.roll(conducts, -1, index), axes) > 0
        live = tensors[..., a, a] > 0
        sealed = ~linked & live & np.roll(live, -1, index)
        np.moveaxis(sealed, index, 0)[-1] = False
        if sealed.any():
            seals[f"MULT{'XYZ'[a]}"] = 1.0 - sealed
    return seals
