"""Grouping the components of a space into fields: a displacement, a temperature, a species."""

from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.operator.elements import Elements
from edgems.operator.fine_space import FineSpace
from edgems.runtime.parallel import allreduce


class Fields(NamedTuple):
    """The physical quantities in a space. Each has its own unit, and is solved to ``rtol``.

    Attributes:
        of_component: The field of each component, counted from 0.
        signs: By field, −1 if its equation is written with the opposite sign, as in −a = −L.
        displacement: The first component of the first displacement, if there is one.
    """

    of_component: np.ndarray
    signs: np.ndarray
    displacement: int | None = None

    @property
    def number(self) -> int:
        return len(self.signs)

    @property
    def members(self) -> np.ndarray:
        """Components × fields, 1 where the component belongs to the field."""
        return np.eye(self.number)[self.of_component]

    def each(self, vectors: np.ndarray) -> Iterator[np.ndarray]:
        """The vectors (dofs × columns) once for each field, with the other fields set to zero."""
        if self.number == 1:
            yield vectors
            return
        for mask in np.eye(self.number):
            yield vectors * self.at_dofs(mask[:, None], len(vectors))

    def at_dofs(self, by_field: np.ndarray, count: int) -> np.ndarray:
        """From fields × columns to ``count`` dofs × columns."""
        return np.tile(by_field[self.of_component], (count // len(self.of_component), 1))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """From dofs × columns to this rank's sums, as fields × columns."""
        by_node = np.reshape(values, (-1, len(self.of_component), values.shape[1]))
        return self.members.T @ by_node.sum(axis=0)

    def norms(self, comm: MPI.Comm, vectors: np.ndarray) -> np.ndarray:
        """The Euclidean norms of owned values, as fields × columns. Collective."""
        return np.sqrt(allreduce(comm, self.totals(np.abs(vectors) ** 2)))


def find_fields(space: FineSpace, elements: Elements) -> Fields:
    """Judged from the second-order terms in a sample of cells. Collective.

    Each component is a field of its own, unless it is part of a displacement.
    """
    size, dim = space.block_size, space.dim
    parts, diagonals = [np.empty((0, size, dim, size, dim))], [np.empty((0, size))]
    for cells, matrices in elements.chunks(diffusion=True, cells=space.sample, scaled=False):
        by_node = np.einsum("caa->ca", matrices.real).reshape(len(cells), -1, size)
        diagonals.append(np.nan_to_num(np.einsum("cpi->ci", by_node), posinf=0, neginf=0))
        if size < dim:  # too few components for a displacement
            continue
        x = space.x[space.dofmap[cells, ::size]]
        x -= x[:, :1]
        linear = np.einsum("cpa,ij->cpija", x, np.eye(size)).reshape(len(x), -1, size * dim)
        finite = np.nan_to_num(matrices.real, posinf=0, neginf=0)  # a later check names the rest
        moduli = linear.transpose(0, 2, 1) @ finite @ linear
        parts.append(moduli.reshape(-1, size, dim, size, dim))
    moduli = np.concatenate(parts)
    of_component, first, displacements = np.arange(size), 0, []
    while first + dim <= size:
        some = slice(first, first + dim)
        votes = _is_elastic(moduli[:, some, :, some])
        if space.comm.allreduce(2 * votes.sum() - len(votes)) > 0:
            of_component[some] = first
            displacements.append(first)
            first += dim - 1
        first += 1
    of_component = np.unique(of_component, return_inverse=True)[1]
    traces = np.concatenate(diagonals) @ np.eye(of_component[-1] + 1)[of_component]
    negative, positive = allreduce(space.comm, [(traces < 0).sum(axis=0), (traces > 0).sum(axis=0)])
    signs = np.where((negative > 0) & (positive == 0), -1.0, 1.0)
    return Fields(of_component, signs, min(displacements, default=None))


def _is_elastic(C: np.ndarray) -> np.ndarray:
    """By cell, whether C[i, a, j, b], the coefficient of ∂vᵢ/∂xₐ ∂uⱼ/∂x_b, is a displacement's.

    Either a rotation costs much less than a shear, or, as in Navier's form, ∂vᵢ/∂xᵢ ∂uⱼ/∂xⱼ is
    stronger than any diffusion of one species along another's gradient could make it.
    """
    elastic = np.ones(len(C), dtype=bool)
    for i, j in permutations(range(C.shape[1]), 2):
        shear = C[:, i, j, i, j] + C[:, j, i, j, i]
        rotation = shear - C[:, i, j, j, i] - C[:, j, i, i, j]
        across = np.abs(C[:, i, i, j, j] + C[:, i, j, j, i])
        along = np.abs(C[:, i, i, j, i] + C[:, i, j, j, j]) + 1e-3 * np.abs(shear)
        elastic &= (np.abs(rotation) < np.abs(shear) / 20) | (across > 2 * along)
    return elastic
