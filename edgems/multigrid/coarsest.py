"""What any level of the hierarchy offers, and the exact solves of the last one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm

from edgems.exceptions import SINGULAR, Singular
from edgems.kernels import relaxation
from edgems.multigrid.blocks import SHIFT
from edgems.multigrid.graph import Graph
from edgems.multigrid.pieces import Pieces

# A function that is rigid on pieces has too much energy, so a coarse correction is stretched.
STRETCH = 1.35


class Inverse(ABC):
    """An approximate inverse B of a graph's operator A. It overshoots by `STRETCH` at most.

    Attributes:
        counts: The free nodes of this level and of those below.
        limit_ratio: The largest `Pieces.limit_ratio` of those levels.
        hierarchy: Their pieces, as far as the levels are not gathered.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self.counts, self.limit_ratio = graph, [graph.free], 1.0
        self.hierarchy: Sequence[Pieces] = ()

    @abstractmethod
    def solve(self, r: np.ndarray, linear: bool) -> np.ndarray:
        """B r, for rows × loads. It is zero at the fixed nodes. A ``linear`` B is symmetric too."""


class Eliminated(Inverse):
    """For a scalar graph: dense elimination in which no contrast cancels."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self._free = free = ~graph.fixed
        (rows, ends, weights, _), place = graph.links(), np.cumsum(free) - 1
        both, upper = free[rows] & free[ends], np.zeros((graph.free,) * 2)
        upper[place[ends[both]], place[rows[both]]] = weights[both]
        leak = graph.leak - graph.product(1.0 * graph.fixed)
        self._pivots = relaxation.eliminate(upper, leak[free])
        if not (self._pivots > 0).all():
            raise Singular(SINGULAR)
        self._lower = (np.diag(self._pivots) - upper).T

    def solve(self, r: np.ndarray, linear: bool) -> np.ndarray:
        z = np.zeros_like(r)
        if self.graph.free:
            half = dtrsm(1.0, self._lower, r[self._free], lower=1) * self._pivots[:, None]
            z[self._free] = dtrsm(STRETCH, self._lower, half, lower=1, trans_a=1)
        return z


class Factored(Inverse):
    """For a graph of blocks: SciPy's sparse factor."""

    def __init__(self, graph: Graph) -> None:
        from scipy.sparse.linalg import splu  # slow to load

        super().__init__(graph)
        blocks, (starts, ends, weights, *_) = graph.diagonal(), graph.edges
        own, diagonal = np.arange(len(blocks) + 1), np.einsum("nii->ni", blocks)
        # A piece of one node, or of nodes in a row, has turns that move nothing.
        diagonal[:] = np.where(diagonal > 0, diagonal * (1 + SHIFT), 1.0)
        D = sparse.bsr_array((blocks, own[:-1], own)).tocsc()
        W = sparse.bsr_array((weights, ends, starts), D.shape, blocksize=blocks.shape[1:]).tocsc()
        options = {"SymmetricMode": True}
        self._solve = splu((D - W - W.T).tocsc(), "MMD_AT_PLUS_A", 0.0, options=options).solve

    def solve(self, r: np.ndarray, linear: bool) -> np.ndarray:
        return STRETCH * np.ascontiguousarray(self._solve(r))
