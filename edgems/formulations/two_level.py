"""What the paper and skeleton formulations share: local solves, and a coarse space."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache

from mpi4py import MPI

import numpy as np

from edgems.bases.basis import checked_functions, recipe_of
from edgems.decomposition import Decomposition
from edgems.formulations.clusters import Clusters
from edgems.formulations.coarse.petsc_solver import numbers_needed
from edgems.formulations.coarse.space import CoarseSpace
from edgems.formulations.formulation import Condensed, Rows, Settings, Shot, Task, Traits
from edgems.linalg.krylov import Correction
from edgems.local.neighbourhood import Neighbourhood
from edgems.operator import Operator
from edgems.operator.contrast import MILD, of_matrices
from edgems.runtime import memory
from edgems.runtime.parallel import allreduce
from edgems.runtime.progress import Clock


class TwoLevel[Local: Neighbourhood](ABC):
    """Most of a `Formulation`. A subclass's `algorithm` and `one_shot` tell its whole story.

    B r = Σ Aᵢ⁻¹ rᵢ is the sum of the local solves, and Q = Φ (ΦᴴAΦ)⁻¹ Φᴴ is the coarse solve.

    Attributes:
        sharp: Whether each row belongs to one vertex, so that χ is 0 or 1.
    """

    coarse_space: CoarseSpace[Local]  # made by the subclass's constructor

    def __init__(
        self,
        operator: Operator,
        decomposition: Decomposition,
        settings: Settings,
        clock: Clock,
        has_neumann: bool,
    ) -> None:
        self.operator, self.decomposition, self.comm = operator, decomposition, operator.comm
        self.settings, self.clock, self._has_neumann = settings, clock, has_neumann
        self.recipe = recipe_of(settings.basis, operator.space.dim, has_neumann)
        self.neighbourhoods: dict[int, Local] = {}
        fixed = np.flatnonzero(decomposition.fixed[: decomposition.halo.owned])
        self.rows = Rows(self.comm, decomposition.fine_dofs, fixed)
        self.sharp, self.bytes_needed = False, 0.0
        self._clusters: Clusters | None = None
        self._high_contrast = False  # whether the contrast is past `MILD`
        self._gaps: dict[int, float] = {}  # by vertex, the first Steklov eigenvalue left out
        inner = max((omega.inner for omega in decomposition.omegas.values()), default=0)
        self._foreseen = (self.recipe.size or 1) * operator.block_size  # functions of a vertex
        self._width = max(1, min(self._foreseen, self.comm.allreduce(inner, MPI.MAX)))

    @abstractmethod
    def algorithm(self, boxes: np.ndarray) -> None:
        """Build what depends on this mask of boxes."""

    @abstractmethod
    def apply(self, x: np.ndarray) -> np.ndarray: ...

    def update(self, changed: np.ndarray) -> Traits:
        layout = self.decomposition
        self.algorithm(boxes := layout.boxes.touched_by(changed))
        self._high_contrast = self.operator.kind.definite and of_matrices(self.operator) > MILD
        vertices = layout.vertices_touching(boxes)
        gap = self.comm.allreduce(min(self._gaps.values(), default=np.inf), op=MPI.MIN)
        return Traits(
            rows=self.rows,
            regions=layout.hats.nearest,
            kept=(~boxes[layout.boxes.owner >= 0], ~vertices[layout.vertex_owner >= 0]),
            coarse_dofs=int(self.coarse_space.counts.sum()),
            spectral_gap=gap if gap < np.inf else None,
            prefers_unsymmetric=self.sharp,
            blindness=self._blindness(),
            takes_any_load=not self._has_neumann,
        )

    def _blindness(self) -> float:
        """It is above 1 if the boxes are long and thin to the operator.

        An error that is constant across many thin boxes, and waves along them faster than the
        traces can, has little energy, and yet no local problem can take it out.
        """
        grid, operator = self.decomposition.overlay.grid, self.operator
        sides = np.array([np.diff(axis).mean() for axis in grid.lines]) / operator.reach
        traces = self.coarse_space.width / operator.block_size / 2 ** len(sides)
        pieces = max(1.0, traces) ** (1 / (len(sides) - 1))
        shortest = sides[np.array(grid.shape) > 1].min(initial=np.inf)
        return max(1.0, sides.max() / (4 * pieces * shortest))

    def local_functions(self, local: Local) -> np.ndarray:
        """The basis's functions vₖ on one ω, checked. Not collective."""
        functions = checked_functions(self.settings.basis, local)
        # Off a grid, `local.boundary` is not quite affine in x.
        spanned = self.recipe.linear and self.decomposition.overlay.fine_lines is not None
        if local.block_size > 1 and not spanned:
            functions = np.hstack([functions, local.rigid_motions()])
        if self.recipe.size is None and functions.shape[1] > self._foreseen:  # a user's basis
            self._foreseen, overlap = (
                functions.shape[1],
                1 if self.sharp else len(local.omega.boxes),
            )
            need = functions.itemsize * self.decomposition.halo.size * self._foreseen * overlap
            memory.require(MPI.COMM_SELF, need, "this basis", "use fewer functions")
        self._gaps[local.vertex] = float(self.recipe.gap(local))
        return functions

    def condense(self, loads: np.ndarray) -> Condensed:
        return Condensed(np.ascontiguousarray(loads), np.zeros(loads.shape[1]), np.copy)

    def expand(self, u: np.ndarray) -> np.ndarray:
        """The fine vectors that have the values u on the rows, and no load off them."""
        return u

    def smooth(self, r: np.ndarray, times_chi: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The first half of a sweep: Σ χᵢ Aᵢ⁻¹ rᵢ, or B r; and rᵢᵀ Aᵢ⁻¹ rᵢ by vertex."""
        layout = self.decomposition
        view = layout.halo.gather(r)
        result, shares = np.zeros_like(view), np.zeros((layout.numbering.vertices, view.shape[1]))
        for vertex in layout.omegas if view.any() else ():
            shares[vertex] = self.neighbourhoods[vertex].add_solution(view, result, times_chi)
        return layout.halo.reduce(result), shares

    def coarse_step(self, loads: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The second half of a sweep, in place: z += Q (loads − A z)."""
        z += self.coarse_space.correct(self.rows.free(loads - self.apply(z)))
        return z

    def galerkin(self, task: Task, u: np.ndarray) -> Shot:
        """The best solutions in u + span Φ. Unlike a sweep, this must be exact to rounding."""
        # An island in a barrier has so little energy that the coarse matrix's shift drags it.
        unshifts = 8 if self._high_contrast and not task.iterates else 1
        return Shot(u + self.coarse_space.correct(task.residual(u), unshifts))

    def correct(self, r: np.ndarray, symmetric: bool) -> Correction:
        """A sweep, whose estimate is η² = rᵀBr. Without χ it is symmetric, as long as Q r = 0."""
        z, shares = self.smooth(r, times_chi=not symmetric)
        squares, shifts = np.abs(allreduce(self.comm, shares.sum(axis=0))), None
        if self._clusters:
            # They count only where they show more than the neighbourhoods do. CG needs the same
            # operator in every step, so it always takes their shifts.
            shifts, hidden = self._clusters.solve(r)
            z += ((hidden > squares) | symmetric) * shifts
            squares = np.maximum(squares, 2 * hidden)
        return Correction(r, squares, shares, cache(lambda: self.coarse_step(r, z)), shifts)

    def unseen(self, r: np.ndarray) -> np.ndarray:
        return np.abs(self.rows.dot(r, self.coarse_space.correct(r)))

    def precondition(self, r: np.ndarray) -> np.ndarray:
        """(Q + (I − QA) B (I − AQ)) r."""
        z = self.coarse_space.correct(r)
        z += self.smooth(self.rows.free(r - self.apply(z)), times_chi=False)[0]
        return self.coarse_step(r, z)

    def lift(self, values: np.ndarray) -> np.ndarray:
        """Σ χᵢ bᵢ, where bᵢ solves the local problem with these columns of Dirichlet values."""
        halo = self.decomposition.halo
        data = halo.gather(values)
        u, held = np.zeros_like(data), data.any(axis=1)
        for local in self.neighbourhoods.values() if held.any() else ():
            if local.meets_dirichlet and held[local.dofs].any():
                u[local.inner_dofs] += local.chi[:, None] * local.lift(data)
        return halo.reduce(u) + values

    def flows(self, r: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """w is a lift plus a coarse function. Once Q r = 0, only the lift is needed."""
        r = r - self.apply(self.coarse_space.correct(self.rows.free(r.copy()), unshifts=1))
        return lambda values: allreduce(self.comm, self.lift(values).T @ r)

    def _require_memory(self, numbers: float) -> None:
        """Refuse a problem that does not fit, if this rank's local problems hold ``numbers``."""
        omegas, comm = self.decomposition.omegas.values(), self.comm
        largest = max((len(omega.dofs) for omega in omegas), default=0)
        outer = max((len(omega.boundary) for omega in omegas), default=0)
        local = numbers + 5 * largest * self._foreseen + 4 * outer**2 * self.recipe.spectral
        coarse = numbers_needed(self.decomposition, self._width)
        numbers = local + coarse / comm.size + 6 * self.decomposition.boxes.halo.size
        self.bytes_needed = self.operator.dtype.itemsize * numbers
        grid = "fewer coarse cells" if coarse > comm.allreduce(local) else "more coarse cells"
        cure = f"use {grid}, a lower level or fewer modes, a coarser mesh, or more machines"
        memory.require(comm, self.bytes_needed, "this problem", cure)
