"""The rigid-body motions of each connected part of the mesh, and whether anything holds them."""

from collections.abc import Callable
from itertools import combinations_with_replacement

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.multigrid.nullspace import rotations
from edgems.operator.blocked import BlockedElements
from edgems.operator.fields import Fields
from edgems.operator.fine_space import FineSpace
from edgems.runtime.parallel import allreduce, firsts
from edgems.text import describe

_FREE = 1e-13  # of a Gram matrix with a unit diagonal
_CANCELS = 1e-11  # a force over the sizes of its terms


def motions(x: np.ndarray, component: np.ndarray, block_size: int) -> np.ndarray:
    """Dofs × motions: the translations and, with a component an axis, turns about the origin."""
    translations = np.eye(block_size)[component]
    if block_size != x.shape[1]:
        return translations
    return np.hstack([translations, rotations(x)[np.arange(len(x)), component]])


class RigidMotions:
    """The null space of a vector-valued form, with the interface of `nullspace.Constants`.

    Free motions are pinned at as many dofs, and then projected out of the solution in L².
    ``weighed`` multiplies by the mass matrix.
    """

    def __init__(
        self,
        space: FineSpace,
        dirichlet: np.ndarray,
        sums: np.ndarray | None,
        definite: bool,
        fields: Fields,
        elements: BlockedElements,
        weighed: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._space, self._comm, self.sums = space, space.comm, sums
        (self._count, self._part), self._fields = space.parts, fields
        self.positive_sums, self.floating, self.fixed = sums if definite else None, False, dirichlet
        self.modes = self.weights = np.empty((len(dirichlet), 0))
        held = np.flatnonzero(dirichlet)
        gram = self._gram(self._motions(held), self._part[held])
        gram += self._across_seams() if space.period.any() else 0.0
        gram /= np.einsum("pii->p", gram).clip(min=1)[:, None, None]
        if not free_motions(gram)[0].any():
            return
        modes = self._motions(np.arange(len(dirichlet)))
        if not self._comm.allreduce(elements.ignores_rotations(), op=MPI.LAND):
            gram += np.diag(np.arange(modes.shape[1]) >= space.block_size)
        free, combinations = free_motions(gram)
        if sums is not None and free.any():
            free, combinations = self._unsprung(elements, modes, combinations * free[:, None])
        if self._count > 1 and free.any():
            self._refuse_parts(free.any(axis=1))
        if free.any():
            self.modes = modes @ combinations[0][:, free[0]] * ~dirichlet[:, None]
            weights = np.column_stack([weighed(mode) for mode in self.modes.T])
            self.weights = weights @ np.linalg.inv(allreduce(self._comm, self.modes.T @ weights))
            self.floating, self.fixed = True, dirichlet | pins(space, self.modes)

    def _unsprung(
        self, elements: BlockedElements, modes: np.ndarray, combinations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `free_motions`, for the ``combinations`` on which the terms in u itself cancel."""
        halo, every = self._space.halo, self._part

        def combined(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.einsum("ip,ipq->iq", columns, weights[self._part], order="C")

        def norms(columns: np.ndarray) -> np.ndarray:
            return np.sqrt(np.einsum("pii->pi", self._gram(columns, every)))

        moved = halo.gather(combined(modes, combinations))
        gross = halo.reduce(elements.springs(moved))
        # Each equation counts alike, however strong its terms. Those at a condition are not solved.
        sizes = np.where(self.fixed[:, None], np.inf, gross.sum(axis=1, keepdims=True).clip(1e-300))
        forces = halo.reduce(elements.product(moved, slopes_too=False)) / sizes
        units = norms(gross / sizes)
        units[units == 0] = 1.0
        forces /= units[self._part]
        unused = np.eye(modes.shape[1]) * ~combinations.any(axis=1, keepdims=True)
        mixtures = np.linalg.eigh(self._gram(forces, every) - unused)[1]
        combinations = (combinations / units[:, None]) @ mixtures
        used = np.einsum("pij,pij->pj", mixtures, unused @ mixtures) < 0.5
        return used & (norms(combined(forces, mixtures)) < _CANCELS), combinations

    def _across_seams(self) -> np.ndarray:
        """The Gram matrix of the motions' jumps: a turn that does not repeat is held."""
        space, images = self._space, np.flatnonzero(self._space.shifts.any(axis=1))
        steps = space.shifts[images] * space.period / (space.upper - space.lower).max()
        jumps = motions(steps, images % space.block_size, space.block_size)
        jumps[:, : space.block_size] = 0.0
        return self._gram(jumps, space.halo.ghost_rows(self._part)[images])

    def _motions(self, dofs: np.ndarray) -> np.ndarray:
        space = self._space
        x = (space.x[dofs] - (space.lower + space.upper) / 2) / (space.upper - space.lower).max()
        return motions(x, dofs % space.block_size, space.block_size)

    def _gram(self, values: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Parts × motions × motions, given the part of each row of ``values``."""
        gram = np.zeros((self._count, *[values.shape[1]] * 2))
        for i, j in combinations_with_replacement(range(values.shape[1]), 2):
            products = (values[:, i].conj() * values[:, j]).real
            gram[:, i, j] = gram[:, j, i] = np.bincount(parts, products, self._count)
        gram = allreduce(self._comm, gram)
        if not np.isfinite(gram).all():
            raise InputError("a coefficient of a is NaN or infinite: every value must be finite")
        return gram

    def _refuse_parts(self, loose: np.ndarray) -> None:
        points = self._space.x[np.flatnonzero(loose[self._part])[:1]].tolist()
        point = min(point for some in self._comm.allgather(points) for point in some)
        raise InputError(
            f"no condition holds {loose.sum()} of the {self._count} disconnected parts of the mesh "
            f"in every direction, such as the one at {describe(point)}: support each, or leave it "
            "out of the mesh"
        )

    def balance(self, loads: np.ndarray, terms: np.ndarray, refuse: bool) -> None:
        """As `Constants.balance`."""
        if not np.isfinite(allreduce(self._comm, loads.sum(axis=0))).all():
            raise InputError("the load is NaN or infinite: every coefficient of L must be finite")
        if self.floating:
            net = allreduce(self._comm, self.modes.T @ loads)
            # Field by field, or a large load on one would hide a small one on another.
            largest = [np.abs(m).max(0, initial=0.0) for m in self._fields.each(self.modes)]
            gross = allreduce(self._comm, self._fields.totals(np.abs(terms)))
            gross = allreduce(self._comm, largest, MPI.MAX).T @ gross
            share = (np.abs(net) / np.where(gross > 0, gross, 1.0)).max() if refuse else 0.0
            if share > 1e-6 and self._fields.displacement is None:
                raise InputError(
                    "the load is unbalanced: no condition or reaction holds some component, and "
                    f"its net source is {share:.2g} of its load; balance it, or add a condition"
                )
            if share > 1e-6:
                raise InputError(
                    f"the load is unbalanced: the body is free in {len(net)} rigid-body motion(s), "
                    f"and the net force or moment is {share:.2g} of the load; balance it, or add a "
                    "support"
                )
            loads -= self.weights @ net

    def normalise(self, solutions: np.ndarray) -> None:
        """Make the solutions (dofs × columns) orthogonal to the free motions."""
        if self.floating:
            solutions -= self.modes @ allreduce(self._comm, self.weights.T @ solutions)

    def offsets(self, loads: np.ndarray, *_: object) -> np.ndarray:
        """No constant is taken off: refinement on the fine mesh wins those digits back."""
        return np.broadcast_to(0.0, loads.shape)

    drift = offsets


def free_motions(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By part: a mask of the eigenvectors that nothing holds, and all of them, as columns."""
    diagonal = np.einsum("pii->pi", gram)
    scale = np.where(diagonal > 1e-28, diagonal, 1.0)[:, :, None] ** -0.5
    values, vectors = np.linalg.eigh(scale * gram * scale.transpose(0, 2, 1))
    return values < _FREE, scale * vectors


def pins(space: FineSpace, modes: np.ndarray) -> np.ndarray:
    """A mask of owned dofs that hold these free motions, with no more in any part than it needs.

    They lie where the motions are largest and least alike. Position settles ties. Collective.
    """
    (count, part), dofs, left = space.parts, np.arange(len(modes)), modes.copy()
    x = (space.x[dofs] - space.lower) / (space.upper - space.lower)
    bias = 1 - 0.01 * (
        x @ np.sqrt([2.0, 3.0, 5.0])[: space.dim] + np.pi * (dofs % space.block_size)
    )
    pinned, least = np.zeros(len(dofs), bool), 1e-20 * np.einsum("ij,ij->i", left, left)
    for _ in range(left.shape[1]):
        sizes = np.einsum("ij,ij->i", left, left) * bias
        largest = firsts(space.comm, part, count, -sizes) & (sizes > least)
        chosen = largest & firsts(
            space.comm, part, count, space.halo.start + dofs + ~largest * 1e15
        )
        rows, pinned = np.zeros((count, left.shape[1])), pinned | chosen
        rows[part[chosen]] = left[chosen] / np.linalg.norm(left[chosen], axis=1, keepdims=True)
        rows = allreduce(space.comm, rows)[part]
        left -= np.einsum("ij,ij->i", left, rows)[:, None] * rows
    return pinned
