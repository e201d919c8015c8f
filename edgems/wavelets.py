"""The two wavelet families on [0, 1] (section 3 of the paper).

Each function returns one column for each wavelet, coarsest first, so the columns of a level
begin with those of the level below.
"""

import numpy as np
from numpy.typing import ArrayLike

from edgems.checks import real_array, whole_number
from edgems.exceptions import InputError

__all__ = ["haar", "hierarchical"]

_MOST_LEVELS = 20
_MOST_VALUES = 2**29  # 4 GB


def _column(level: int, x: ArrayLike) -> np.ndarray:
    whole_number("the level", level, 0, _MOST_LEVELS)
    points = real_array("x", x).reshape(-1, 1)
    if not (np.abs(points - 0.5) <= 0.5 + 1e-9).all():
        raise InputError("the wavelets live on [0, 1]: scale x to it")
    if len(points) << int(level) > _MOST_VALUES:
        raise InputError(
            f"level {level} at {len(points):,} points is past the limit of {_MOST_VALUES:,} "
            "values: lower the level, or pass fewer points"
        )
    return points


def haar(level: int, x: ArrayLike) -> np.ndarray:
    """The 2^ℓ Haar functions up to level ℓ at the points x, orthonormal in L²(0, 1).

    They are 1 and 2^((m−1)/2) ψ(2^(m−1) x − j) for 1 ≤ m ≤ ℓ, with ψ = 1 on (0, ½) and −1 on
    (½, 1). A point on a jump takes the mean of both sides.

    >>> haar(1, [0.25, 0.5, 1.0])
    array([[ 1.,  1.],
           [ 1.,  0.],
           [ 1., -1.]])
    """
    points = _column(level, x)
    columns = [np.ones_like(points)]
    sides = [np.clip(points + step, 1e-9, 1 - 1e-9) for step in (-1e-9, 1e-9)]
    for m in range(level):
        left, right = (2**m * side - np.arange(2**m) for side in sides)
        columns.append(2 ** (m / 2) * (_mother(left) + _mother(right)) / 2)
    return np.hstack(columns)


def _mother(y: np.ndarray) -> np.ndarray:
    return np.where((y >= 0) & (y < 1), np.where(y < 0.5, 1.0, -1.0), 0.0)


def hierarchical(level: int, x: ArrayLike) -> np.ndarray:
    """The 2^ℓ + 1 hierarchical hats up to level ℓ at the points x.

    They are 1 − x, x, and max(0, 1 − abs(2^m x − j)) for odd j and 1 ≤ m ≤ ℓ.

    >>> hierarchical(1, [0.25, 1.0])
    array([[0.75, 0.25, 0.5 ],
           [0.  , 1.  , 0.  ]])
    """
    return np.ascontiguousarray(hats(level, _column(level, x)[:, 0]).T)


def hats(level: int, x: np.ndarray) -> np.ndarray:
    """Hats × points, so that NumPy's loops are long."""
    scales = [1, 1] + [2**m for m in range(1, level + 1) for _ in range(2 ** (m - 1))]
    nodes = [0, 1] + [j for m in range(1, level + 1) for j in range(1, 2**m, 2)]
    hats = np.array(scales, dtype=float)[:, None] * x - np.array(nodes, dtype=float)[:, None]
    return np.maximum(0.0, 1 - np.abs(hats))
