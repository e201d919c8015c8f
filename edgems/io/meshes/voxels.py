"""How the cells of a grid meet at its nodes: through faces, or only at edges and corners."""

from functools import cache
from itertools import product

import numpy as np

CONTRAST = 10.0  # between the cells of a contact and those beside it


@cache
def pieces_at_a_node(dim: int) -> np.ndarray:
    """For each subset of the 2^d cells at a node, the face-connected piece of each cell, or −1."""
    present = (np.arange(2**2**dim)[:, None] >> np.arange(2**dim)) & 1 == 1
    return pieces_of(present, np.repeat(present[..., None], dim, axis=2))


def pieces_of(present: np.ndarray, passes: np.ndarray) -> np.ndarray:
    """The same for any masks, nodes × cells. A face joins two cells if both pass along its axis."""
    count, dim = passes.shape[1:]
    least = np.where(present, np.arange(count), count)
    for _, axis in product(range(count), range(dim)):
        across = np.arange(count) ^ 1 << axis
        joined = passes[..., axis] & passes[:, across, axis]
        least = np.where(joined, np.minimum(least, least[:, across]), least)
    number = np.pad(np.cumsum(least == np.arange(count), axis=1), ((0, 0), (0, 1))) - 1
    return np.take_along_axis(number, least, axis=1).astype(np.int8)


def _around(values: np.ndarray) -> list[np.ndarray]:
    """For every node, the value in each of its 2^d cells, x fastest; zero off the grid."""
    padded = np.pad(values, 1)
    steps = product((slice(None, -1), slice(1, None)), repeat=values.ndim)
    return [padded[step] for step in steps]


def split_nodes(kept: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One point at a node for each face-connected piece of the ``kept`` cells around it.

    Returns how many points each node has, and the points of the ``cells``, given as flat indices.
    """
    codes = np.zeros([n + 1 for n in kept.shape], dtype=np.uint8)
    for bit, present in enumerate(_around(kept.astype(np.uint8))):
        codes |= present << bit
    pieces, count = pieces_at_a_node(kept.ndim), 2**kept.ndim
    copies = (pieces.max(axis=1) + 1)[codes.ravel()]
    first = np.cumsum(copies, dtype=np.int64) - copies
    steps = np.ravel_multi_index(np.indices((2,) * kept.ndim).reshape(kept.ndim, -1), codes.shape)
    nodes = np.ravel_multi_index(np.unravel_index(cells, kept.shape), codes.shape)[:, None] + steps
    return copies, first[nodes] + pieces[codes.ravel()[nodes], np.arange(count)[::-1]]


def corner_contacts(material: np.ndarray) -> np.ndarray:
    """A mask of the cells of high κ that meet another only at an edge or corner, among low κ."""
    around = _around(material)
    most, least = np.zeros(around[0].shape), np.full(around[0].shape, np.inf)
    for values in around:
        np.maximum(most, values, out=most)
        np.minimum(least, values, out=least, where=values > 0)
    nodes = np.nonzero(most >= CONTRAST * least)
    values = np.array([cell[nodes] for cell in around])
    high = values > np.sqrt(most[nodes]) * np.sqrt(least[nodes])
    lowest = values.min(0, where=high, initial=np.inf)
    gap = lowest >= CONTRAST * values.max(0, where=~high, initial=0)
    parted = pieces_at_a_node(material.ndim).max(axis=1)[(1 << np.arange(len(high))) @ high] > 0
    contacts = np.zeros([n + 2 for n in material.shape], dtype=bool)
    for step, cells in zip(product((0, 1), repeat=material.ndim), high & gap & parted, strict=True):
        contacts[tuple(index[cells] + shift for index, shift in zip(nodes, step, strict=True))] = 1
    return contacts[(slice(1, -1),) * material.ndim]
