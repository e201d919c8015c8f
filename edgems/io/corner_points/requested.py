"""What the user's flags mean for a corner-point grid."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.interpret import crop_advice, index_ranges
from edgems.io.arrays.layout import block_ends
from edgems.io.corner_points import barriers
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import Division
from edgems.io.request import Request
from edgems.runtime import memory
from edgems.text import counted, option, times

_MOST_PIECES = 3 * 10**7  # so that 32 bits can number the facets of their tetrahedra
_BYTES_A_PIECE = 5000
_NOTABLE = 0.1  # the share of κ along the layers that their dip may take


def as_requested(grid: CornerGrid, request: Request) -> CornerGrid:
    """The part that is asked for, with its κ checked."""
    for flag in ("kappa", "young", "poisson", "axes", "facets", "outside"):
        if getattr(request, flag):
            raise InputError(
                f"{grid.where} is meshed as a corner-point grid, with the permeability and the "
                f"sides that it has: leave {option(flag)} out"
            )
    notes = [*grid.notes, f"{times(grid.shape)} corner-point cells"]
    if request.cuts:
        ranges = index_ranges(grid.where, list(grid.shape), request)
        notes.append(f"cropped to {','.join(f'{part.start}:{part.stop}' for part in ranges)}")
        grid = grid.cropped(ranges)
    unfit = ~((grid.kappa >= 0) & (grid.kappa < np.inf)).all(axis=3)
    cure = "κ must be finite and positive, and not a logarithm"
    grid.refuse(np.flatnonzero(unfit), "of a negative or infinite permeability", cure)
    if not grid.conducts.any():
        raise InputError(f"{grid.where}: every cell is inactive or has κ = 0")
    for count, what in (
        (np.count_nonzero(grid.collapsed), "pinched out"),
        (np.count_nonzero(~grid.conducts & ~grid.collapsed), "inactive or impermeable"),
    ):
        notes += [f"{counted(count, 'cell')} {what}"] * bool(count)
    if count := np.count_nonzero((grid.multipliers < 1) & grid.conducts):
        notes.append(f"multipliers on {counted(count, 'face')}")
    return replace(grid, notes=notes, remarks=grid.remarks + _on_dip(grid))


def _on_dip(grid: CornerGrid) -> list[str]:
    """A remark, if it matters that κ is along the axes, and not along the layers."""
    cells = grid.conducts & grid.kappa.all(axis=3)
    kappa, slopes = grid.kappa[cells], grid.dips()[cells] ** 2
    weights = kappa[:, :2] * grid.widths[cells][:, 2:]
    kept = (1 + slopes) / (1 + slopes * kappa[:, :2] / kappa[:, 2:])
    lost = (((1 - kept) * weights).sum(axis=0) / weights.sum(axis=0).clip(1e-300)).max()
    return [
        "κ acts along x, y and z, as in OPM's upscale_perm. These layers dip, so PERMZ takes about "
        f"{lost:.0%} off the flow along them. A simulator turns κ with the layers, and so do the "
        f"blocks of upscale's {option('blocks')}"
    ] * bool(lost > _NOTABLE)


def piece_count(grid: CornerGrid, parts: tuple[int, ...]) -> int:
    """With the films between layers, of which there may be as many as cells."""
    films = np.count_nonzero((barriers.passing(grid, 2) < 1) & grid.conducts.ravel())
    return (int(grid.conducts.sum()) * parts[2] + int(films)) * parts[0] * parts[1]


def division_for(
    grid: CornerGrid, request: Request, parts: int = 1, repeats: bool = False
) -> Division:
    """With each cell that --cells makes cut into so many even ``parts``."""
    cells = grid.shape if request.cells is None else request.cells
    cells = cells * 3 if len(cells) == 1 else cells
    if len(cells) != 3 or np.mod(cells, grid.shape).any():
        raise InputError(
            f"{option('cells')} can only cut the cells of a corner-point grid: give a multiple of "
            f"each of {times(grid.shape)}"
        )
    counts = tuple(parts * (n // own) for n, own in zip(cells, grid.shape, strict=True))
    pieces = piece_count(grid, counts)
    what = f"{grid.where}: a mesh of {counted(pieces, 'corner-point cell')}"
    if pieces > _MOST_PIECES:
        raise InputError(f"{what} is past the limit of {_MOST_PIECES:,}: {crop_advice()}")
    memory.require(MPI.COMM_SELF, pieces * _BYTES_A_PIECE, what, crop_advice())
    return Division(counts, block_ends(grid.shape), repeats=repeats and grid.box() is not None)
