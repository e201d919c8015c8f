"""Seals that bend or run aslant through blocks. Not collective.

A block that lies on both sides of one becomes a single cell, which joins them whatever its κ. So
each block is counted to the compartment that holds most of it, and the seal moves to its faces.
"""

from operator import itemgetter

import numpy as np
from scipy import sparse

from edgems.io.corner_points.connections import Connections
from edgems.upscaling.coarse_deck.drives import compartments
from edgems.upscaling.coarse_deck.faces import FaceFactors
from edgems.upscaling.coarse_deck.fine import FineModel

_SLIGHT = 0.01  # of the rock: too little for a remark, or for another try
_TRIES, _PRIORITY = 4, 100.0


def sealed(
    model: FineModel, faces: FaceFactors, shares: sparse.csr_array
) -> tuple[FaceFactors, np.ndarray]:
    """With seals between the compartments of `shares_of`; and the compartment of each block."""
    shares, (low, high), tries = shares.copy(), faces.between[:2], []
    for _ in range(_TRIES):
        parts = shares.argmax(axis=1)
        new = faces.lowered(1.0 * (parts[low] == parts[high]))
        table = _table(model, parts, new.connections)
        cut_off = table.sum(axis=1) - table.max(axis=1).toarray().ravel()
        tries.append((round(cut_off.sum(), 4), new, parts))
        if cut_off.max() < _SLIGHT:
            break
        # A compartment that has been split may pass through blocks of which it has less than half.
        shares.data[shares.indices == cut_off.argmax()] *= _PRIORITY
    return min(tries, key=itemgetter(0))[1:]


def shares_of(model: FineModel, upright_only: bool) -> sparse.csr_array:
    """By block and compartment.

    With ``upright_only``, level seals inside a block do not count. Two compartments may run through
    the same blocks, one above the other, and then a seal on the blocks' faces would cut both.
    """
    fine, block = model.connections, model.block
    if upright_only:
        layer = model.grid.conducts[0].size
        upper = np.flatnonzero(block[:-layer] == block[layer:])
        ones = np.ones(len(upper))
        stacked = upper, upper + layer, 2 * ones, ones, ones
        fine = Connections(*map(np.concatenate, zip(fine, stacked, strict=True)))
    shares = sparse.csr_array((model.shares, (block, compartments(fine, len(block)))))
    shares.data = shares.data.round(4)  # so that a tie goes the same way in every block
    return shares


def _table(model: FineModel, parts: np.ndarray, between: Connections) -> sparse.csr_array:
    """The share of the rock, by its block's fine compartment and by its coarse one."""
    volumes = model.by_block(model.volumes) / model.volumes.sum()
    return sparse.csr_array((volumes, (parts, compartments(between, model.count))))


def remarks(model: FineModel, parts: np.ndarray, between: Connections) -> list[str]:
    """On any compartments that the connections ``between`` blocks join, or split."""
    table = _table(model, parts, between)
    joined, split = (1 - table.max(axis=axis).sum() for axis in (0, 1))
    cure = "choose more blocks, or blocks whose faces follow the seals"
    return [
        f"{100 * share:.0f} % of the rock is {what}: {cure}"
        for share, what in (
            (joined, "joined to a compartment from which the fine grid seals it"),
            (split, "cut off from the rest of its compartment"),
        )
        if share > _SLIGHT
    ]
