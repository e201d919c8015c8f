"""The multipliers on the faces of a coarse grid's cells."""

from typing import NamedTuple

import numpy as np

from edgems.io.corner_points.connections import Connections

_SPARED = 0.1  # of a face's transmissibility: what MULTX- must save to be written


class FaceFactors(NamedTuple):
    """MULTX- and MULTX, and so on, by axis and block; and the connections ``between`` blocks."""

    between: Connections
    minus: np.ndarray
    plus: np.ndarray

    @property
    def connections(self) -> Connections:
        """With these multipliers."""
        low, high, axis, free, _ = self.between
        return self.between._replace(actual=free * self.plus[axis, low] * self.minus[axis, high])

    def lowered(self, factors: np.ndarray) -> "FaceFactors":
        """With each connection multiplied by its factor, or by less.

        At a fault a face has several connections, and one multiplier. So a factor goes on the face
        where it harms the others least.
        """
        low, high, axis, _, actual = self.connections
        factors, count, harm = np.where(actual > 0, factors, 1.0), self.plus.shape[1], []
        for block in high, low:
            wanted, now = (by_face(axis, block, x * actual, count) for x in (factors, 1))
            harm.append((wanted[axis, block] - factors * now[axis, block]).clip(0))
        on_low_block = harm[1] <= harm[0] + _SPARED * wanted[axis, low]
        minus, plus = np.ones((2, 3, count))
        np.minimum.at(plus, (axis, low), np.where(on_low_block, factors, 1.0))
        done = plus[axis, low]
        rest = np.divide(factors, done, out=np.ones(len(done)), where=done > factors)
        np.minimum.at(minus, (axis, high), rest)
        return self._replace(minus=self.minus * minus, plus=self.plus * plus)


def by_face(axis: np.ndarray, block: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sums of the connections' values, by axis and by one of their blocks."""
    sums = np.bincount(count * axis.astype(int) + block, values, 3 * count)
    return sums.reshape(3, count).astype(float)
