"""The Cartesian coarse grid."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from edgems.exceptions import InputError
from edgems.text import times


class CoarseGrid:
    """A Cartesian grid laid over the mesh. Each fine cell joins the box that holds its middle.

    Args:
        lines: For each axis, the increasing coordinates of its grid lines, both ends included.

    Attributes:
        lines: Those coordinates, as arrays.
        shape: The number of coarse cells along each axis.

    >>> CoarseGrid([[0, 0.25, 1], [0, 0.5, 0.75, 1]]).shape
    (2, 3)
    """

    def __init__(self, lines: Sequence[ArrayLike]) -> None:
        try:
            self.lines = tuple(np.array(axis, dtype=float) for axis in lines)
        except (TypeError, ValueError):
            self.lines = ()
        if len(self.lines) not in (2, 3) or not all(
            axis.ndim == 1 and len(axis) > 1 and np.isfinite(axis).all() and min(np.diff(axis)) > 0
            for axis in self.lines
        ):
            raise InputError(
                "a coarse grid takes 2 or 3 lists, each of at least two increasing coordinates"
            )
        self.shape = tuple(len(axis) - 1 for axis in self.lines)

    def __repr__(self) -> str:
        return f"<CoarseGrid of {times(self.shape)} cells>"


class GridInUse(CoarseGrid):
    """A problem's grid, which cannot be changed: the problem would not follow."""

    def __setattr__(self, name: str, value: object) -> None:
        if hasattr(self, "shape"):
            raise AttributeError("a problem's coarse grid is read-only: make a new problem")
        for axis in value if name == "lines" else ():  # type: ignore[attr-defined]
            axis.flags.writeable = False
        super().__setattr__(name, value)


class Numbering:
    """Numbers of a grid's boxes and vertices, x fastest. −1 stands for one off the grid.

    Along an axis that ``wraps``, the last vertex is the first, and indices run round.
    """

    def __init__(self, shape: tuple[int, ...], wraps: np.ndarray) -> None:
        self.dim, self.wraps = len(shape), wraps
        self.box_shape = np.array(shape)
        self.vertex_shape = self.box_shape + ~wraps
        self.boxes, self.vertices = int(self.box_shape.prod()), int(self.vertex_shape.prod())

    @cached_property
    def corners(self) -> np.ndarray:
        """The offsets of a box's vertices, x fastest."""
        return np.array(list(product((0, 1), repeat=self.dim)))[:, ::-1]

    def box_index(self, boxes: ArrayLike) -> np.ndarray:
        return _unravel(boxes, self.box_shape)

    def vertex_index(self, vertices: ArrayLike) -> np.ndarray:
        return _unravel(vertices, self.vertex_shape)

    def vertex_at(self, index: np.ndarray) -> np.ndarray:
        return _ravel(index, self.vertex_shape, self.wraps)

    def box_at(self, index: np.ndarray) -> np.ndarray:
        return _ravel(index, self.box_shape, self.wraps)

    def colours(self, index: np.ndarray, period: int) -> np.ndarray:
        """A number that is the same for boxes or vertices a multiple of ``period`` apart."""
        return index % period @ period ** np.arange(self.dim)

    def apart(self) -> np.ndarray:
        """A colour for each vertex, such that no box has two of one colour."""
        index = self.vertex_index(np.arange(self.vertices))
        odd_one = self.wraps & (index == self.box_shape - 1) & (index % 2 == 0)
        return self.colours(np.where(odd_one, 2, index % 2), 3)

    def boxes_around(self, vertices: np.ndarray) -> np.ndarray:
        return self.box_at(self.vertex_index(vertices)[:, None] - 1 + self.corners)


def _unravel(numbers: ArrayLike, shape: np.ndarray) -> np.ndarray:
    return np.asarray(numbers, dtype=np.int64)[..., None] // _strides(shape) % shape


def _ravel(index: np.ndarray, shape: np.ndarray, wraps: np.ndarray) -> np.ndarray:
    index = np.where(wraps, index % shape, index) if wraps.any() else index
    return np.where(((index >= 0) & (index < shape)).all(axis=-1), index @ _strides(shape), -1)


def _strides(shape: np.ndarray) -> np.ndarray:
    return np.cumprod(shape) // shape
