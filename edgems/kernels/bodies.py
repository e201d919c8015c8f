"""Joining cells that share a facet. dolfinx would build every facet, which costs a solve."""

import numpy as np

from edgems.kernels.components import join
from edgems.kernels.native import kernel


@kernel
def join_across_facets(vertices: np.ndarray, count: int, needed: int, parent: np.ndarray) -> None:
    """Join cells with at least ``needed`` of their ``vertices``, of ``count`` in all, in common."""
    cells, k = vertices.shape
    # For each vertex, a linked list of the earlier cells around it.
    head, following = np.full(count, -1, np.int64), np.empty(cells * k, np.int64)
    shared, seen_by = np.zeros(cells, np.int32), np.full(cells, -1, np.int32)
    for cell in range(cells):
        for corner in range(k):
            vertex = vertices[cell, corner]
            entry = head[vertex]
            while entry >= 0:
                other = entry // k
                shared[other] = shared[other] + 1 if seen_by[other] == cell else 1
                seen_by[other] = cell
                if shared[other] == needed:
                    join(parent, cell, other)
                entry = following[entry]
            following[cell * k + corner], head[vertex] = head[vertex], cell * k + corner
