"""A neighbourhood's problem on its inner skeleton, the "cross", from its boxes' S_K."""

import numpy as np
import scipy.linalg

from edgems.bases.protocol import Basis
from edgems.coarse.cover import Cover
from edgems.coarse.neighbourhood import DEPENDENT, Neighbourhood
from edgems.coarse.sites import Site
from edgems.linalg import packed, rows
from edgems.linalg.dissection import Plans
from edgems.linalg.frontal import Factor
from edgems.linalg.orthonormal import independent_columns, orthonormaliser
from edgems.linalg.single import SingleFactor
from edgems.skeleton import blocks


class Cross(Neighbourhood):
    """The boxes are the elements of one more dissection, which exploits the cross's blocks."""

    def __init__(self, cover: Cover, site: Site, plans: Plans) -> None:
        super().__init__(cover, site)
        dofmap = blocks.inner_places(self._places, self._ends, self.inner)
        kept = np.zeros(self.inner, dtype=bool)
        self.plan = plans.get(dofmap, kept, lambda: cover.numbering.box_index(self.boxes))
        self.reorder(self.plan.order)

    def allocate(self, schur: dict[int, np.ndarray], storage: np.ndarray, single: bool) -> None:
        """Take the boxes' S_K, which stay where they are, and room for the factor."""
        self._schur = [schur[box] for box in self.boxes]
        addresses = np.array([S.__array_interface__["data"][0] for S in self._schur])
        self._layout = addresses, self._places, self._ends, self.inner
        self._kept = SingleFactor(self.plan, storage) if single else None
        self._factor: Factor | SingleFactor = self._kept or Factor(self.plan, storage)

    def factorise(self) -> None:
        """Left to the first call of `couple` or `solve`, so that the S_K are read once."""
        self._stale = True

    def release(self) -> None:
        self._refresh()
        del self._matrices
        if self._kept and isinstance(self._factor, Factor):
            self._kept.keep(self._factor)
            self._factor = self._kept

    def _refresh(self) -> None:
        if self._stale:
            self.couple(np.empty((len(self.boundary), 0)))

    def solve(self, loads: np.ndarray) -> np.ndarray:
        self._refresh()
        return self._factor.solve(loads)

    def couple(self, traces: np.ndarray) -> np.ndarray:
        traces, k = np.ascontiguousarray(traces, dtype=float), self.plan.slots.shape[1]
        products, matrices, sums = blocks.read(*self._layout, traces, k * self._stale)
        if self._stale:
            factor = self._factor if isinstance(self._factor, Factor) else Factor(self.plan)
            factor.factorise(matrices, sums=sums)
            self._factor, self._matrices, self._stale = factor, matrices, False
        return products

    def times(self, functions: np.ndarray) -> np.ndarray:
        values, result = np.zeros((2, len(self.dofs), functions.shape[1]))
        values[: self.inner] = functions
        for S, places in zip(self._schur, self.places if functions.size else (), strict=False):
            packed.apply(S, places, values, result)
        return result

    def build_sharp(self, basis: Basis) -> None:
        """As `build`, where χ is 0 or 1. `functions` then holds only the rows where it is 1."""
        self.factorise()
        own = np.flatnonzero(self.chi)
        values = np.ascontiguousarray(basis._functions(self), dtype=float)
        functions = independent_columns(rows.take(values, own), DEPENDENT)
        self._refresh()
        gram = blocks.gram(self._matrices, *self._layout[1:], own, functions)
        self.functions = functions @ orthonormaliser(gram)
        self.release()

    def steklov(self, count: int, weighted: bool) -> tuple[np.ndarray, np.ndarray]:
        mass = self.mass(weighted).toarray()
        free = self.free_boundary
        count = min(count, int(np.count_nonzero(mass.diagonal()[free])))
        traces = np.zeros((len(free), count))
        if count == 0:
            return np.empty(0), traces
        matrix = np.zeros((len(self.dofs),) * 2)
        for S, places in zip(self._schur, self.places, strict=True):
            matrix[np.ix_(places, places)] += packed.unpack(S, len(places))
        outer = self.inner + np.flatnonzero(free)
        coupling, mass = matrix[: self.inner].take(outer, axis=1), mass[np.ix_(free, free)]
        stiffness = matrix[np.ix_(outer, outer)] - coupling.T @ self.solve(coupling.copy())
        # Inverted about −σ, so that the lowest modes come out best and the mass may be singular.
        scale = stiffness.diagonal()[mass.diagonal() > 0] / mass.diagonal()[mass.diagonal() > 0]
        shift = max(np.median(scale) / len(outer), 1e-10 * scale.max()) or 1.0
        wanted = len(outer) - count, len(outer) - 1
        inverse, modes = scipy.linalg.eigh(mass, stiffness + shift * mass, subset_by_index=wanted)
        inverse = np.maximum(inverse, 1e-16 * inverse[-1])
        traces[free] = (modes / np.sqrt(inverse))[:, ::-1]
        return 1 / inverse[::-1] - shift, traces
