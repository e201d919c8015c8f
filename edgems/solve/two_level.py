"""What the two formulations share: local solves on the neighbourhoods, and a coarse space."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.bases.basis import Basis
from edgems.decomposition import Decomposition
from edgems.local.neighbourhood import Neighbourhood
from edgems.operator import Operator
from edgems.runtime import memory
from edgems.runtime.parallel import allreduce
from edgems.runtime.progress import Clock
from edgems.solve.coarse_solver import CoarseSolver
from edgems.solve.coarse_space import CoarseSpace

if TYPE_CHECKING:
    from edgems.solve.task import Task


class Settings(NamedTuple):
    """The user's choices."""

    formulation: str
    basis: Basis
    prefix: str
    petsc_options: dict[str, Any]
    iterates: bool  # whether every solve goes on to a tolerance
    spare: np.ndarray | None = None  # the owned dofs that conditions will move among, if known


class Shot(NamedTuple):
    """Multiscale solutions, on the rows of the decomposition."""

    u: np.ndarray
    jumps: np.ndarray | None = None  # the last, if nonconforming, less u; at each cell's vertices


type OneShot = Callable[["Task"], Shot]


class TwoLevel(ABC):
    """A formulation; `algorithm` tells its whole story. Every method is collective.

    Fine vectors are owned dofs × columns in Fortran order; those on the rows are in C order.

    Attributes:
        gaps: For this rank's vertices, the first Steklov eigenvalue left out.
    """

    local_problem: type[Neighbourhood]
    sharp = False  # whether each row belongs to one vertex, so that χ is 0 or 1
    coarse_space: CoarseSpace[Any]

    def __init__(
        self, operator: Operator, decomposition: Decomposition, settings: Settings, clock: Clock
    ) -> None:
        self.operator, self.decomposition, self.comm = operator, decomposition, operator.comm
        self.basis, self.settings, self.clock = settings.basis, settings, clock
        self.neighbourhoods: dict[int, Any] = {}
        self.gaps: dict[int, float] = {}
        self._fixed = np.flatnonzero(decomposition.fixed[: decomposition.halo.owned])
        self._size = self.basis._size(operator.space.dim, self.local_problem.has_neumann)
        inner = max((omega.inner for omega in decomposition.omegas.values()), default=0)
        most = (self._size or 1) * operator.block_size
        self._width = max(1, min(most, self.comm.allreduce(inner, MPI.MAX)))

    @abstractmethod
    def algorithm(self, boxes: np.ndarray) -> OneShot:
        """Build what depends on this mask of boxes, and return the solve."""

    @abstractmethod
    def apply(self, x: np.ndarray) -> np.ndarray:
        """A x on the rows, the Dirichlet ones included."""

    def hold(self, fixed: np.ndarray) -> bool:
        """Take other fixed dofs, for the next `algorithm`. Returns whether that could be done."""
        return False

    def condense(self, loads: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        """Fine loads → those on the rows, a state for `expand`, and the energy left off them."""
        return np.ascontiguousarray(loads), None, np.zeros(loads.shape[1])

    def expand(self, u: np.ndarray, state: Any = None) -> np.ndarray:
        """The fine vectors with the values u on the rows."""
        return u

    def floating(self, residuals: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        """C r, the shifts of any `clusters`, and the squared error that they show."""
        return 0.0, 0.0

    def rounding(self, u: np.ndarray, fine: bool) -> np.ndarray | float:
        """The energy that the entries' rounding may give u, which is ``fine`` or on the rows."""
        return 0.0

    def contrast(self) -> float:
        """The stiffest cell's matrix over the softest's, or infinity if that is not at hand."""
        return np.inf

    def local_functions(self, local: Neighbourhood) -> np.ndarray:
        """The basis's functions vₖ on one ω, checked. Not collective."""
        functions = self.basis._checked(local)
        # Off a grid, `local.boundary` is not quite affine in x.
        spanned = self.basis._linear and self.decomposition.overlay.fine_lines is not None
        if local.block_size > 1 and not spanned:
            functions = np.hstack([functions, local.rigid_motions()])
        self.gaps[local.vertex] = float(self.basis._gap(local))
        return functions

    def smooth(
        self, residuals: np.ndarray, times_chi: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """B r = Σ (χᵢ) Aᵢ⁻¹ rᵢ, and rᵢᵀ Aᵢ⁻¹ rᵢ for this rank's neighbourhoods."""
        halo, vertices = self.decomposition.halo, self.decomposition.omegas
        view = halo.gather(residuals)
        result, shares = np.zeros_like(view), np.zeros((len(vertices), view.shape[1]))
        for i, vertex in enumerate(vertices if view.any() else ()):
            shares[i] = self.neighbourhoods[vertex].add_solution(view, result, times_chi)
        return halo.reduce(result), shares

    def lift(self, values: np.ndarray) -> np.ndarray:
        """Σ χᵢ bᵢ, where bᵢ solves the local problem with these columns of Dirichlet values."""
        halo = self.decomposition.halo
        data = halo.gather(values)
        u, held = np.zeros_like(data), data.any(axis=1)
        for local in self.neighbourhoods.values() if held.any() else ():
            if local.meets_dirichlet and held[local.dofs].any():
                u[local.inner_dofs] += local.chi[:, None] * local.lift(data)
        return halo.reduce(u) + values

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """`approximate` on a fine vector; the identity on Dirichlet rows."""
        scaling = self.operator.scaling
        columns = scaling.of_loads(residual[:, None].copy()).view(self.operator.dtype)
        loads, state, _ = self.condense(np.asfortranarray(columns))
        u = np.ascontiguousarray(self.expand(self.approximate(self.free(loads)), state))
        u = scaling.to_user(u).view(residual.dtype)[:, 0]
        return np.where(self.operator.dirichlet, residual, u)

    def approximate(self, loads: np.ndarray) -> np.ndarray:
        """(Q + (I − QA) B (I − AQ)) loads."""
        u = self.coarse_space.correct(loads)
        u += self.smooth(self.free(loads - self.apply(u)))[0]
        u += self.coarse_space.correct(self.free(loads - self.apply(u)))
        return u

    def best_length(self, u: np.ndarray, step: np.ndarray, loads: np.ndarray) -> complex:
        """The multiple of one step that brings u nearest to the solution."""
        product = self.apply(step)
        curvature = self.dot(step, product)[0]
        slope = (self.dot(step, loads) - self.dot(product, u))[0]
        return slope / curvature if 0 < curvature < np.inf else 0.0

    def free(self, x: np.ndarray) -> np.ndarray:
        """x with its Dirichlet rows zeroed, in place."""
        x[self._fixed] = 0.0
        return x

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """xᴴy, column by column, over all ranks."""
        return allreduce(self.comm, np.einsum("ij,ij->j", x.conj(), y))

    def _require_memory(self, numbers: float) -> None:
        """Refuse a problem that does not fit, if this rank's local problems hold ``numbers``."""
        omegas, comm = self.decomposition.omegas.values(), self.comm
        largest = max((len(omega.dofs) for omega in omegas), default=0)
        outer = max((len(omega.boundary) for omega in omegas), default=0)
        local = (
            numbers
            + 5 * largest * (self._size or 1) * self.operator.block_size
            + 4 * outer**2 * self.basis._spectral
        )
        coarse = CoarseSolver.numbers_needed(self.decomposition, self._width)
        numbers = local + coarse / comm.size + 6 * self.decomposition.boxes.halo.size
        self.bytes_needed = np.dtype(self.operator.dtype).itemsize * numbers
        grid = "fewer coarse cells" if coarse > comm.allreduce(local) else "more coarse cells"
        cure = f"use {grid}, a lower level or fewer modes, a coarser mesh, or more machines"
        memory.require(comm, self.bytes_needed, "this problem", cure)
