"""WEMsFEM with hierarchical bases."""

from functools import cache, reduce
from itertools import product

import numpy as np

from edgems import wavelets
from edgems.multiscale.bases.basis import Recipe
from edgems.multiscale.bases.edge import EdgeWavelets


class Hierarchical(EdgeWavelets):
    """Continuous, piecewise linear traces, with each side of ω cut into 2^level pieces.

    A neighbourhood has 4·2^ℓ of them in 2-D, and (2^ℓ + 1)³ − (2^ℓ − 1)³ in 3-D.

    >>> Hierarchical(level=2)
    Hierarchical(level=2)
    """

    def _recipe(self, dim: int, neumann: bool) -> Recipe:
        return super()._recipe(dim, neumann)._replace(linear=True)

    def _count(self, dim: int) -> int:
        return (2**self.level + 1) ** dim - (2**self.level - 1) ** dim

    def _traces(self, points: np.ndarray) -> np.ndarray:
        factors, count = _factors(self.level, points.shape[1]), 2**self.level + 1
        hats = wavelets.hats(self.level, points.T.ravel()).reshape(count, *points.T.shape)
        along = (hats[some, axis] for axis, some in enumerate(factors))
        return np.ascontiguousarray(reduce(np.multiply, along).T)


@cache
def _factors(level: int, dim: int) -> np.ndarray:
    """The 1-D hats of each product, coarsest first. Only hats 0 and 1 reach the boundary."""
    products = (hats for hats in product(range(2**level + 1), repeat=dim) if min(hats) < 2)
    return np.array(sorted(products, key=max)).T
