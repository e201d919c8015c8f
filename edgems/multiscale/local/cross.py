"""A neighbourhood's problems on its inner skeleton, the "cross", from its boxes' S_K."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from edgems.kernels import blocks
from edgems.kernels.dissection import Plans
from edgems.kernels.frontal import NotPositive
from edgems.kernels.fronts import Summands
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
    masses: dict[int, np.ndarray]  # the same, as `exact_masses` gives them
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
        matrix = self._read()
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
        return functions @ orthonormaliser(self.gram(support, functions))

    def gram(self, support: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """fᵀS f, for a symmetric S and functions that are given on some inner dofs."""
        if not len(self._blocks):  # they were released
            self._blocks = self._read().matrices
        return blocks.gram(self._blocks, *self._places, support, np.ascontiguousarray(functions))

    def _read(self) -> Summands:
        values, none = [S.values for S in self._schur], np.empty((len(self.boundary), 0))
        return self._method.read(values, self._places, none, self.plan.slots.shape[1])[1]

    def times(self, functions: np.ndarray, matrices: Iterable[Schur] = ()) -> np.ndarray:
        """S, or the sum of other ``matrices`` of its boxes, times functions on all the dofs."""
        result = np.zeros_like(functions)
        for S, dofs in zip(matrices or self._schur, self.omega.places_by_box, strict=True):
            S.apply(dofs, functions, result, bool(matrices))
        return result

    def harmonic(self, traces: np.ndarray) -> np.ndarray:
        """As `extend`, but on all the dofs."""
        traces = self.split(traces, self.dofs[self.inner :]) * self.free_boundary[:, None]
        return np.vstack([self._extend(traces), traces])

    def sides(self) -> list[tuple[int, ...]]:
        """For each of its boxes, the signs of the way to it from the vertex."""
        numbering = self._decomposition.numbering
        around = numbering.boxes_around(np.array([self.vertex]))[0].tolist()
        return [tuple(2 * numbering.corners[around.index(box)] - 1) for box in self.omega.boxes]

    def _summed(self, by_box: Iterable[np.ndarray]) -> np.ndarray:
        matrix = np.zeros((len(self.dofs),) * 2, self.dtype)
        for block, dofs in zip(by_box, self.omega.places_by_box, strict=True):
            matrix[np.ix_(dofs, dofs)] += block
        return matrix

    def _stiffness(self) -> np.ndarray:
        return self._summed(S.dense() for S in self._schur)

    def _mass(self, weighted: bool) -> np.ndarray | None:
        masses = self._shared.masses
        return (
            self._summed(masses[box][int(weighted)] for box in self.omega.boxes) if masses else None
        )

    def _steklov(self, count: int, weighted: bool) -> tuple[np.ndarray, np.ndarray]:
        linear, free = self._decomposition.overlay.space.degree == 1, self.free_boundary
        mass = boundary_mass(self.omega, self._shared.facets, weighted, linear)
        count = min(count, int(np.count_nonzero(mass.diagonal()[free])))
        traces = np.zeros((len(free), count))
        if count == 0:
            return np.empty(0), traces
        matrix, outer = self._stiffness(), self.inner + np.flatnonzero(free)
        coupling, mass = matrix[: self.inner].take(outer, axis=1), mass[np.ix_(free, free)]
        response = matrix[outer, : self.inner] @ self.solve(coupling)
        stiffness = matrix[np.ix_(outer, outer)] - response
        values, traces[free] = self._method.lowest_modes(stiffness, mass, count)
        return values, traces
