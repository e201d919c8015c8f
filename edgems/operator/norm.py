"""The norms that errors are measured in. Every method is collective, and takes columns."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.operator.elements import Elements
from edgems.operator.fine_space import FineSpace
from edgems.operator.kind import check_positive
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import allreduce

_GRAIN = 1e-11  # of u, from dof to dof: a constant solution is taken to vary by as much


class Sizes(NamedTuple):
    """Squared norms, by column."""

    error: np.ndarray
    scale: np.ndarray  # what the error is relative to
    variation: np.ndarray  # of the solution, without any constant or rigid motion


class Norm:
    """‖u‖² = m(u, u), for the symmetric, positive form m of these ``elements``."""

    name: str

    def __init__(self, elements: Elements, halo: Halo) -> None:
        self.elements, self._halo = elements, halo

    def _chunks(self, values: np.ndarray, diffusion: bool) -> Iterator[np.ndarray]:
        return self.elements.energy_chunks(values, diffusion)

    def squared(self, values: np.ndarray, diffusion: bool = False) -> np.ndarray:
        """For local values, as `Elements.energies` takes them."""
        sums = (np.einsum("cj->j", chunk) for chunk in self._chunks(values, diffusion))
        return allreduce(self._halo.comm, sum(sums, np.zeros(values.shape[-1])))

    def by_cell(self, u: np.ndarray) -> np.ndarray:
        """The parts of ‖u‖², for one vector of owned values."""
        chunks = self._chunks(self._halo.gather(u[:, None]), False)
        return np.concatenate([np.empty((0, 1)), *chunks])[:, 0]

    def compare(self, error: np.ndarray, u: np.ndarray) -> Sizes:
        """For some errors and their solutions u. Both have owned values."""
        squares, whole = np.abs(self.squared(self._halo.gather(_beside(error, u)))).reshape(2, -1)
        return Sizes(squares, whole, whole)


class GivenNorm(Norm):
    """The user's. It may be zero on some cells, or on constants."""

    name = "the given norm"

    def __init__(self, elements: Elements, halo: Halo) -> None:
        super().__init__(elements, halo)
        self._checked: FineSpace | None = None

    def follow(self, space: FineSpace, units: np.ndarray) -> None:
        """Read the current values, for components in these ``units``, or refuse them."""
        stale, self._checked = np.full(self.elements.count, self._checked is not space), None
        stale |= self.elements.rescale(units, units)
        self.elements.refresh(stale)
        cure = "use a form such as inner(grad(u), grad(v)) * dx + inner(u, v) * dx"
        chunks = self.elements.chunks(cells=np.flatnonzero(stale))
        space.inspect(chunks, partial(check_positive, "norm", cure))
        if self._halo.comm.allreduce(stale.any()):
            live = any(matrices.any() for _, matrices in self.elements.chunks())
            if not self._halo.comm.allreduce(live):
                raise InputError("norm is zero everywhere: fill in its coefficients")
        self._checked = space


class EnergyNorm(Norm):
    """That of a itself."""

    name = "energy"

    def scale(self, w: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """What squared errors are relative to, for solutions w + offset of that energy."""
        return _capped(energy, self.squared(self._halo.gather(w), diffusion=True))

    def compare(self, error: np.ndarray, u: np.ndarray) -> Sizes:
        sizes = super().compare(error, u)
        if self.elements.sums is None:
            return sizes
        diffusion = self.squared(self._halo.gather(u), diffusion=True)
        return Sizes(sizes.error, _capped(sizes.scale, diffusion), diffusion)


class MagnitudeNorm(Norm):
    """For an a that is no norm: the magnitudes of its diffusion, cell by cell, and of a(1, v) u².

    That is ε‖∇u‖² for convection, and ‖∇u‖² + ‖ku‖² for Helmholtz with the mass lumped.
    """

    name = "the default norm"

    def __init__(self, elements: Elements, space: FineSpace, sums: np.ndarray | None) -> None:
        super().__init__(elements, halo := space.halo)
        chunks = elements.chunks(diffusion=True, cells=space.sample)
        diagonals = np.concatenate([[], *(np.abs(matrices[:, 0, 0]) for _, matrices in chunks)])
        diagonals = np.concatenate(halo.comm.allgather(diagonals))
        self._grain = _GRAIN**2 * np.median(diagonals) if len(diagonals) else 0.0
        self._weights = np.zeros(halo.owned) if sums is None else np.abs(sums)

    def _chunks(self, values: np.ndarray, diffusion: bool) -> Iterator[np.ndarray]:
        return map(np.abs, self.elements.energy_chunks(values, diffusion=True))

    def by_cell(self, u: np.ndarray) -> np.ndarray:
        dofmap, halo = self.elements.dofmap, self._halo
        cells = halo.reduce(np.bincount(dofmap.ravel(), minlength=halo.size))
        shares = halo.gather(self._weights * np.abs(u) ** 2 / cells)
        return super().by_cell(u) + shares[dofmap].sum(axis=1)

    def compare(self, error: np.ndarray, u: np.ndarray) -> Sizes:
        both = _beside(error, u)
        diffusion = self.squared(self._halo.gather(both)).reshape(2, -1)
        parts = both.view(float)
        shape, comm = (*diffusion.shape, -1), self._halo.comm
        lumped = np.einsum("i,ij,ij->j", self._weights, parts, parts).reshape(shape).sum(axis=2)
        nodal = np.einsum("ij,ij->j", parts, parts).reshape(shape).sum(axis=2)
        lumped, nodal = allreduce(comm, [lumped, nodal])
        whole, least = diffusion + lumped, self._grain * nodal[1]
        scale = np.maximum(_capped(whole[1], diffusion[1] + least), least)
        # Convection alone has no such norm.
        return Sizes(*np.where(scale > 0, [whole[0], scale, diffusion[1]], nodal[[0, 1, 1]]))


def _beside(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    both = np.empty((len(a), 2, a.shape[1]), np.result_type(a, b))
    both[:, 0], both[:, 1] = a, b
    return both.reshape(len(a), 2 * a.shape[1])


def _capped(whole: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
    """A penalty, or a large ambient value, would else make any error look small."""
    return np.where(diffusion > 0, np.minimum(whole, 4 * diffusion), whole)
