"""What the paper and skeleton formulations share: local solves, and a coarse space."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache

from mpi4py import MPI

import numpy as np

from edgems.kernels import rows
from edgems.kernels.orthonormal import independent_columns
from edgems.linalg.krylov import Correction
from edgems.multiscale.bases.basis import checked_functions, is_our_own, pieces_a_side, recipe_of
from edgems.multiscale.clusters import Clusters
from edgems.multiscale.coarse.galerkin import Galerkin
from edgems.multiscale.coarse.petsc_solver import numbers_needed
from edgems.multiscale.decomposition import Decomposition
from edgems.multiscale.formulation import Formulation, Method, Rows, Shot, Task, Traits
from edgems.multiscale.local.neighbourhood import Neighbourhood
from edgems.multiscale.space import OfflineSpace
from edgems.operator import Operator
from edgems.operator.contrast import MILD, of_matrices
from edgems.runtime import memory, team, workers
from edgems.runtime.parallel import allreduce
from edgems.runtime.progress import Clock

# Dependence is judged on nodal values, not in energy: at contrast 1e8 the combinations that
# matter have 1e-8 of the energy of the functions that they are made from.
_DEPENDENT = 1e-10


class TwoLevel[Local: Neighbourhood](Formulation):
    """A formulation with local solves and a coarse solve. Its `algorithm` builds the space.

    B r = Σ Aᵢ⁻¹ rᵢ is the sum of the local solves, and Q = Φ (ΦᴴAΦ)⁻¹ Φᴴ is the coarse solve.

    Attributes:
        space: V_off, whose functions are the columns of Φ.
        sharp: Whether each row belongs to one vertex, so that χ is 0 or 1.
    """

    has_boxes, loads_at_once = True, 32  # enough for dgemm, and few enough to stay in cache
    adds_v_i: bool  # whether it adds vⁱ to each basis
    space: OfflineSpace  # the subclass's constructor sets this and Q
    Q: Galerkin

    def __init__(
        self, operator: Operator, method: Method, clock: Clock, decomposition: Decomposition
    ) -> None:
        super().__init__(operator, method, clock)
        assert method.basis is not None
        self.basis, self.decomposition = method.basis, decomposition
        self.recipe = recipe_of(self.basis, operator.space.dim, self.adds_v_i)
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

    def update(self, changed: np.ndarray) -> Traits:
        self.algorithm(boxes := self.decomposition.boxes.touched_by(changed))
        return self.finish(boxes, self.decomposition.vertices_touching(boxes))

    def finish(self, boxes: np.ndarray, vertices: np.ndarray) -> Traits:
        """What follows the building of these masks of boxes and neighbourhoods."""
        layout = self.decomposition
        self._high_contrast = self.operator.kind.definite and of_matrices(self.operator) > MILD
        gap = self.comm.allreduce(min(self._gaps.values(), default=np.inf), op=MPI.MIN)
        return Traits(
            rows=self.rows,
            regions=layout.hats.nearest,
            kept=(~boxes[layout.boxes.owner >= 0], ~vertices[layout.vertex_owner >= 0]),
            coarse_dofs=len(self.space.owners),
            spectral_gap=gap if gap < np.inf else None,
            prefers_unsymmetric=self.sharp,
            visible=self._visible(),
            takes_any_load=not self.adds_v_i,
        )

    def _visible(self) -> float:
        """`Traits.visible`. It is below 1 if the boxes are long and thin to the operator.

        An error that is constant across many thin boxes, and waves along them faster than the
        traces can, has little energy, and yet no local problem can take it out.
        """
        grid, operator = self.decomposition.overlay.grid, self.operator
        sides = np.array([np.diff(axis).mean() for axis in grid.lines]) / operator.reach
        traces = (
            max(self._width, self.space.counts[: self.decomposition.numbering.vertices].max())
            / operator.block_size
        )
        pieces = pieces_a_side(traces, len(sides))
        shortest = sides[np.array(grid.shape) > 1].min(initial=np.inf)
        return max(1.0, sides.max() / (4 * pieces * shortest)) ** -2

    def threads_for_basis(self) -> AbstractContextManager[None]:
        """A user's basis may not be safe in threads, so it gets one."""
        return nullcontext() if is_our_own(self.basis) else workers.hired(1)

    def local_functions(self, local: Local) -> np.ndarray:
        """The basis's functions vₖ on one ω, checked. Not collective."""
        functions = checked_functions(self.basis, local)
        # Off a grid, `local.boundary` is not quite affine in x.
        spanned = self.recipe.linear and self.decomposition.overlay.fine_lines is not None
        if local.block_size > 1 and not spanned:
            functions = np.hstack([functions, local.rigid_motions()])
        if self.recipe.size is None and functions.shape[1] > self._foreseen:
            self._foreseen = functions.shape[1]  # threads may race, which only repeats the check
            overlap = 1 if self.sharp else len(local.omega.boxes)
            need = functions.itemsize * self.decomposition.halo.size * self._foreseen * overlap
            memory.require(team.alone(), need, "this basis", "use fewer functions")
        self._gaps[local.vertex] = float(self.recipe.gap(local))
        return functions

    def add_to_space(self, local: Local, functions: np.ndarray) -> None:
        """Make a basis of span{χᵢ × functions} the vertex's part of V_off. Not collective."""
        own = np.flatnonzero(local.chi).astype(np.int32)
        self.put(local, own, rows.take(functions, own) * local.chi[own, None])

    def put(self, local: Local, own: np.ndarray, functions: np.ndarray) -> None:
        """The same, for functions that hold χ already, on the inner dofs where χ is not 0."""
        functions = local.normalised(own, independent_columns(functions, _DEPENDENT))
        self.space.put(local.vertex, local.inner_dofs.take(own), functions)
        local.release()

    def expand(self, u: np.ndarray) -> np.ndarray:
        """The fine vectors that have the values u on the rows, and no load off them."""
        return u

    def smooth(self, r: np.ndarray, times_chi: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The first half of a sweep: Σ χᵢ Aᵢ⁻¹ rᵢ, or B r; and rᵢᵀ Aᵢ⁻¹ rᵢ by vertex."""
        layout = self.decomposition
        view = layout.halo.gather(r)
        result, shares = np.zeros_like(view), np.zeros((layout.numbering.vertices, view.shape[1]))

        def solve(vertex: int) -> None:
            shares[vertex] = self.neighbourhoods[vertex].add_solution(view, result, times_chi)

        for group in layout.vertices_apart if view.any() else ():
            workers.mapped(solve, group)
        return layout.halo.reduce(result), shares

    def coarse_step(self, loads: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The second half of a sweep, in place: z += Q (loads − A z)."""
        z += self.Q.correct(self.rows.free(loads - self.apply(z)))
        return z

    @property
    def unshifts(self) -> int:
        """The shift on the coarse diagonal moves isolated high-κ regions. More solves undo that."""
        return 8 if self._high_contrast else 1

    def galerkin(self, task: Task, u: np.ndarray) -> Shot:
        """The best solutions in u + span Φ. Unlike a sweep, this must be exact to rounding."""
        unshifts = 1 if task.iterates else self.unshifts
        return Shot(u + self.Q.correct(task.residual(u), unshifts))

    def correct(self, r: np.ndarray, symmetric: bool) -> Correction:
        """A sweep, whose estimate is η² = rᵀBr. Without χ it is symmetric, as long as Q r = 0."""
        z, shares = self.smooth(r, times_chi=not symmetric)
        squares, shifts = np.abs(allreduce(self.comm, shares.sum(axis=0))), None
        if self._clusters:
            # The clusters' shifts are used only where they show more error than the local solves.
            # CG needs the same operator in every step, so it always takes them.
            shifts, hidden = self._clusters.solve(r)
            z += ((hidden > squares) | symmetric) * shifts
            squares = np.maximum(squares, 2 * hidden)
        return Correction(r, squares, cache(lambda: self.coarse_step(r, z)), shares, shifts)

    def unseen(self, r: np.ndarray) -> np.ndarray:
        return np.abs(self.rows.dot(r, self.Q.correct(r)))

    def precondition(self, r: np.ndarray) -> np.ndarray:
        """(Q + (I − QA) B (I − AQ)) r."""
        z = self.Q.correct(r)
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
        r = r - self.apply(self.Q.correct(self.rows.free(r.copy()), unshifts=1))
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
