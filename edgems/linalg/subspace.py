"""A subspace that grows, with a pencil A x = λ M x projected onto it. Everything is collective."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.linalg.pencils import ritz
from edgems.runtime import memory
from edgems.runtime.parallel import allreduce, on_root

COLUMNS = 32  # that are worked on at once
_ROWS = 2**13  # that are rotated at once


class Pencil(NamedTuple):
    """Two real, symmetric matrices with no negative direction. Vectors are own rows × columns."""

    comm: MPI.Comm
    free: np.ndarray  # a mask of the rows; vectors and products are zero on the others
    products: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # A x and M x

    def inner(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return allreduce(self.comm, x.T @ y)

    @property
    def size(self) -> int:
        return self.comm.allreduce(int(np.count_nonzero(self.free)))


class Subspace:
    """Its columns need not be orthogonal, nor even independent.

    Attributes:
        stiffness, mass: The Gram matrices of its columns in A and in M.
    """

    def __init__(self, pencil: Pencil, room: int, cure: str) -> None:
        self.pencil, self._cure, self.size = pencil, cure, 0
        self.stiffness = self.mass = np.empty((0, 0))
        self._columns = np.empty((len(pencil.free), 0), order="F")
        self.reserve(room)

    @property
    def columns(self) -> np.ndarray:
        return self._columns[:, : self.size]

    def reserve(self, room: int) -> None:
        if room > self._columns.shape[1]:
            need = 8 * len(self._columns) * (room + 6 * min(room, COLUMNS)) + 80 * room**2
            memory.require(self.pencil.comm, need, f"a basis of {room:,} vectors", self._cure)
            columns = np.empty((len(self._columns), room), order="F")
            columns[:, : self.size], self._columns = self.columns, columns

    def append(self, x: np.ndarray, products: tuple[np.ndarray, ...] | None = None) -> None:
        old, new = self.size, self.size + x.shape[1]
        if new == old:
            return
        if new > self._columns.shape[1]:
            self.reserve(max(new, 3 * old // 2))
        self._columns[:, old:new], self.size, grams = x, new, []
        for gram, product in zip(
            (self.stiffness, self.mass), products or self.pencil.products(x), strict=True
        ):
            grams.append(gram := np.pad(gram, (0, new - old)))
            gram[:, old:] = self.pencil.inner(self.columns, product)
            gram[old:, :old] = gram[:old, old:].T
        self.stiffness, self.mass = grams

    def modes(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """The Ritz values, and the coefficients of their vectors, orthonormal in M.

        Values near the ``shift`` come out best. Rank 0 finds them, so all ranks decide alike.
        """
        pencil = self.stiffness + shift * self.mass, self.mass
        values, vectors = on_root(self.pencil.comm, lambda: ritz(*pencil))
        return np.maximum(values - shift, 0.0), vectors * np.sqrt(values)

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """The vectors that have these coefficients in the first columns."""
        columns = self._columns[:, : len(coefficients)]
        return (columns @ np.ascontiguousarray(coefficients).view(float)).view(coefficients.dtype)

    def shrink(self, coefficients: np.ndarray, afresh: bool) -> None:
        """Keep only these combinations. ``afresh``, their Gram matrices lose no digits."""
        for start in range(0, len(self._columns), _ROWS):
            rows = self._columns[start : start + _ROWS]
            rows[:, : coefficients.shape[1]] = (coefficients.T @ rows[:, : self.size].T).T
        grams = self.stiffness, self.mass
        self.stiffness, self.mass = (coefficients.T @ gram @ coefficients for gram in grams)
        self.size = coefficients.shape[1]
        if afresh:
            count, self.size = self.size, 0
            self.stiffness = self.mass = np.empty((0, 0))
            for first in range(0, count, COLUMNS):
                self.append(self._columns[:, first : min(first + COLUMNS, count)].copy())
