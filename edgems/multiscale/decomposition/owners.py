"""Which rank works on each box and each neighbourhood.

Every rank computes the same two tables, of one integer a box and a vertex. Work stays where
dolfinx put the cells, as far as an even load allows.
"""

import numpy as np

from edgems.multiscale.decomposition.hats import Hats
from edgems.multiscale.decomposition.overlay import Overlay


def assign_owners(overlay: Overlay, hats: Hats) -> tuple[np.ndarray, np.ndarray]:
    """The owners of the boxes and of the vertices; −1 where there is no cell. Collective."""
    comm, numbering = overlay.space.comm, overlay.numbering
    counts = np.bincount(overlay.box, minlength=numbering.boxes)
    mine = np.flatnonzero(counts)
    claims = np.hstack(comm.allgather([mine, np.full_like(mine, comm.rank), counts[mine]]))
    box_owner = _balance(claims, numbering.boxes, comm.size)
    cells = np.bincount(claims[0], claims[2], numbering.boxes).astype(np.int64)
    boxes = np.flatnonzero(cells)
    vertices = hats.corners(boxes)
    claims = np.array(np.broadcast_arrays(vertices, box_owner[boxes, None], cells[boxes, None]))
    return box_owner, _balance(claims[:, vertices >= 0], numbering.vertices, comm.size)


def _balance(claims: np.ndarray, count: int, ranks: int) -> np.ndarray:
    """Owners for items, given columns of (item, rank, weight of the item on that rank)."""
    owner = np.full(count, -1, dtype=np.int32)
    if ranks == 1:
        owner[claims[0]] = 0
        return owner
    pairs, which = np.unique(claims[0] * ranks + claims[1], return_inverse=True)
    (item, rank), share = np.divmod(pairs, ranks), np.bincount(which, claims[2])
    weight = np.bincount(item, share, count)
    room = np.full(ranks, weight.sum() / ranks)
    # The strongest claims first; an item that no claimant has room for goes to the idlest.
    order = np.argsort(-share / weight[item], kind="stable")
    for i, claimant in zip(item[order].tolist(), rank[order].tolist(), strict=True):
        if owner[i] < 0 and room[claimant] >= weight[i] / 2:
            owner[i] = claimant
            room[claimant] -= weight[i]
    for i in np.flatnonzero((owner < 0) & (weight > 0)).tolist():
        owner[i] = room.argmax()
        room[owner[i]] -= weight[i]
    return owner
