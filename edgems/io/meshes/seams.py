"""Finding cells that touch along a face without sharing its nodes."""

import basix
import numpy as np
from scipy.spatial import KDTree

from edgems.text import describe

_NEAR = 1e-3  # of the distance from a cell's centre to its face
_NEIGHBOURS = 4


def remarks(points: np.ndarray, cells: np.ndarray, cell: str) -> list[str]:
    """One if there is a seam. ``cells`` are in dolfinx's order."""
    if (place := _seam(points, cells, cell)) is None:
        return []
    return [
        f"coincident faces, as at {describe(place)}, are not joined: their cells do not share "
        "their nodes, so nothing flows straight across. Unless that is meant, merge the nodes "
        "(in gmsh, with BooleanFragments or Coherence)"
    ]


def _unshared(cells: np.ndarray, local: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
    """The cell and the local number of each facet that only one cell has."""
    # A sum of random numbers names a set of nodes, and is much quicker to sort than their rows.
    codes = np.random.default_rng(0).integers(2**60, size=cells.max() + 1)
    keys = np.column_stack([codes[cells[:, facet]].sum(axis=1) for facet in local]).ravel()
    order = np.argsort(keys)
    differs = np.concatenate([[True], np.diff(keys[order]) != 0, [True]])
    return np.divmod(np.sort(order[differs[:-1] & differs[1:]]), len(local))


def _seam(points: np.ndarray, cells: np.ndarray, cell: str) -> np.ndarray | None:
    """The centre of an unshared facet that lies on another, whether or not their nodes match."""
    topology = basix.topology(basix.CellType[cell])
    owners, numbers = _unshared(cells, topology[-2])
    if not len(owners):
        return None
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

    every = np.arange(len(owners))
    heights = resolved(points[cells[owners, : len(topology[0])]].mean(axis=1), every)[1]
    for others in KDTree(centres).query(centres, min(_NEIGHBOURS + 1, len(every)))[1].T:
        along, distances = resolved(centres, others)
        if square:
            margins = 0.5 - np.abs(along).max(axis=1)
        else:  # the least barycentric coordinate
            margins = 1 / x.shape[1] + np.minimum(along.min(axis=1), -along.sum(axis=1))
        lying = (margins > -_NEAR) & (distances < _NEAR * np.minimum(heights, heights[others]))
        if (lying := lying & (owners != owners[others])).any():
            return centres[lying.argmax()]
    return None
