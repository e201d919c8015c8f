"""From the user's ``coarse`` argument to grid lines that suit the mesh."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.checks import whole_number
from edgems.exceptions import InputError
from edgems.kernels import geometry
from edgems.multiscale.decomposition.grid import CoarseGrid
from edgems.operator.fine_space import FineSpace
from edgems.runtime import workers
from edgems.runtime.parallel import allreduce
from edgems.text import times

type Coarse = int | Sequence[int] | CoarseGrid | None

_TOLERATED = 3.0  # aspect ratio of a box, to the operator
_WIDEST = 320  # dofs across a box in 2-D, past which its factorisation costs too much
_MOST_SKIN = 2500  # dofs on a box's shared sides: its S_K is dense
_CHUNK = 2**16  # cells


class GridPreference(NamedTuple):
    """What the default coarse grid is to suit."""

    reach: tuple[float, ...] | None  # see `operator.anisotropy.reach`; None for no regard to it
    iterates: bool
    boxes: int | None = None  # in 2-D, about so many, however fine the mesh is


class Survey(NamedTuple):
    """The sizes of a mesh's cells, by axis."""

    midpoints: np.ndarray
    mean_width: np.ndarray
    least_width: np.ndarray
    lines: list[np.ndarray] | None  # of a rectangular grid, which may have cells missing


def survey(space: FineSpace, by_extent: bool) -> Survey:
    """Measure the cells. Collective.

    A midpoint is the mean of a cell's vertices or, ``by_extent``, of its two extremes. Boxes that
    are cut by the second have smoother sides: on tetrahedra, 15 % fewer dofs lie on them.
    """
    comm, tolerance = space.comm, 1e-9 * (space.upper - space.lower)
    midpoints = np.empty((space.dim, len(space.vertices)))

    def measure(first: int) -> tuple[list[np.ndarray], np.ndarray, bool]:
        cells = space.vertices[first : first + _CHUNK]
        found, starts, widths, aligned = geometry.measure(cells, space.x, tolerance, by_extent)
        midpoints[:, first : first + _CHUNK] = found
        return [np.unique(geometry.sift(start)) for start in starts if aligned], widths, aligned

    chunks = workers.mapped(measure, range(0, max(1, len(space.vertices)), _CHUNK))
    starts, widths, aligned = zip(*chunks, strict=True)
    lines: list[np.ndarray] | None = None
    if comm.allreduce(all(aligned), op=MPI.LAND):
        lines = []
        for axis, start in enumerate(zip(*starts, strict=True)):
            values = np.unique(np.concatenate(comm.allgather(np.unique(np.concatenate(start)))))
            distinct = np.diff(values, prepend=-np.inf) > tolerance[axis]
            lines.append(np.append(values[distinct], space.upper[axis]))
        if math.prod(len(axis) - 1 for axis in lines) > 100 * space.cells:
            lines = None
    totals, least = np.swapaxes(widths, 0, 1)
    mean = allreduce(comm, totals.sum(axis=0)) / space.cells
    return Survey(midpoints, mean, allreduce(comm, least.min(axis=0), MPI.MIN), lines)


def count_boxes(
    coarse: Coarse, preference: GridPreference, space: FineSpace, cells: Survey
) -> list[int]:
    """Along each axis. Refuses more than the mesh has cells."""
    extent = space.upper - space.lower
    if cells.lines is not None:
        most = [len(axis) - 1 for axis in cells.lines]
    else:
        most = [int(n) for n in extent / np.maximum(cells.least_width, 1e-9 * extent)]
    counts = (
        _default(preference, space, cells, most) if coarse is None else _counts(coarse, space.dim)
    )
    too_many = cells.lines is None and math.prod(counts) > space.cells
    if too_many or any(n > limit for n, limit in zip(counts, most, strict=True)):
        fine = times(most) if cells.lines is not None else f"{space.cells:,}"
        raise InputError(
            f"the coarse grid ({times(counts)} cells) is finer than the mesh "
            f"({fine} cells): ask for fewer coarse cells, or refine the mesh"
        )
    return counts


def lay_lines(
    coarse: Coarse, counts: list[int], space: FineSpace, cells: Survey
) -> list[np.ndarray]:
    """Grid lines from one end of the mesh to the other, on fine grid lines if there are any."""
    if isinstance(coarse, CoarseGrid):
        margin = 1e-9 * (space.upper - space.lower)
        return [
            np.concatenate([[low], axis[(axis > low + gap) & (axis < high - gap)], [high]])
            for axis, low, high, gap in zip(
                coarse.lines, space.lower, space.upper, margin, strict=True
            )
        ]
    if cells.lines is None:
        return [np.linspace(space.lower[a], space.upper[a], n + 1) for a, n in enumerate(counts)]
    return [
        axis[(2 * np.arange(n + 1) * (len(axis) - 1) + n) // (2 * n)]
        for axis, n in zip(cells.lines, counts, strict=True)
    ]


def _counts(coarse: Any, dim: int) -> list[int]:
    if isinstance(coarse, CoarseGrid):
        coarse = coarse.shape
    several = isinstance(coarse, Sequence) or np.ndim(coarse) > 0
    counts = list(coarse) if several and not isinstance(coarse, str) else [coarse] * dim
    if any(np.ndim(n) for n in counts):
        raise InputError("coarse takes counts of cells: for grid lines use edgems.CoarseGrid")
    if len(counts) != dim:
        raise InputError(
            f"the coarse grid has {len(counts)} axes and the mesh {dim}: give one count, or {dim}"
        )
    return [whole_number("the number of coarse cells", n, 1, 10**9) for n in counts]


def _default(
    preference: GridPreference, space: FineSpace, cells: Survey, most: list[int]
) -> list[int]:
    tdim = space.V.mesh.topology.dim
    across = np.array(most, dtype=float)
    crowd = space.block_size * space.degree**tdim  # dofs, for each that degree 1 would have
    size = space.size / crowd
    if cells.lines is None:
        across = np.minimum(across, (space.upper - space.lower) / cells.mean_width)
        # On a graded mesh the mean width is the small cells': do not drown the rest in boxes.
        across *= min(1.0, (2 * size / across.prod()) ** (1 / space.dim))
    # H/h. Smaller boxes make the coarse solve dear; larger ones, the local problems.
    side = (
        np.clip(np.sqrt(space.size) // (10 if preference.iterates else 16), 32, 64)
        if tdim == 2
        else 8
    )
    if tdim == 2 and preference.boxes:
        side = np.clip(np.sqrt(crowd * across.prod() / preference.boxes), 8, _WIDEST)
    if tdim == 3 and preference.iterates:
        # By dofs, since pores leave boxes part empty. Ragged sides make a thicker skeleton.
        sparsity = np.clip(((across + 1).prod() / size) ** (1 / 3), 0.75, 1.4)
        side = np.clip(2 * space.size**0.1, 7, 7.8) * max(1, space.size / 3e6) ** (1 / 9)
        side *= sparsity * (0.85 if cells.lines is None else 1)
    side = max(2.0, side / crowd ** (1 / tdim))
    even = np.maximum(np.rint(across / side), np.where(across * crowd ** (1 / tdim) >= 8, 2, 1))
    even = np.minimum(even, most)
    if preference.reach is None or tdim < space.dim:
        return even.astype(int).tolist()
    cells_a_reach = np.array(preference.reach) * across / (space.upper - space.lower)
    strength = cells_a_reach / cells_a_reach.min()
    skin = _MOST_SKIN / (space.block_size * space.degree ** (tdim - 1))
    return _squared(even, across, strength, skin).astype(int).tolist()


def _squared(
    counts: np.ndarray, across: np.ndarray, strength: np.ndarray, skin: float
) -> np.ndarray:
    """Boxes of about the same volume, made longer along the axes on which cells couple strongly.

    Many cuts across such an axis leave errors, constant along it, that no local problem sees.
    """
    counts, least = counts.copy(), 8 if len(counts) == 2 else 3
    while True:
        cells = across / counts
        sides = cells / strength
        short = np.argmin(np.where(counts > 1, sides, np.inf))
        if counts[short] == 1 or sides.max() <= _TOLERATED * sides[short]:
            return counts
        trial, long = counts.copy(), np.argmax(sides)
        trial[short] = counts[short] // 1.5
        trial[long] = max(counts[long], min(np.ceil(1.5 * counts[long]), across[long] // least))
        cells = across / trial
        if (2 * cells.prod() / cells[trial > 1]).sum() > skin:
            return counts
        counts = trial
