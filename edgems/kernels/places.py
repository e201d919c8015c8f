"""Sorting the dofs of a box or a neighbourhood into their places."""

import numpy as np

from edgems.kernels import rows
from edgems.kernels.native import kernel


@kernel
def regions(
    dofs: np.ndarray,
    skeleton: np.ndarray,
    strip: np.ndarray,
    x: np.ndarray,
    index: np.ndarray,
    middle: np.ndarray,
) -> np.ndarray:
    """0 inside a box; else a number for the dof's face, edge or corner, and then for its octant.

    In that order, the parts of S_K that a neighbourhood needs are a few long runs.
    """
    regions = np.zeros(len(dofs), np.uint8)
    for i in range(len(dofs)):
        if skeleton[dofs[i]]:
            place = octant = 0
            for axis in range(len(index)):
                place = 3 * place + strip[dofs[i], axis] - 2 * index[axis] + 1
                octant = 2 * octant + (x[dofs[i], axis] > middle[axis])
            regions[i] = 1 + 8 * place + octant
    return regions


@kernel
def arrange(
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
    """The fields of a `decomposition.omega.Omega`, from the dofs ``ids`` of its boxes."""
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
