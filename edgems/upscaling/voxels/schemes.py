"""The two discretisations, as tables from which one kernel builds the rows of either.

A point of the grid has a *code*, with a bit for each of some cells around it that conducts. It
carries a node for each set of those cells that hangs together. An edge's *slant* has a bit for each
axis along which it moves.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from edgems.io.meshes.voxels import pieces_at_a_node
from edgems.kernels.voxels import WIDTH


class Scheme(NamedTuple):
    """Steps on the grid are rows, x first.

    Attributes:
        nodal: Whether nodes lie at the cells' corners, and not at their centres.
        around: The step from a point to each of its cells.
        members: By code and node, the cells that the node joins, as bits.
        copy_of: By code and cell, the node that joins it.
        steps: By a node's cells and its edge, the step to an earlier node; zero past the last.
        entries: The same for one of the edge's cells as that node counts it, the edge's slant, and
            all its cells as bits.
        shares: By cell and slant, the matrix that takes the cell's conductances to its part of the
            edge's weight and then strength, which is less in a grid of cubes. In the two-point
            scheme it takes resistances to resistances.
    """

    nodal: bool
    around: np.ndarray
    members: np.ndarray
    copy_of: np.ndarray
    steps: np.ndarray
    entries: np.ndarray
    shares: np.ndarray
    block: tuple[int, ...] = ()  # the shape of a weight


def _bits(count: int, dim: int) -> np.ndarray:
    return np.arange(count)[:, None] >> np.arange(dim) & 1


def _no_edges(codes: int, dim: int) -> list[np.ndarray]:
    return [np.zeros((codes, WIDTH + 1, columns), int) for columns in (dim, 3)]


@cache
def nodal(dim: int) -> Scheme:
    """Multilinear finite elements. Cells that meet only at an edge or a corner share no node."""
    count, pieces = 2**dim, pieces_at_a_node(dim)
    codes, bits = np.arange(2**count), _bits(count, dim)
    members = np.stack([(pieces == n) @ (1 << np.arange(count)) for n in range(count // 2)], axis=1)
    steps, entries = _no_edges(len(codes), dim)
    earlier = [step[::-1] for step in product((-1, 0, 1), repeat=dim) if step < (0,) * dim]
    lengths = np.zeros(len(codes), int)
    for step in map(np.array, sorted(earlier, key=np.count_nonzero)):
        holding = (step * (2 * bits - 1) >= 0).all(axis=1) @ (1 << np.arange(count))
        slant = (step != 0) @ (1 << np.arange(dim))
        # Two cells that share only the edge may end it at two nodes.
        for cells in members[codes & holding].T:
            some = np.flatnonzero(cells)
            one = np.log2(cells[some]).astype(int)
            steps[some, lengths[some]] = step
            entries[some, lengths[some]] = np.transpose([one ^ slant, 0 * one + slant, cells[some]])
            lengths[some] += 1
    # Stiffness along the axis is ±1, and the mass along each other one is 1/6 or 2/6.
    weights = (2 * bits - 1) * (2 - bits).prod(axis=1, keepdims=True) / (2 - bits)
    strengths = bits * (bits.sum(axis=1, keepdims=True) == 1) * 1.5 ** (dim - 2)
    tables = members.astype(np.uint8), pieces, steps, entries
    shares = np.stack([weights, strengths], axis=1)
    return Scheme(True, bits - 1, *tables, np.tile(shares, (count, 1, 1, 1)))


@cache
def elastic(dim: int) -> Scheme:
    """The same for a displacement. A weight is a block, and the table is `Lattice.stiffnesses`."""
    scheme, bits, eye = nodal(dim), _bits(2**dim, dim), np.eye(dim)
    # By cell and slant, 6^(d − 1) ∫ ∂ₐφ ∂_bψ, for the hats φ of the node and ψ of the edge's end.
    ours, theirs = np.broadcast_arrays(1 - 2 * bits[:, None], 1 - 2 * (bits[:, None] ^ bits))
    integrals = np.empty((2**dim, 2**dim, dim, dim))
    for a, b in np.ndindex(dim, dim):
        masses = np.delete(2 - bits, [a, b], axis=1).prod(axis=1)
        integrals[..., a, b] = ours[..., a] * theirs[..., b] * masses * (1 if a == b else 1.5)
    of_lambda = np.einsum("csab,ai,bj->csabij", integrals, eye, eye)
    of_mu = np.einsum("csba,ai,bj->csabij", integrals, eye, eye)
    of_mu += np.einsum("csii,ab,ij->csabij", integrals, eye, eye)
    shares = np.zeros((2**dim, 2**dim, dim**2 + 1, dim + 2 * dim**2))
    shares[..., :-1, dim:] = -np.stack([of_lambda, of_mu], axis=4).reshape(
        *ours.shape[:2], dim**2, -1
    )
    shares[..., -1, :dim] = scheme.shares[..., -1, :]
    return scheme._replace(shares=shares, block=(dim, dim))


@cache
def two_point(dim: int) -> Scheme:
    """Finite volumes: the halves of two cells in series. A border's cell is a node on the side."""
    codes, around = np.arange(2 ** (dim + 1)), -np.eye(dim + 1, dim, -1, dtype=int)
    steps, entries = _no_edges(len(codes), dim)
    for code in codes:
        for e, axis in enumerate(a for a in reversed(range(dim)) if code & 2 << a):
            steps[code, e], entries[code, e] = around[axis + 1], (0, 1 << axis, 1 | 2 << axis)
    members = (codes * (codes & 1)).astype(np.uint8)[:, None]
    halves = _bits(2**dim, dim) / 2
    copy_of = np.zeros((len(codes), dim + 1), np.int8)
    shares = np.tile(np.stack([halves, 4 * halves], axis=1), (dim + 1, 1, 1, 1))
    return Scheme(False, around, members, copy_of, steps, entries, shares)
