"""Finding cells that touch along a face without sharing its nodes."""

from typing import Any

import basix
import numpy as np
from scipy.spatial import KDTree

from edgems.exceptions import InputError
from edgems.io.meshes.adjacency import parts
from edgems.text import describe

_NEAR = 1e-3  # of the distance from a cell's centre to its face
_TOUCHING = 5e-5  # of the same distance: more than this may be a thin slit that is meant
_NEIGHBOURS = 4


def remarks(points: np.ndarray, cells: np.ndarray, cell: str, ties: str | None) -> list[str]:
    """A remark on any seam. ``cells`` are in dolfinx's order, and ``ties`` as in `MeshFile`.

    Faces that match are a slit, and parts may touch. But within one part, faces that overlap and
    do not match were meant to be joined.
    """
    seams = _seams(points, cells, cell)
    if not (seams or ties):
        return []
    part = parts(cells)
    if ties and (seams or part.any()):
        raise InputError(
            f"{ties} may join cells that share no nodes, and is not applied: export one merged mesh"
        )
    for place, owners, unlike in seams:
        if (hanging := unlike & (part[owners[0]] == part[owners[1]])).any():
            raise InputError(
                f"the mesh has hanging nodes, as near {describe(place[hanging.argmax()])}, where "
                "a cell's face lies against smaller or different ones: mesh it so that cells meet "
                "face to face, or resample it onto an even grid"
            )
    return [
        f"coincident faces, as at {describe(place[0])}, are not joined: their cells do not share "
        "their nodes, so nothing flows straight across. Unless that is meant, merge the nodes "
        "(in gmsh, with BooleanFragments or Coherence)"
        for place, _, _ in seams[:1]
    ]


def _unshared(cells: np.ndarray, local: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
    """The cell and the local number of each facet that only one cell has."""
    # A sum of random numbers names a set of nodes, and is much quicker to sort than their rows.
    codes = np.random.default_rng(0).integers(2**60, size=cells.max() + 1)
    keys = np.column_stack([codes[cells[:, facet]].sum(axis=1) for facet in local]).ravel()
    order = np.argsort(keys)
    differs = np.concatenate([[True], np.diff(keys[order]) != 0, [True]])
    return np.divmod(np.sort(order[differs[:-1] & differs[1:]]), len(local))


def _seams(points: np.ndarray, cells: np.ndarray, cell: str) -> list[tuple[Any, Any, Any]]:
    """Unshared facets that lie on others: their centres, the cells, and which touch yet differ."""
    topology = basix.topology(basix.CellType[cell])
    owners, numbers = _unshared(cells, topology[-2])
    if not len(owners):
        return []
    x = points[cells[owners[:, None], np.array(topology[-2])[numbers]]]
    centres, square = x.mean(axis=1), x.shape[1] == 4
    edges = x[:, 1:3] - x[:, :1]
    if square:
        edges = (edges + x[:, 3:] - x[:, [2, 1]]) / 2
    gram = edges @ edges.swapaxes(1, 2)
    gram += (1e-14 * gram + 1e-300) * np.eye(gram.shape[1])  # a facet may have no area
    duals = np.linalg.solve(gram, edges)

    def resolved(targets: np.ndarray, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates along each facet's edges, from its centre, and distances from its plane."""
        offsets = targets - centres[facets]
        along = np.einsum("fij,fj->fi", duals[facets], offsets)
        across = offsets - np.einsum("fi,fij->fj", along, edges[facets])
        return along, np.linalg.norm(across, axis=1)

    every, widths, found = np.arange(len(owners)), np.linalg.norm(edges, axis=2).min(axis=1), []
    heights = resolved(points[cells[owners, : len(topology[0])]].mean(axis=1), every)[1]
    for others in KDTree(centres).query(centres, min(_NEIGHBOURS + 1, len(every)))[1].T:
        along, distances = resolved(centres, others)
        if square:
            shares, slopes = 0.5 - np.abs(along), duals[others]
        else:  # the barycentric coordinates
            shares = 1 / x.shape[1] + np.column_stack([along, -along.sum(axis=1)])
            slopes = np.hstack([duals[others], duals[others].sum(axis=1, keepdims=True)])
        # The distance to the nearest edge: a share would misjudge the end of a long, thin facet.
        margins = (shares / np.linalg.norm(slopes, axis=2).clip(1e-300)).min(axis=1)
        near = _NEAR * np.minimum(heights, heights[others])
        # The end of a thin layer is close to the next facet, whether in its plane or across it.
        tilts = np.max([resolved(corner, others)[1] for corner in x.swapaxes(0, 1)], axis=0)
        inside = margins > -_NEAR * np.minimum(widths, widths[others])
        lying = inside & (distances < near) & (tilts < 0.1 * widths)
        if (lying := lying & (owners != owners[others])).any():
            gaps = np.linalg.norm(x[lying, :, None] - x[others[lying], None], axis=3).min(axis=2)
            matching = gaps.max(axis=1) < 0.01 * widths[lying]
            touching = (distances < _TOUCHING * np.minimum(heights, heights[others]))[lying]
            pairs = np.array([owners, owners[others]])[:, lying]
            found.append((centres[lying], pairs, touching & ~matching))
    return found
