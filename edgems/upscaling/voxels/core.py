"""A sample that does not fill its box, such as a core with air around it. Collective."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.layout import Grid
from edgems.runtime.parallel import allreduce
from edgems.text import option
from edgems.upscaling.voxels import cylinder
from edgems.upscaling.voxels.axes import CutAxis

_SPANNED = 0.8  # the least cross-section over the largest, along an axis that a sample spans


def refuse_if_core(comm: MPI.Comm, name: str, grid: Grid) -> None:
    core = cylinder.fitted(comm, grid) if len(grid.lines) == 3 else None
    if core and cylinder.varies(comm, grid, core):
        raise InputError(
            f"{name} looks like a round core along {core.axis}, and the air around it would count "
            f"as part of it: give {option('outside', 'LABEL')} if the air has a label of its own, "
            f"or {option('outside', 'circle')}; if the whole box is the sample, give "
            f"{option('outside', 'none')}"
        )


def within_circle(comm: MPI.Comm, grid: Grid) -> Grid:
    """With all left out that lies beyond the core or, if none shows, the widest cylinder on z."""
    if len(grid.lines) < 3:
        raise InputError(
            f"{option('outside', 'circle')} is for a 3-D scan: a disc spans neither axis of its box"
        )
    shape, remarks = np.array(grid.counts(None)[::-1]), list(grid.remarks)
    if not (outer := cylinder.fitted(comm, grid)):
        outer = cylinder.Cylinder(0, (shape[1:] - 1) / 2, shape[1:].min() / 2)
        remarks.append("no round core shows, so the sample is cut from the widest cylinder along z")
    if (core := cylinder.trimmed(comm, grid, outer)).radius < outer.radius:
        remarks.append(
            f"the outer {outer.radius - core.radius:.2g} cells of the cylinder's radius are left "
            "out too: they are unlike its middle, as a sleeve or a gap of air is"
        )
    inside = core.distances(tuple(np.delete(shape, core.along))) <= core.radius
    inside = np.broadcast_to(np.expand_dims(inside, core.along), tuple(shape))
    note = f"the sample is a cylinder along {core.axis}, {2 * core.radius:.3g} cells wide"
    grid = grid.only(inside[grid.first : grid.first + len(grid.codes)])
    grid.outside = 1.0 * (np.arange(len(grid.table)) == len(grid.table) - 1)
    return replace(grid, notes=[*grid.notes, note], remarks=remarks, in_phases=False).merged(comm)


def free_axes(comm: MPI.Comm, grid: Grid) -> tuple[int, ...]:
    """The axes that the sample does not span."""
    assert grid.outside is not None
    inside, dim = (grid.outside == 0)[grid.codes], len(grid.lines)
    areas = [inside.sum(axis=tuple(np.delete(range(dim), index))) for index in range(dim)]
    areas = [np.concatenate(comm.allgather(areas[0])), *(allreduce(comm, x) for x in areas[1:])]
    free = tuple(a for a, x in enumerate(areas[::-1]) if x.min() < _SPANNED * x.max())
    if len(free) == dim:
        raise InputError(
            f"without what lies {option('outside')}, the sample spans no axis of its box with an "
            f"even cross-section: cut its ends off with {option('crop')}"
        )
    return free


def shares(comm: MPI.Comm, grid: Grid, axes: list[CutAxis]) -> np.ndarray:
    """The share of each box's volume that the sample fills."""
    if grid.outside is None:
        return np.ones(np.prod([len(axis.lengths) for axis in axes]))
    inside = (grid.outside == 0)[grid.codes]
    for axis, count in zip(axes, grid.counts(None), strict=True):
        weights, first = np.zeros((len(axis.lengths), count)), grid.first * (axis is axes[-1])
        np.add.at(weights, (axis.box, axis.source), axis.widths / axis.lengths[axis.box])
        inside = np.einsum("...c,bc->b...", inside, weights[:, first : first + inside.shape[-1]])
    return allreduce(comm, inside).ravel()
