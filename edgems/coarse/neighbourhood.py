"""A neighbourhood ω: its dofs, its hat, and the functions that it adds to the coarse space."""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from edgems.bases.protocol import Basis
from edgems.coarse.cover import Cover
from edgems.coarse.facets import Facets, boundary_mass
from edgems.coarse.sites import Site, arrange
from edgems.linalg import rows
from edgems.linalg.native import at, kernel
from edgems.linalg.orthonormal import independent_columns, orthonormaliser

# Dependence is judged on nodal values, not in energy: at contrast 1e8 the combinations that
# matter have 1e-8 of the energy of the functions that they are made from.
DEPENDENT = 1e-10
# Past this, combining A × the functions leaves more rounding than the coarse matrix's shift
# covers, and A is applied again.
_MOST_CANCELLATION = 300.0


class Neighbourhood(ABC):
    """The part of `bases.protocol.LocalProblem` that both formulations share.

    The first `inner` of its `dofs` are free and have all their cells in ω. The others carry the
    traces. A Neumann or Robin boundary is natural in every local problem, so it carries none.
    """

    load_functions = 0
    weights_mass = True

    def __init__(self, cover: Cover, site: Site) -> None:
        self.vertex, self.boxes, self._position = site.vertex, site.boxes, site.position
        arranged = arrange(cover, site)
        self.dofs, self._places, self.inner, self.chi, self.boundary, self.anchored = arranged
        self._cover = cover
        self.inner_dofs = self.dofs[: self.inner]
        self.fixed = cover.fixed.take(self.dofs[self.inner :])
        self.meets_dirichlet = bool(self.fixed.any())
        self._ends = np.cumsum([0, *(len(cover.box_dofs[box]) for box in site.boxes)])
        self.eigenvalue: float | None = None
        self.functions = np.empty((self.inner, 0))
        self.facets: dict[int, Facets] = {}

    @property
    def places(self) -> list[np.ndarray]:
        """For each box, its dofs' places in `dofs`."""
        return [self._places[start:end] for start, end in pairwise(self._ends)]

    def reorder(self, order: np.ndarray) -> None:
        """Renumber the inner dofs."""
        _reorder(order, self.dofs, self.chi, self._places)

    @abstractmethod
    def factorise(self) -> None:
        """Prepare `solve`, `couple` and `times` for the current operator."""

    @abstractmethod
    def solve(self, loads: np.ndarray) -> np.ndarray:
        """A_ii⁻¹ loads, with i the inner dofs. May overwrite the loads."""

    @abstractmethod
    def couple(self, traces: np.ndarray) -> np.ndarray:
        """A_ib traces, with b the boundary dofs."""

    @abstractmethod
    def times(self, functions: np.ndarray) -> np.ndarray:
        """A applied to functions that vanish on the boundary, on all the dofs."""

    @abstractmethod
    def release(self) -> None:
        """Free what only building the functions needs."""

    @abstractmethod
    def steklov(self, count: int, weighted: bool) -> tuple[np.ndarray, np.ndarray]:
        """See `bases.protocol.LocalProblem`."""

    def loads(self) -> np.ndarray:
        return np.empty((self.inner, 0))

    @property
    def free_boundary(self) -> np.ndarray:
        """Where traces may be nonzero. Unless ω is anchored, χ sees to the Dirichlet dofs."""
        return ~(self.fixed & self.anchored)

    def extend(self, traces: np.ndarray) -> np.ndarray:
        if self.anchored:
            traces = traces * self.free_boundary[:, None]
        return self.solve(self.couple(-traces))

    def add_solution(self, loads: np.ndarray, out: np.ndarray, times_chi: bool) -> np.ndarray:
        """out += (χ) A_ii⁻¹ loads, both on the cover. Returns the local solutions' energies."""
        solutions = self.solve(rows.take(loads, self.inner_dofs))
        return _deposit(solutions, self.chi, times_chi, self.inner_dofs, loads, out)

    def mass(self, weighted: bool) -> csr_array:
        """The mass matrix on the boundary dofs."""
        facets = [self.facets[box] for box in self.boxes]
        return boundary_mass(facets, self.places, self.inner, len(self.dofs), weighted)

    def build(self, basis: Basis) -> np.ndarray:
        """Set `functions` to an a-orthonormal basis of χ × the local space; return A functions."""
        self.factorise()
        functions = independent_columns(basis._functions(self) * self.chi[:, None], DEPENDENT)
        products = self.times(functions)
        gram = functions.T @ products[: self.inner]
        transform = orthonormaliser(gram)
        self.functions = functions @ transform
        cancellation = (np.sqrt(np.abs(gram.diagonal())) @ np.abs(transform)).max(initial=0.0)
        accurate = cancellation < _MOST_CANCELLATION
        products = products @ transform if accurate else self.times(self.functions)
        self.release()
        return products

    def lift(self, values: np.ndarray) -> np.ndarray:
        """The κ-harmonic function with the Dirichlet ``values`` (given on the cover).

        The rest of ∂ω takes the nearest of them. Zero there would leave a jump, which no smooth
        trace or mode can take back.
        """
        held = rows.take(values, self.dofs[self.inner :][self.fixed])
        if (held == held[0]).all():
            return self.solve(self.couple(np.tile(-held[0], (len(self.fixed), 1))))
        return self.solve(self.couple(-rows.take(values, self._nearest_fixed)))

    @cached_property
    def _nearest_fixed(self) -> np.ndarray:
        boundary = self.dofs[self.inner :]
        # The lopsided scaling settles ties the same way on every rank.
        points = self._cover.t[boundary] * np.array([1.0, 1.0137, 1.0291])[: len(self._position)]
        return boundary[_nearest(points, self.fixed)]


@kernel
def _nearest(points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For each point, the nearest chosen one. Importing SciPy's KDTree takes longer than this."""
    result, candidates = np.empty(len(points), np.int32), np.flatnonzero(chosen)
    for i in range(len(points)):
        result[i], least = i, np.inf
        for j in candidates[: 0 if chosen[i] else len(candidates)]:
            distance = 0.0
            for axis in range(points.shape[1]):
                distance += (points[i, axis] - points[j, axis]) ** 2
            if distance < least:
                result[i], least = j, distance
    return result


@kernel
def _reorder(order: np.ndarray, dofs: np.ndarray, chi: np.ndarray, places: np.ndarray) -> None:
    old_dofs, old_chi, moved = dofs.copy(), chi.copy(), np.empty(len(order), np.int32)
    for i in range(len(order)):
        dofs[i], chi[i], moved[order[i]] = old_dofs[order[i]], old_chi[order[i]], i
    for i in range(len(places)):
        if places[i] < len(order):
            places[i] = moved[places[i]]


@kernel
def _deposit(
    solutions: np.ndarray,
    chi: np.ndarray,
    times_chi: bool,
    dofs: np.ndarray,
    loads: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    m = loads.shape[1]
    result = np.zeros(m)
    energies = at(result, 0)
    for i in range(len(dofs)):
        solution, load, row = at(solutions, i * m), at(loads, dofs[i] * m), at(out, dofs[i] * m)
        weight = chi[i] if times_chi else 1.0
        for c in range(m):
            energies[c] += solution[c] * load[c]
            row[c] += weight * solution[c]
    return result
