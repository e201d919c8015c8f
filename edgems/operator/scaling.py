"""Scaling each field's equation and unknown, so that the solvers do not see the user's units.

The solvers work on R A C û = R b, and u = C û. R and C are constant on each field. They are
powers of two, so that nothing is rounded.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.operator.elements import Elements
from edgems.operator.fields import Fields, find_fields
from edgems.operator.fine_space import FineSpace
from edgems.runtime.parallel import allreduce

NOISE = 1e-10  # the most that rounding is taken to move a value, over the terms that sum to it
_BITS = 4  # scales move in steps of 16, so that a small change in κ seldom moves them
_SKEW = 1e-11  # of a coupling's own size


class Scaling(NamedTuple):
    """R and C. Vectors are dofs, or dofs × columns.

    Attributes:
        rows: R, by component.
        columns: C, by component.
        couplings: Fields × fields. The mean size of each scaled block over that of the diagonal
            block in its row; zero exactly where one field does not act on the other.
        reciprocal: Whether each pair of fields acts on each other alike, as symmetry requires.
    """

    fields: Fields
    rows: np.ndarray
    columns: np.ndarray
    couplings: np.ndarray
    reciprocal: bool

    def of_loads(self, loads: np.ndarray) -> np.ndarray:
        """R b, in place."""
        return _multiply(loads, self.rows)

    def to_solver(self, u: np.ndarray) -> np.ndarray:
        """C⁻¹ u, in place."""
        return _multiply(u, 1 / self.columns)

    def to_user(self, u: np.ndarray) -> np.ndarray:
        """C û, in place."""
        return _multiply(u, self.columns)

    def reached(self, driven: np.ndarray) -> np.ndarray:
        """From a mask (fields × columns) of the fields with data, to those that are not zero."""
        for _ in range(self.fields.number):
            driven = driven | ((self.couplings > 0) @ driven)
        return driven


def _multiply(vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
    for component in np.flatnonzero(factors != 1):
        vectors[component :: len(factors)] *= factors[component]
    return vectors


def unscaled(block_size: int) -> Scaling:
    """One field, as the user wrote it."""
    ones = np.ones(block_size)
    return Scaling(Fields(np.zeros(block_size, int), ones[:1]), ones, ones, np.zeros((1, 1)), True)


def find_scaling(space: FineSpace, elements: Elements) -> Scaling:
    """Make the diagonal blocks alike, and no coupling stronger than they are. Collective."""
    fields = find_fields(space, elements)
    rows, columns, couplings, reciprocal = np.zeros(1), np.zeros(1), np.zeros((1, 1)), True
    if fields.number > 1:
        blocks = _survey(space, elements, fields)
        diagonal, reciprocal = blocks.diagonal - blocks.diagonal[0], blocks.reciprocal
        columns = _rounded(-diagonal / 2 if reciprocal else _tamed(-diagonal / 2, blocks.gains))
        rows = columns if reciprocal else _rounded(-diagonal - columns)
        couplings = blocks.couplings * 2.0 ** (columns - columns[:, None])
    by_component = (fields.signs * 2.0**rows)[fields.of_component]
    return Scaling(fields, by_component, 2.0 ** columns[fields.of_component], couplings, reciprocal)


def _rounded(exponents: np.ndarray) -> np.ndarray:
    """Relative to the first. With 0.5 for 0.53, rounding would decide for a ratio such as 16."""
    return _BITS * np.floor((exponents - exponents[0]) / _BITS + 0.53)


def _tamed(exponents: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Raise the unit of each field until no other drives it with a gain above one.

    Around a loop of couplings no units can lower the gain, so each gets the loop's mean.
    """
    with np.errstate(divide="ignore"):
        logs = paths = np.log2(gains)
    loop = 0.0
    for length in range(2, len(logs) + 1):
        paths = (paths[:, :, None] + logs).max(axis=1)
        loop = max(loop, paths.diagonal().max() / length)
    for _ in logs:
        exponents = np.maximum(exponents, (exponents + logs - loop).max(axis=1))
    return exponents


class _FieldSizes(NamedTuple):
    diagonal: np.ndarray  # log₂ of each diagonal block's typical size
    gains: np.ndarray  # about how large a field one unit of another drives
    couplings: np.ndarray  # as in `Scaling`, but unscaled
    reciprocal: bool


def _survey(space: FineSpace, elements: Elements, fields: Fields) -> _FieldSizes:
    """One pass over all cells, as a coupling may act in a few of them only."""
    size, members, n = space.block_size, fields.members, fields.number
    signs = fields.signs[fields.of_component, None, None]
    sums, most = np.zeros((4, n, n)), np.zeros((2, n, n))

    def by_field(blocks: np.ndarray) -> np.ndarray:
        return members.T @ np.einsum("cpiqj->cij", np.abs(blocks)) @ members

    def over_diagonal(sizes: np.ndarray) -> np.ndarray:
        own = np.einsum("cff->cf", sizes)[:, :, None]
        return np.divide(sizes, own, out=np.zeros_like(sizes), where=own > 0)

    for cells, matrices in elements.chunks(scaled=False):
        x = space.x[space.dofmap[cells, ::size]] / (space.upper - space.lower).max()
        blocks = np.nan_to_num(matrices, posinf=0, neginf=0)  # a later check names those
        blocks = signs * blocks.reshape(len(x), x.shape[1], size, x.shape[1], size)
        # A mass term is weak in a cell's matrix, and yet strong on functions as wide as the mesh.
        wide = np.concatenate([np.ones_like(x[..., :1]), x - x[:, :1]], axis=2)
        smooth = by_field(np.einsum("cpa,cpiqj,cqb->caibj", wide, blocks, wide, optimize=True))
        sizes, skew = by_field(blocks), by_field(blocks - blocks.transpose(0, 3, 4, 1, 2))
        ratios, logs = over_diagonal(sizes), np.log2(np.where(sizes > 0, sizes, 1.0))
        sums += np.sum([sizes > 0, logs, ratios, over_diagonal(smooth)], axis=1)
        lopsided = skew > _SKEW * (sizes + sizes.transpose(0, 2, 1))
        most = np.maximum(most, np.max([ratios, lopsided], axis=1))
    counts, total_logs, total_ratios, total_gains = allreduce(space.comm, sums)
    largest, ever_lopsided = allreduce(space.comm, most, MPI.MAX)
    typical, others = (
        np.where(counts > 0, total_logs / counts.clip(min=1), -np.inf),
        ~np.eye(n, dtype=bool),
    )
    diagonal = typical.diagonal().copy()
    for field in np.flatnonzero(counts.diagonal() == 0):  # a constraint: size its Schur complement
        held = counts.diagonal() > 0
        through = typical[field, held] + typical[held, field] - diagonal[held]
        diagonal[field] = np.nan_to_num(through.max(initial=-np.inf), neginf=0.0)
    gains = np.maximum(total_gains / space.cells, largest) * others
    couplings = np.where(counts > 0, (total_ratios / space.cells).clip(min=1e-200), 0.0) * others
    return _FieldSizes(diagonal, gains, couplings, not ever_lopsided[others].any())
