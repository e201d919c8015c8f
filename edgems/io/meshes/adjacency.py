"""How the cells of a mesh meet at its points: through facets, or only at edges and corners.

Cells are rows of points, in dolfinx's order.
"""

import basix
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from edgems.io.meshes.voxels import CONTRAST


def _corners(cell: str) -> int:
    return len(basix.topology(basix.CellType[cell])[0])


def facets(cells: np.ndarray, cell: str) -> np.ndarray:
    """Cells × facets × their vertices, ascending."""
    return np.sort(cells[:, basix.topology(basix.CellType[cell])[-2]], axis=2)


def _components(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def parts(cells: np.ndarray) -> np.ndarray:
    """The connected part of each cell, numbered from 0."""
    first = np.repeat(cells[:, 0], cells.shape[1])
    of_point = _components(cells.max() + 1, first, cells.ravel())
    return np.unique(of_point[cells[:, 0]], return_inverse=True)[1]


def equal_rows(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later of each two rows that are the same."""
    order = np.lexsort(keys.T)
    same = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    return order[:-1][same], order[1:][same]


def _pieces(cells: np.ndarray, cell: str, chosen: np.ndarray) -> np.ndarray:
    """For each ``chosen`` entry of ``cells``, a number that those joined through facets share."""
    near = chosen.any(axis=1)
    cells, chosen = cells[near], chosen[near]
    keys = facets(cells, cell)
    sides, keys = keys.shape[1], keys.reshape(-1, keys.shape[2])
    b, a = (rows // sides for rows in equal_rows(keys))
    same = (cells[a, :, None] == cells[b, None]) & chosen[a, :, None] & chosen[b, None]
    pair, i, j = np.nonzero(same)
    entry = (np.cumsum(chosen) - 1).reshape(chosen.shape)
    return _components(int(chosen.sum()), entry[a[pair], i], entry[b[pair], j])


def split_points(
    cells: np.ndarray, cell: str, suspects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Copy each point in the mask ``suspects`` for each piece of the cells around it.

    Returns the cells, and for every point old and new the one that it copies.
    """
    chosen, cells = suspects[cells], cells.copy()
    pieces = _pieces(cells, cell, chosen)
    copied = np.zeros(pieces.max(initial=-1) + 1, dtype=np.int64)
    copied[pieces], cells[chosen] = cells[chosen], len(suspects) + pieces
    return cells, np.concatenate([np.arange(len(suspects)), copied])


def corner_contacts(cells: np.ndarray, cell: str, material: np.ndarray) -> np.ndarray:
    """As `voxels.corner_contacts`."""
    cells = cells[:, : _corners(cell)]
    values = np.broadcast_to(material[:, None], cells.shape)

    def extreme(op: np.ufunc, start: float, where: np.ndarray) -> np.ndarray:
        result = np.full(cells.max() + 1, start)
        op.at(result, cells[where], values[where])
        return result

    most, least = extreme(np.maximum, 0.0, values > 0), extreme(np.minimum, np.inf, values > 0)
    high = values > np.sqrt(most[cells]) * np.sqrt(least[cells])
    gap = extreme(np.minimum, np.inf, high) >= CONTRAST * extreme(np.maximum, 0.0, ~high)
    high &= (gap & (most >= CONTRAST * least))[cells]
    _, first = np.unique(_pieces(cells, cell, high), return_index=True)
    parted = np.bincount(cells[high][first], minlength=len(most)) > 1
    return (high & parted[cells]).any(axis=1)


def lie_inside(cells: np.ndarray, cell: str, elements: np.ndarray) -> bool:
    """Whether any of the ``elements``, rows of vertices, is a facet between two cells."""
    keys = facets(cells[np.isin(cells, elements).sum(axis=1) >= elements.shape[1]], cell)
    if keys.shape[2] != elements.shape[1]:
        return False
    rows = [np.unique(np.sort(elements, axis=1), axis=0), keys.reshape(-1, keys.shape[2])]
    return bool(np.unique(np.concatenate(rows), axis=0, return_counts=True)[1].max() > 2)
