"""A graph whose weights are blocks, as an elastic body's are. Every method is collective.

A node of the finest level has a displacement, and one of any other level the motion of a piece.
"""

import numpy as np

from edgems.kernels import blockwise
from edgems.kernels.lanes import size
from edgems.multigrid.graph import Graph, Links, Smoother

SHIFT = 1e-13  # of the diagonal: above its rounding, it holds a rod that is free to turn
HELD = 4.0  # over the diagonal: the spring that stands for a held component


class BlockGraph(Graph):
    """Wᵢⱼ = −Aᵢⱼ = Wⱼᵢᵀ. A leak is the sum of a row of blocks. The finest level may have none.

    Attributes:
        sprung: Nodes that `diagonal` ties to springs, and by component each spring's share of the
            diagonal. One in a body that is free to move changes the cycle's answer only by a shift,
            and keeps it from blowing rounding up. A stiff one stands for a held component.
        weight_by_strength: In the `scalar` graph. The default is that of voxels.
    """

    sprung: tuple[np.ndarray, np.ndarray | float] = np.empty(0, np.int64), 0.0
    weight_by_strength = 4.0

    def diagonal(self) -> np.ndarray:
        blocks = np.zeros((len(self.leak), *self.edges.weights.shape[1:]))
        np.add.at(blocks, self.cut.rows, self.cut.weights)
        blockwise.add_degrees(self.edges.pattern, self.edges.weights, blocks, size(self.unknowns))
        if self.leak.shape[1]:
            blocks += self.leak
        else:
            np.einsum("nii->ni", blocks)[:] *= 1 + SHIFT
        np.einsum("nii->ni", blocks)[self.sprung[0]] *= 1 + self.sprung[1]
        return blocks

    def smoother(self, pinned: np.ndarray) -> Smoother:
        inverse, (rows, ends, weights, _) = self.diagonal(), self.cut
        damped, which = np.unique(rows, return_inverse=True)
        blocks, inverse[self.fixed], inverse[pinned] = inverse[damped], 0.0, 0.0
        blockwise.invert(inverse, size(self.unknowns))
        both = inverse[rows] @ weights, weights @ self.halo.ghost_rows(inverse)[ends]
        shares = np.bincount(which, np.sqrt(np.abs(np.einsum("eij,eij->e", *both))))
        factors = np.maximum(0.5 + 0.6 * shares, 1.0)[:, None, None]
        inverse[damped] /= factors
        return Smoother(inverse, damped, (factors - 1) * blocks)

    def scalar(self) -> Graph:
        weight = self.weight_by_strength
        edges, cut = self.edges._replace(weights=weight * self.edges.strengths), self.cut
        cut = Links(cut.rows, self.halo.ghosts[cut.ends], weight * cut.strengths, cut.strengths)
        return Graph(self.comm, edges, np.zeros(len(self.leak)), self.fixed, cut, self.places)
