"""A neighbourhood's problems on its inner skeleton, the "cross", from its boxes' S_K."""

from typing import Any

import numpy as np
import scipy.linalg

from edgems.decomposition import Decomposition, Omega
from edgems.kernels import blocks
from edgems.kernels.dissection import Plans
from edgems.local.facets import Facets, boundary_mass
from edgems.local.neighbourhood import Neighbourhood
from edgems.operator import Operator


class CondensedNeighbourhood(Neighbourhood):
    """The boxes are the elements of one more dissection, which exploits the cross's blocks.

    The dofs of ``omega`` are put in its order. With ``sharp``, the vertex of each row of the
    decomposition, χ is 0 or 1; without, it is the hat.
    """

    def __init__(
        self,
        operator: Operator,
        decomposition: Decomposition,
        omega: Omega,
        plans: Plans,
        sharp: np.ndarray | None,
    ) -> None:
        dofmap = blocks.inner_places(omega.places, omega.ends, omega.inner)
        kept = np.zeros(omega.inner, dtype=bool)
        self.plan = plans.get(dofmap, kept, lambda: decomposition.numbering.box_index(omega.boxes))
        omega.reorder(self.plan.order)
        if sharp is not None:
            omega.hat[:] = sharp[omega.dofs[: omega.inner]] == omega.vertex
        super().__init__(operator, decomposition, omega, omega.hat)
        self._layout = omega.places, omega.ends, omega.inner

    def attach(
        self, schur: dict[int, Any], facets: dict[int, Facets], room: np.ndarray, single: bool
    ) -> None:
        """Take the boxes' S_K and facets, which stay where they are, and room for the factor."""
        self._schur, self._facets = [schur[box] for box in self.omega.boxes], facets
        self._addresses = np.array([S.values.__array_interface__["data"][0] for S in self._schur])
        self._room, self._single, self._stale = room, single, True

    def renew(self) -> None:
        """The S_K have changed. The next call factorises, so that they are read just once."""
        self._stale = True
        self._pairs.clear()

    def _refresh(self) -> None:
        if self._stale:
            self.couple(np.empty((len(self.boundary), 0)))

    def couple(self, traces: np.ndarray) -> np.ndarray:
        traces, k = np.ascontiguousarray(traces), self.plan.slots.shape[1] * self._stale
        assert len(traces) == len(self.boundary)
        products, matrices, sums = blocks.read(self._addresses, *self._layout, traces, k)
        if self._stale:
            kind = self._factorisation
            self._factor: Any = kind.Factor(self.plan, None if self._single else self._room)
            try:
                self._factor.factorise(matrices, sums=sums)
            except kind.Breakdown:
                raise kind.singular(self._decomposition.x[self.dofs[0]]) from None
            self._matrices, self._stale = matrices, False
        return products

    def solve(self, loads: np.ndarray) -> np.ndarray:
        self._refresh()
        return self._factor.solve(loads)

    def times(self, functions: np.ndarray) -> np.ndarray:
        values, result = np.zeros((2, len(self.dofs), functions.shape[1]), functions.dtype)
        values[: self.inner] = functions
        for S, dofs in zip(self._schur, self.omega.places_by_box, strict=True):
            S.apply(dofs, values, result)
        return result

    def gram(self, support: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """fᵀ S f, for functions given on the inner dofs ``support``."""
        self._refresh()
        return blocks.gram(self._matrices, *self._layout, support, functions)

    def release(self) -> None:
        super().release()
        self._refresh()
        del self._matrices
        if self._single:
            self._factor = self._factorisation.SingleFactor(self._factor, self._room)

    def _steklov(self, count: int, weighted: bool) -> tuple[np.ndarray, np.ndarray]:
        linear = self._decomposition.overlay.space.degree == 1
        mass, free = boundary_mass(self.omega, self._facets, weighted, linear), self.free_boundary
        count = min(count, int(np.count_nonzero(mass.diagonal()[free])))
        traces = np.zeros((len(free), count))
        if count == 0:
            return np.empty(0), traces
        matrix = np.zeros((len(self.dofs),) * 2, self.dtype)
        for S, dofs in zip(self._schur, self.omega.places_by_box, strict=True):
            matrix[np.ix_(dofs, dofs)] += S.dense()
        outer = self.inner + np.flatnonzero(free)
        coupling, mass = matrix[: self.inner].take(outer, axis=1), mass[np.ix_(free, free)]
        response = matrix[outer, : self.inner] @ self.solve(coupling)
        values, traces[free] = self._lowest(matrix[np.ix_(outer, outer)] - response, mass, count)
        return values, traces

    @staticmethod
    def _lowest(stiffness: np.ndarray, mass: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        # Inverted about −σ, so that the lowest modes come out best and the mass may be singular.
        scale = stiffness.diagonal()[mass.diagonal() > 0] / mass.diagonal()[mass.diagonal() > 0]
        shift = max(np.median(scale) / len(mass), 1e-10 * scale.max()) or 1.0
        wanted = len(mass) - count, len(mass) - 1
        inverse, modes = scipy.linalg.eigh(mass, stiffness + shift * mass, subset_by_index=wanted)
        inverse = np.maximum(inverse, 1e-16 * inverse[-1])
        return 1 / inverse[::-1] - shift, (modes / np.sqrt(inverse))[:, ::-1]
