"""WEMsFEM with Haar wavelets."""

import numpy as np

from edgems import wavelets
from edgems.multiscale.bases.edge import EdgeWavelets


class Haar(EdgeWavelets):
    """Piecewise constant traces, with each side of ω cut into 2^level pieces an axis.

    A neighbourhood has 4·2^ℓ of them in 2-D, and 6·4^ℓ in 3-D. A dof where pieces meet takes
    their mean, so the constant is always in the span.

    >>> Haar(level=1)
    Haar(level=1)
    """

    def _count(self, dim: int) -> int:
        return 2 * dim * 2 ** (self.level * (dim - 1))

    def _traces(self, points: np.ndarray) -> np.ndarray:
        along = [wavelets.haar(self.level, x) for x in points.T]
        sides = np.maximum(1, ((points == 0) | (points == 1)).sum(axis=1))
        traces = []
        for axis, x in enumerate(points.T):
            face, *other = along[:axis] + along[axis + 1 :]
            if other:
                width = face.shape[1] ** 2
                face = (face[:, :, None] * other[0][:, None, :]).reshape(len(points), width)
            traces += [face * ((x == end) / sides)[:, None] for end in (0, 1)]
        return np.stack(traces, axis=2).reshape(len(points), self._count(points.shape[1]))
