"""One set of triangles for the face between two columns, whichever layers meet there.

A face lies between the pillars a and b. A *line* is a cell's top or bottom edge on it, and joins a
node of each. The face is first filled with a zigzag of *rungs* through all the nodes, among them
every line of the low column. The high column's lines that cross some of those are the *cuts*, and
slice the zigzag's triangles. Each of those has an edge on a pillar, so no slice is tilted out of
the face however thin it is, and however the pillars twist.

Nodes are numbered pillar by pillar, and downwards. So one sorted list holds the lines of all faces.
"""

from typing import NamedTuple

import numpy as np


class FaceTriangles(NamedTuple):
    """The nodes where a cut crosses a rung are numbered after those on the pillars.

    Attributes:
        triangles: They all turn the same way: down pillar a, and then across to b.
        cells: For the low side and the high one, the cell that has each triangle, or −1.
        floors: For each side, the segments of the cells' bottom lines, and the cell of each.
        rungs: For each crossing, the two ends of its rung.
        shares: How far along the rung it lies.
    """

    triangles: np.ndarray
    cells: tuple[np.ndarray, np.ndarray]
    floors: list[tuple[np.ndarray, np.ndarray]]
    rungs: np.ndarray
    shares: np.ndarray


def runs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For so many items in each run: every item's run, and its place in that."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def overlay(
    low: np.ndarray, high: np.ndarray, pillars: np.ndarray, depths: np.ndarray, first: int
) -> FaceTriangles:
    """Of all the faces across one axis. The crossings are numbered from ``first``.

    ``low`` and ``high`` have the nodes of the cells on either side, by cell, by top and bottom, and
    by pillar. Cells come column by column, and downwards. The other two arrays are by node.
    """
    count = len(depths)
    keys = [nodes[..., 0] * count + nodes[..., 1] for nodes in (low, high)]
    guides, cuts = _sorted_lines(keys[0], keys[1], pillars)
    rungs, on_b = _zigzag(guides, pillars, depths)
    cut_keys, base, apex = cuts[0] * count + cuts[1], *np.where(on_b, rungs[::-1], rungs)

    def rank(lines: np.ndarray, nodes: np.ndarray, on_b: np.ndarray) -> np.ndarray:
        """How many lines end at these nodes, or before."""
        return np.where(on_b, *(np.searchsorted(ends, nodes, "right") for ends in lines[::-1]))

    # A triangle's cuts all fall from its base's pillar to below its apex, or else they all rise.
    pivot = rank(cuts, base, on_b)
    falling = (pivot - rank(cuts, apex, ~on_b)).clip(0)
    counts = falling + (rank(cuts, apex - 1, ~on_b) - pivot).clip(0)
    step, place = runs(counts)
    falls = falling[step] > 0
    cut = pivot[step] + np.where(falls, -1 - place, place)
    ends = base[step, None] + np.arange(2)  # of each cut, on the top rung and on the bottom one
    crosses = cuts[on_b[step].astype(int), cut][:, None] != ends
    names = ((step[:, None] + np.arange(2)) * len(cut_keys) + cut[:, None])[crosses]
    names, numbers = np.unique(names, return_inverse=True)
    ends[crosses] = first + numbers
    rung, line = np.divmod(names, max(len(cut_keys), 1))
    crossed = rungs[:, rung]
    above = depths[crossed] - depths[cuts[:, line]]
    shares = above[0] / (above[0] - above[1])

    # A slice lies between a near edge, which is a base or a cut, and a cut or an apex.
    triangle, place = runs(counts + 1)
    near, far = base[triangle, None] + np.arange(2), apex[triangle, None].repeat(2, axis=1)
    near[place > 0] = far[place < counts[triangle]] = ends
    cells = []
    for nodes in (low, high):
        cell = rank(nodes[:, 0].T, base, on_b) - 1
        cells.append(np.where(nodes[cell, 1, on_b.astype(int)] > base, cell, -1)[triangle])
    cells[1][place > 0] = _beside(keys[1], cut_keys[cut], falls)
    halves = np.stack(
        [np.column_stack([near, far[:, 0]]), np.column_stack([near[:, 1], far[:, ::-1]])], 1
    )
    halves[on_b[triangle]] = halves[on_b[triangle], :, ::-1]
    owned = (cells[0] >= 0) | (cells[1] >= 0)
    kept = np.nonzero((halves != np.roll(halves, 1, axis=2)).all(axis=2) & owned[:, None])

    on_lines = np.concatenate([crossed[0] * count + crossed[1], cut_keys[line]])
    order = np.lexsort((np.tile(shares, 2), on_lines))
    stops = on_lines[order], first + order % max(len(shares), 1)
    floors = [
        _segments(x[:, 1], key[:, 1], *stops) for x, key in zip((low, high), keys, strict=True)
    ]
    return FaceTriangles(
        halves[kept], (cells[0][kept[0]], cells[1][kept[0]]), floors, crossed.T, shares
    )


def _sorted_lines(
    low: np.ndarray, high: np.ndarray, pillars: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From their keys, the lines that the zigzag must have, and the cuts; as a row for each end."""
    count, low, high = len(pillars), _distinct(low), _distinct(high)
    (a, b), ends = np.divmod(low, count), np.array(np.divmod(high, count))
    crosses = np.searchsorted(a, ends[0]) > np.searchsorted(b, ends[1], "right")
    crosses |= np.searchsorted(b, ends[1]) > np.searchsorted(a, ends[0], "right")
    cuts = ends[:, crosses]
    # The zigzag must reach past every cut.
    limits = np.searchsorted(pillars, [pillars[cuts], pillars[cuts] + 1]) - [[[0]], [[1]]]
    guides = [low, high[~crosses], (limits[:, 0] * count + limits[:, 1]).ravel()]
    return np.array(np.divmod(_distinct(np.concatenate(guides)), count)), cuts


def _distinct(keys: np.ndarray) -> np.ndarray:
    """As `np.unique`, which would not gain from runs that are in order."""
    keys = np.sort(keys, axis=None, kind="stable")
    return keys[np.diff(keys, prepend=-1) > 0]


def _zigzag(
    guides: np.ndarray, pillars: np.ndarray, depths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each triangle's top rung, and whether its base is on b. The two ends keep abreast."""
    counts = np.diff(guides) * (np.diff(pillars[guides[0]]) == 0)
    places = []
    for ends, some in zip(guides, counts, strict=True):
        strip, step = runs(some)
        top, node = depths[ends[strip]], ends[strip] + step
        share = ((depths[node] + depths[node + 1]) / 2 - top) / (depths[ends[strip + 1]] - top)
        places.append(strip + share.round(6) / 2)  # rounded, so that level layers are cut alike
    on_b = np.argsort(np.concatenate(places), kind="stable") >= len(places[0])
    strip, step = runs(counts.sum(axis=0))
    along_b = np.cumsum(on_b) - on_b - (np.cumsum(counts[1]) - counts[1])[strip]
    return guides[:, strip] + [step - along_b, along_b], on_b


def _beside(keys: np.ndarray, lines: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The cell ``above`` each line, or else below it; or −1. ``keys`` has the cells' lines."""
    upper = np.searchsorted(keys[:, 1], lines).clip(max=len(keys) - 1)
    cell = np.where(above, upper, np.searchsorted(keys[:, 0], lines, "right") - 1)
    touches = keys[cell, above.astype(int)] == lines
    return np.where(touches & (keys[cell, 0] != keys[cell, 1]), cell, -1)


def _segments(
    ends: np.ndarray, keys: np.ndarray, on_lines: np.ndarray, crossings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Lines, cut at the ``crossings`` that lie on them in order; and the line of each segment."""
    start = np.searchsorted(on_lines, keys)
    counts = np.searchsorted(on_lines, keys, "right") - start
    line, place = runs(counts + 1)
    segments, inner = ends[line], place < counts[line]
    segments[inner, 1] = segments[place > 0, 0] = crossings[(start[line] + place)[inner]]
    return segments, line
