"""The effective tensor of each block of a grid.

The blocks are moved apart and meshed as one, so that a few solves do for them all.
"""

import math
from functools import reduce
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.layout import Grid
from edgems.io.meshes import meshing
from edgems.sampling import locate
from edgems.text import times
from edgems.upscaling.flows import upscale

_DIRECT = {2: 200**2, 3: 20**3}  # cells in a block that is best factorised whole


class Blocks(NamedTuple):
    """Arrays are indexed [(z,) y, x].

    Attributes:
        widths: Along each axis, x first.
        means: Of κ over each block. For a 2-D grid, that is what the block conducts across it.
    """

    tensors: np.ndarray
    estimate: float
    widths: list[np.ndarray]
    means: np.ndarray


def cuts(grid: Grid, counts: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis, the grid lines between blocks of as even a number of cells as can be."""
    shape = grid.kappa.shape[-2::-1]
    if len(counts) == 1:
        counts *= len(shape)
    if counts[len(shape) :] not in ((), (1,)) or len(counts) < len(shape):
        raise InputError(f"--blocks has {len(counts)} counts, and the grid is {len(shape)}-D")
    if any(count > n for count, n in zip(counts, shape, strict=False)):
        raise InputError(
            f"--blocks counts the blocks, and {times(counts)} are more than the grid's "
            f"{times(shape)} cells: ask for fewer"
        )
    return [np.arange(k + 1) * n // k for k, n in zip(counts, shape, strict=False)]


def _sums(values: np.ndarray, ends: list[np.ndarray]) -> np.ndarray:
    for axis, some in enumerate(ends[::-1]):
        values = np.add.reduceat(values, some[:-1], axis=axis)
    return values


def upscale_blocks(
    comm: MPI.Comm, grid: Grid, ends: list[np.ndarray], linear: bool, rtol: float
) -> Blocks:
    """``ends`` is from `cuts`. Collective."""
    dim, mean = len(ends), grid.kappa.mean(axis=-1)
    # With each block's κ about 1, an error that is small in the sum is small in each.
    logs, conducting = np.log(np.where(mean > 0, mean, 1.0)), _sums(1.0 * (mean > 0), ends)
    scales = np.exp(_sums(logs, ends) / np.maximum(conducting, 1))
    owners = [np.repeat(np.arange(len(some) - 1), np.diff(some)) for some in ends]
    kappa, lines, spans = grid.kappa / scales[np.ix_(*owners[::-1])][..., None], [], []
    for axis, (x, some) in enumerate(zip(grid.lines, ends, strict=True)):
        kappa = np.insert(kappa, some[1:-1], 0.0, axis=dim - 1 - axis)
        steps = np.insert(np.diff(x), some[1:-1], np.diff(x).mean())
        lines.append(np.concatenate([[0.0], np.cumsum(steps)]))
        gaps = np.arange(len(some) - 1)[:, None]
        spans.append(lines[-1][np.column_stack([some[:-1], some[1:]]) + gaps])
    apart = meshing.resample(comm, Grid(lines, kappa, [], []), None)
    meshed = meshing.mesh_grid(comm, apart)
    small = math.prod(np.diff(some).max() for some in ends) <= _DIRECT[dim]
    found = upscale(meshed.kappa, spans, linear, rtol, direct=small)
    tensors = found.tensors.reshape(*scales.shape, dim, dim) * scales[..., None, None]
    return with_tensors(grid, ends, tensors, found.estimate)


def with_tensors(
    grid: Grid, ends: list[np.ndarray], tensors: np.ndarray, estimate: float
) -> Blocks:
    """The blocks, once their tensors are known."""
    widths = [np.diff(x[some]) for x, some in zip(grid.lines, ends, strict=True)]
    volumes = reduce(np.multiply.outer, [np.diff(x) for x in grid.lines[::-1]])
    kappa = grid.kappa.mean(axis=-1)
    if grid.across.kappa is not None:
        pairs = zip(grid.across.lines, grid.lines, strict=True)
        cells = [locate(given, (x[1:] + x[:-1]) / 2) for given, x in pairs]
        kappa = grid.across.kappa[np.ix_(*cells[::-1])]
    means = _sums(kappa * volumes, ends) / _sums(volumes, ends)
    return Blocks(tensors.reshape(*means.shape, len(ends), len(ends)), estimate, widths, means)
