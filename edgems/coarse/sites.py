"""Where each neighbourhood ω lies, and which of its dofs are inside it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edgems.coarse.cover import Cover
from edgems.linalg import rows
from edgems.linalg.native import kernel


class Site(NamedTuple):
    """Where a neighbourhood lies."""

    vertex: int
    position: np.ndarray  # of the vertex in the grid
    boxes: list[int]
    ends: np.ndarray  # (lower, upper) × axes × (grid line, coordinate)


def sites(cover: Cover) -> Iterator[Site]:
    """Those of this rank's neighbourhoods."""
    numbering, lines = cover.numbering, cover.boxes.overlay.grid.lines
    index = numbering.vertex_index(cover.vertices)
    reach = np.clip(index[:, None] + [[-1], [1]], 0, numbering.box_shape)
    coordinates = np.stack([axis[reach[..., a]] for a, axis in enumerate(lines)], axis=-1)
    ends = np.stack([reach, coordinates], axis=-1)
    around = numbering.boxes_around(cover.vertices).tolist()
    for i, vertex in enumerate(cover.vertices.tolist()):
        yield Site(vertex, index[i], [b for b in around[i] if b in cover.box_dofs], ends[i])


class Arrangement(NamedTuple):
    """The dofs of ω: first those that are free and have all their cells in it."""

    dofs: np.ndarray  # rows of the cover
    places: np.ndarray  # where the dofs of its boxes lie among them, box after box
    inner: int
    hat: np.ndarray  # at the inner dofs
    boundary: np.ndarray  # the others' coordinates, with ω as the unit box
    anchored: bool  # whether the hat reaches a fixed dof


def arrange(cover: Cover, site: Site) -> Arrangement:
    ids = np.concatenate([cover.box_dofs[box] for box in site.boxes])
    known = cover.scratch, cover.x, cover.t, cover.strip, cover.fixed
    return Arrangement(*_arrange(ids, *known, site.position, site.ends, cover.boxes.overlay.used))


@kernel
def _arrange(
    ids: np.ndarray,
    scratch: np.ndarray,
    x: np.ndarray,
    t: np.ndarray,
    strip: np.ndarray,
    fixed: np.ndarray,
    position: np.ndarray,
    ends: np.ndarray,
    used: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int, np.ndarray, np.ndarray, bool]:
    found, places = rows.number(ids, scratch)
    hats, inside = np.empty(len(found)), np.empty(len(found), np.bool_)
    inner, anchored = 0, False
    for i in range(len(found)):
        dof, hat, within = found[i], 1.0, True
        for axis in range(x.shape[1]):
            place = min(max(t[dof, axis], used[0, axis]), used[1, axis])
            hat *= max(0.0, 1.0 - abs(place - position[axis]))
            within &= abs(strip[dof, axis] - 2 * position[axis] + 1) <= 1
        hats[i], inside[i] = hat, within and not fixed[dof]
        anchored |= fixed[dof] and hat > 0.0
        inner += inside[i]
    dofs, moved = np.empty(len(found), np.int32), np.empty(len(found), np.int32)
    chi, boundary = np.empty(inner), np.empty((len(found) - inner, x.shape[1]))
    next_inner, next_outer = 0, inner
    for i in range(len(found)):
        dof = found[i]
        moved[i] = next_inner if inside[i] else next_outer
        dofs[moved[i]] = dof
        if inside[i]:
            chi[next_inner] = hats[i]
            next_inner += 1
            continue
        for axis in range(x.shape[1]):
            s = (x[dof, axis] - ends[0, axis, 1]) / (ends[1, axis, 1] - ends[0, axis, 1])
            if t[dof, axis] <= ends[0, axis, 0] or s < 0.0:
                s = 0.0
            if t[dof, axis] >= ends[1, axis, 0] or s > 1.0:
                s = 1.0
            # Rounded, so that congruent neighbourhoods can share their traces.
            boundary[next_outer - inner, axis] = np.rint(s * 2.0**40) / 2.0**40
        next_outer += 1
    for i in range(len(places)):
        places[i] = moved[places[i]]
    return dofs, places, inner, chi, boundary, anchored
