"""Union–find. SciPy's components would need the graph built, at ten times the cost."""

import numpy as np

from edgems.kernels.native import kernel, subroutine


@subroutine
def _root(parent: np.ndarray, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@subroutine
def join(parent: np.ndarray, i: int, j: int) -> None:
    if parent[i] != parent[j]:
        a, b = _root(parent, i), _root(parent, j)
        parent[max(a, b)] = min(a, b)


@kernel
def flatten(parent: np.ndarray) -> np.ndarray:
    """Each item's least connected item, in place."""
    for i in range(len(parent)):
        parent[i] = parent[parent[i]]
    return parent


@kernel
def join_cells(dofmap: np.ndarray, parent: np.ndarray) -> None:
    for cell in range(len(dofmap)):
        for k in range(1, dofmap.shape[1]):
            if parent[dofmap[cell, 0]] != parent[dofmap[cell, k]]:
                join(parent, dofmap[cell, 0], dofmap[cell, k])


def least_joined(count: int, pairs: np.ndarray) -> np.ndarray:
    """For each of so many items, the least that some chain of ``pairs`` joins it to."""
    parent = np.arange(count, dtype=np.int32)
    join_cells(np.ascontiguousarray(pairs, np.int32).reshape(-1, 2), parent)
    return flatten(parent)
