"""A neighbourhood's problems on its inner skeleton, the "cross", from its boxes' S_K."""

from typing import NamedTuple

import numpy as np

from edgems.kernels import blocks
from edgems.kernels.dissection import Plans
from edgems.kernels.frontal import NotPositive
from edgems.kernels.orthonormal import orthonormaliser
from edgems.linalg.factor import Schur, singular_near
from edgems.multiscale.decomposition import Decomposition, Omega
from edgems.multiscale.local.facets import SkeletonFacets, boundary_mass
from edgems.multiscale.local.neighbourhood import Neighbourhood
from edgems.operator import Operator
from edgems.runtime.memory import Pool, Room

# A cross that swells a trace by more than the inverse of this is at resonance. Its pivots are then
# kept above this share of their rows, or the one mode would drown all the others in rounding.
_DETUNED = 1e-5
_NONE = np.empty((0, 0, 0))


class Shared(NamedTuple):
    """What all of a rank's crosses read. The formulation keeps it up to date."""

    schur: dict[int, Schur]  # by box
    facets: dict[int, SkeletonFacets]  # by box, if the basis needs them
    vertex: np.ndarray | None  # of each row, if the partition is sharp; else χ is the hat
    sizes: np.ndarray | None  # Σⱼ |Aᵢⱼ| on the rows, if A is not definite
    pool: Pool
    single: bool  # whether the factors may be stored in single precision


class Cross(Neighbourhood):
    """The boxes are the elements of one more dissection, whose order the dofs of ω are put in."""

    def __init__(
        self, operator: Operator, layout: Decomposition, omega: Omega, plans: Plans, shared: Shared
    ) -> None:
        dofmap = blocks.inner_places(omega.places, omega.ends, omega.inner)
        kept = np.zeros(omega.inner, dtype=bool)
        self.plan = plans.get(dofmap, kept, lambda: layout.numbering.box_index(omega.boxes))
        omega.reorder(self.plan.order)
        if shared.vertex is not None:
            omega.hat[:] = shared.vertex[omega.dofs[: omega.inner]] == omega.vertex
        super().__init__(operator, layout, omega, omega.hat)
        self._shared, self._method = shared, operator.kind.factorisation
        self._schur = [shared.schur[box] for box in omega.boxes]
        self._places = blocks.Layout(omega.places, omega.ends, omega.inner)
        self.room, self._blocks = Room(shared.pool), _NONE
        self._factor = self._method.factor(self.plan, self.room, shared.single)

    def factorise(self) -> None:
        """For the S_K as they are now. `release` must follow, once the functions are built."""
        values, none = [S.values for S in self._schur], np.empty((len(self.boundary), 0))
        _, matrix = self._method.read(values, self._places, none, self.plan.slots.shape[1])
        if self._shared.sizes is not None:
            matrix = matrix._replace(sizes=self._shared.sizes.take(self.inner_dofs))
        try:
            self._factor.factorise(matrix)
        except NotPositive:
            raise singular_near(self._decomposition.x[self.dofs[0]]) from None
        if self._factor.least_pivot < _DETUNED and self._resonates():
            self._factor.factorise(matrix, floor=_DETUNED)  # it only preconditions
        self._blocks = matrix.matrices

    def _resonates(self) -> bool:
        """A small pivot may also be that of an island of high κ, which swells no trace."""
        trace = np.cos(self.boundary @ (1e3 * np.sqrt([2.0, 3.0, 5.0]))[: self.boundary.shape[1]])
        return not np.abs(self.solve(self.couple(trace[:, None]))).max() < 0.1 / _DETUNED

    def release(self) -> None:
        super().release()
        self._blocks = _NONE
        self._factor.keep()

    def couple(self, traces: np.ndarray) -> np.ndarray:
        assert len(traces) == len(self.boundary)
        return self._method.read([S.values for S in self._schur], self._places, traces, 0)[0]

    def solve(self, loads: np.ndarray) -> np.ndarray:
        return self._factor.solve(loads)

    def normalised(self, support: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """A form that is not definite has no energy, so the sizes of its rows scale them."""
        if (sizes := self._shared.sizes) is not None:
            return functions / np.sqrt(sizes[self.inner_dofs[support]] @ np.abs(functions) ** 2)
        assert len(self._blocks) == len(self._schur)
        gram = blocks.gram(self._blocks, *self._places, support, functions)
        return functions @ orthonormaliser(gram)

    def _steklov(self, count: int, weighted: bool) -> tuple[np.ndarray, np.ndarray]:
        linear, free = self._decomposition.overlay.space.degree == 1, self.free_boundary
        mass = boundary_mass(self.omega, self._shared.facets, weighted, linear)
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
        stiffness = matrix[np.ix_(outer, outer)] - response
        values, traces[free] = self._method.lowest_modes(stiffness, mass, count)
        return values, traces
