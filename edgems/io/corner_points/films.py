"""The films of thin cells that carry the resistance of `barriers`."""

import numpy as np

from edgems.io.corner_points.barriers import passing, resistances
from edgems.io.corner_points.draft import Draft, Nodes, volumes
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import CutCells, PillarLattice
from edgems.io.meshes.adjacency import equal_rows

_FILM = 1e-4  # of a piece's width
_ROOMY = 10  # in films' thicknesses: a corner of a piece that is thinner counts as pinched


def with_level_films(grid: CornerGrid, pieces: CutCells) -> CutCells:
    """Where a multiplier lies between two layers, a film is cut from the bottom of the upper."""
    touch = (np.diff(pieces.column) == 0) & (np.diff(pieces.cell) != 0)
    touch &= (pieces.depths[:-1, 1] == pieces.depths[1:, 0]).all(axis=(1, 2))
    upper = np.flatnonzero(touch)
    added = resistances(grid, 2, pieces.cell[upper], pieces.cell[upper + 1])
    upper, added = upper[added > 0], added[added > 0]
    if not len(upper):
        return pieces
    raised = _raised(pieces, upper, _thickness(grid, pieces.take(upper)))
    pieces = pieces._replace(depths=raised[:, :2]).take(
        np.sort(np.append(np.arange(len(raised)), upper))
    )
    film = upper + np.arange(len(upper)) + 1
    pieces.depths[film] = raised[upper, 1:]
    kappa = 1 / ((1 / (raised[upper, 2] - raised[upper, 1])).mean(axis=(1, 2)) * added)
    pieces.kappa[film] = np.minimum(pieces.kappa[film], kappa[:, None])
    pieces.on_sides[film, 2, 0] = False
    return pieces


def _thickness(grid: CornerGrid, upper: CutCells) -> float:
    """All level films are as thick, as linear elements misjudge those that taper or are offset."""
    _, layer = np.unique(grid.ijk(upper.cell)[:, 2], return_inverse=True)
    heights = np.diff(upper.depths, axis=1).mean(axis=(1, 2, 3))
    thinnest = (np.bincount(layer, heights) / np.bincount(layer)).min()
    return _FILM * max(thinnest, 0.01 * heights.mean())  # Rounding must not swallow a film.


def _raised(pieces: CutCells, upper: np.ndarray, thickness: float) -> np.ndarray:
    """The tops and bottoms of the pieces, and then the bottoms of the films under the ``upper``.

    A film must part the nodes at a pinched corner too. There it takes its room from the nearest
    piece above that has any, as its neighbours in other columns do. If none has any, it rises into
    the void; but at the grid's highest level it sinks, so that a flat top stays flat.
    """
    top, bottom = pieces.depths.reshape(-1, 2, 4).swapaxes(0, 1)
    numbers, corner = np.arange(len(top))[:, None], np.arange(4)
    roomy = bottom - top > _ROOMY * thickness
    joined = (top == np.roll(bottom, 1, axis=0)) & (np.diff(pieces.column, prepend=-1) == 0)[
        :, None
    ]
    # At each corner, a run is one piece and the pinched ones under it. Their films move as one.
    starts = roomy | ~joined
    first = np.maximum.accumulate(numbers * starts)
    last = np.minimum.accumulate(np.where(np.roll(starts, -1, 0), numbers, len(top))[::-1])[::-1]
    has_film = np.bincount(upper, minlength=len(top))
    through, next_ = np.cumsum(has_film), (last + 1) % len(top)
    above, below = through[:, None] - (through - has_film)[first], through[last] - through[:, None]
    # A run that sinks presses down the top of the piece that it lies on.
    sinks = (~roomy & (top - top.min() < thickness))[first, corner]
    presses = sinks & joined[next_, corner]
    room = np.where(roomy, bottom - top, np.inf)[np.where(presses, next_, first), corner]
    step = np.minimum(thickness, room / (3 * (above + below).clip(1)))
    shift = np.where(sinks, above, -below)
    lift = step * (shift - has_film[:, None])
    top, own, film = np.where(roomy, top, top + lift), bottom + lift, bottom + step * shift
    top = np.where(np.roll(presses, 1, 0) & starts, np.roll(film, 1, 0), top)
    return np.stack([top, own, film], axis=1).reshape(-1, 3, 2, 2)


def moves(
    grid: CornerGrid, pieces: CutCells, lattice: PillarLattice, pillars: np.ndarray,
    depths: np.ndarray, axis: int,
) -> np.ndarray:  # fmt: skip
    """Both pillars of a hindered face part along their whole length, and so stay straight."""
    piece, end = np.nonzero(_hindered(grid, pieces, axis))
    first = pieces.column[piece] + end * lattice.steps[axis]
    some = np.isin(pillars, [first, first + lattice.steps[1 - axis]])
    found = np.zeros((len(pillars), 3))
    here, next_ = (
        lattice.points(pillars[some] + n, depths[some]) for n in (0, lattice.steps[axis])
    )
    found[some] = _FILM * (next_ - here)
    return found


def _hindered(grid: CornerGrid, pieces: CutCells, axis: int) -> np.ndarray:
    """By piece and end: a mask of the faces across i or j that a film must cover."""
    inner = pieces.on_ends[:, axis] & ~pieces.on_sides[:, axis]
    return inner & (passing(grid, axis)[:, pieces.cell].T < 1)


def with_upright_films(
    grid: CornerGrid, pieces: CutCells, lattice: PillarLattice, found: Draft, axis: int
) -> Draft:
    """Part the nodes that `moves` has chosen, and fill the gap between facing cells."""
    nodes, cells, piece, kappa = found
    planes, moving = nodes.planes(lattice, axis), nodes.moves[:, axis].any(axis=1)
    parted, count = np.flatnonzero(moving & (planes >= 0)), len(planes)
    if not len(parted):
        return found
    copy = np.arange(count)
    copy[parted] = count + np.arange(len(parted))
    nodes = Nodes(*(np.concatenate([values, values[parted]]) for values in nodes))
    nodes.points[copy[moving]] += nodes.moves[copy[moving], axis]
    near = np.flatnonzero((copy >= count)[cells].any(axis=1))
    column = lattice.place(pieces.column[piece[near]], axis)[:, None]
    on = [planes[cells[near]] == column + end for end in (1, 0)]
    some = [np.flatnonzero(mask.sum(axis=1) == 3) for mask in on]
    walls = [cells[near[x]][mask[x]].reshape(-1, 3) for x, mask in zip(some, on, strict=True)]
    low, high = equal_rows(np.sort(np.concatenate(walls), axis=1))
    triangles, low, high = walls[0][low], near[some[0][low]], near[some[1][high - len(some[0])]]
    cells[near] = np.where(on[1], copy[cells[near]], cells[near])
    film, wall = _prisms(triangles, copy[triangles])
    a, b, c = nodes.points[triangles[wall]].swapaxes(0, 1)
    thickness = (
        6 * np.abs(volumes(nodes.points, film)) / np.linalg.norm(np.cross(b - a, c - a), axis=1)
    )
    low, high = low[wall], high[wall]
    pairs = pieces.cell[piece[low]], pieces.cell[piece[high]]
    added = np.where(pieces.on_ends[piece[high], axis, 0], resistances(grid, axis, *pairs), 0)
    with np.errstate(divide="ignore"):
        values = np.minimum(np.minimum(kappa[low], kappa[high]), (thickness / added)[:, None])
    more = (cells, film), (piece, piece[high]), (kappa, values)
    return Draft(nodes, *(np.concatenate(pair, dtype=pair[0].dtype) for pair in more))


def _prisms(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tetrahedra between triangles and their copies, and the triangle of each.

    A vertex that was not copied has no tetrahedron. The order of the nodes' numbers picks the
    diagonals, so that neighbours agree on them.
    """
    order = low.argsort(axis=1)
    nodes = np.hstack([np.take_along_axis(x, order, 1) for x in (low, high)])
    cells = nodes[:, [[0, 3, 4, 5], [1, 4, 0, 5], [2, 5, 0, 1]]]
    kept = cells[..., 0] != cells[..., 1]
    return cells[kept], np.nonzero(kept)[0]
