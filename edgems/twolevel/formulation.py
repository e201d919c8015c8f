"""What the two formulations share: neighbourhoods over a cover, and a coarse space on top."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.bases.protocol import Basis
from edgems.coarse.boxes import Boxes
from edgems.coarse.condensation import SINGULAR, Condensation
from edgems.coarse.cover import Cover
from edgems.coarse.facets import Facets, skeleton_facets
from edgems.coarse.neighbourhood import Neighbourhood
from edgems.exceptions import InputError
from edgems.fine.anisotropy import reach
from edgems.fine.problem import FineProblem
from edgems.linalg.frontal import NotPositive
from edgems.runtime.parallel import allreduce, together
from edgems.runtime.progress import Clock, track
from edgems.text import describe
from edgems.twolevel import iteration
from edgems.twolevel.coarse_solver import CoarseSolver
from edgems.twolevel.forecast import require_memory
from edgems.twolevel.galerkin import Galerkin
from edgems.twolevel.task import Task


class Settings(NamedTuple):
    """The user's choices."""

    basis: Basis
    prefix: str
    petsc_options: dict[str, Any]
    iterates: bool  # whether every solve goes on to a tolerance


class Formulation[Local: Neighbourhood](ABC):
    """A two-level method. Every method is collective.

    Fine vectors are owned dofs × columns in Fortran order; those on the cover are in C order.
    """

    local_problem: type[Local]
    sharp = False
    """Whether each dof of the cover belongs to one vertex, so that χ is 0 or 1."""
    takes_any_load = True
    """Whether the local problems are solved for the whole load."""
    jumps: np.ndarray | None = None
    """A nonconforming solution less the one returned, at the vertices of each owned cell."""

    def __init__(self, fine: FineProblem, boxes: Boxes, settings: Settings, clock: Clock) -> None:
        self.fine, self.comm, self.clock = fine, fine.comm, clock
        self.basis, self.settings = settings.basis, settings
        self.cover, self.neighbourhoods = self._lay_out(boxes)
        self._fixed = np.flatnonzero(self.cover.fixed[: self.cover.halo.owned])
        self._facets: dict[int, Facets] = {}
        for local in self.neighbourhoods:
            local.facets = self._facets
        size = self.basis._size(fine.space.dim, self.local_problem.load_functions)
        inner = self.comm.allreduce(max((n.inner for n in self.neighbourhoods), default=0), MPI.MAX)
        self.width = max(1, min(size, inner))
        self.bytes_needed = require_memory(
            self.cover, self.neighbourhoods, self.basis, size, self.width, self._numbers_needed()
        )
        self.condensation = Condensation(boxes)
        self.galerkin = self._coarse_system()
        self.steered = self.galerkin.solver.steered
        self._allocate()

    def _petsc_solver(self) -> CoarseSolver:
        prefix, options = self.settings.prefix, self.settings.petsc_options
        return CoarseSolver(self.cover, self.width, prefix, options)

    def _coarse_system(self) -> Any:
        return Galerkin(self.cover, self.neighbourhoods, self.width, self._petsc_solver())

    @abstractmethod
    def _lay_out(self, boxes: Boxes) -> tuple[Cover, list[Local]]:
        """The cover and this rank's neighbourhoods, with nothing large allocated."""

    @abstractmethod
    def _numbers_needed(self) -> float:
        """The size of this rank's local factors and functions."""

    @abstractmethod
    def _allocate(self) -> None:
        """Make room for them."""

    @abstractmethod
    def _prepare(self, boxes: np.ndarray, vertices: np.ndarray) -> Iterator[Sequence[Local]]:
        """Bring the changed neighbourhoods their operators, a batch at a time."""

    @abstractmethod
    def apply(self, x: np.ndarray) -> np.ndarray:
        """A x on the cover, Dirichlet rows and columns included."""

    @abstractmethod
    def condense(self, loads: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        """Fine loads → those on the cover, a state for `expand`, and the energy left off it."""

    @abstractmethod
    def expand(self, u: np.ndarray, state: Any = None) -> np.ndarray:
        """The fine vectors with the values u on the cover."""

    def update(self, cells: np.ndarray) -> np.ndarray:
        """Redo what depends on a mask of cells; return the mask of the boxes that hold them."""
        boxes = self.cover.boxes.touched_by(cells)
        if not boxes.any():
            return boxes
        with self.clock("condensation"):
            self.condensation.update(self.fine.elements, boxes)
        vertices = self.cover.vertices_touching(boxes)
        with self.clock("basis"):
            spectral = self.basis._spectral
            if spectral or self.local_problem.load_functions:
                self._facets.update(skeleton_facets(self.cover, self.fine, boxes, spectral))
            self.galerkin.forget(vertices)
            for batch in self._prepare(boxes, vertices):
                with together(self.comm):
                    for local in track(batch, "neighbourhoods"):
                        self._build(local)
        with self.clock("coarse"):
            self.galerkin.finish(vertices)
        self.blindness = self._blindness()
        return boxes

    def _blindness(self) -> float:
        """By how much the local residuals may understate the error, if boxes are long and thin.

        An error that is constant across many thin boxes, and waves along them faster than the
        traces can, has little energy, and yet no local problem can take it out.
        """
        grid, dim = self.cover.boxes.overlay.grid, self.cover.numbering.dim
        sides = np.array([np.diff(axis).mean() for axis in grid.lines]) / reach(self.fine)
        pieces = max(1.0, self.width / 2**dim) ** (1 / (dim - 1))
        return max(
            1.0, sides.max() / (4 * pieces * sides[np.array(grid.shape) > 1].min(initial=np.inf))
        )

    def _build(self, local: Local) -> None:
        try:
            self.galerkin.build(local, self.basis)
        except NotPositive:
            raise InputError(SINGULAR.format(describe(self.cover.x[local.dofs[0]]))) from None

    def solve(
        self,
        loads: np.ndarray,
        boundary_loads: np.ndarray | None,
        values: np.ndarray,
        rtol: float | None,
        max_iterations: int,
        guesses: Sequence[np.ndarray] = (),
    ) -> tuple[np.ndarray, np.ndarray, iteration.Report]:
        """Solve for fine ``loads``, which are overwritten, and one vector of Dirichlet ``values``.

        ``boundary_loads`` are the loads' Neumann and Robin parts. An iteration for one load
        starts from the fine ``guesses``, as far as they help. The solutions are the sum of the two
        arrays returned, of which the second is constant on each part of the mesh.
        """
        task = Task(self, loads, values, guesses if rtol else ())
        local_loads = self._local_loads(task.loads, boundary_loads, task.level)
        report = self._solve(task, local_loads, rtol, max_iterations)
        if not self.comm.allreduce(task.values.any(), op=MPI.LOR):
            # The error is then orthogonal to u, so u_h has the energy of both.
            share = report.estimate * (report.scale == report.energy)
            report = report._replace(estimate=report.estimate / np.hypot(1, share))
        return task.solutions(), task.level, report

    def _solve(
        self, task: Task, local_loads: np.ndarray | None, rtol: float | None, limit: int
    ) -> iteration.Report:
        task.u = np.repeat(self.lift(task.values), task.loads.shape[1], axis=1)
        if task.start_from_guesses():
            residuals = task.residuals(self.apply(task.u))
            task.u += self.smooth(residuals, times_chi=True)[0] if self.takes_any_load else 0.0
        elif local_loads is not None and self.comm.allreduce(local_loads.any(), op=MPI.LOR):
            task.u += self.smooth(local_loads, times_chi=True)[0]
        return iteration.improve(self, task, rtol, limit)

    @abstractmethod
    def _local_loads(
        self, loads: np.ndarray, boundary: np.ndarray | None, level: np.ndarray
    ) -> np.ndarray | None:
        """The part of the loads that is solved in the neighbourhoods, if any."""

    def lift(self, values: np.ndarray) -> np.ndarray:
        """Σ χᵢ bᵢ, where bᵢ solves the local problem with these columns of Dirichlet values."""
        halo = self.cover.halo
        u, data = np.zeros((halo.size, values.shape[1])), halo.gather(values)
        held = data.any(axis=1)
        for local in self.neighbourhoods if held.any() else ():
            if local.meets_dirichlet and held[local.dofs].any():
                u[local.inner_dofs] += local.chi[:, None] * local.lift(data)
        return halo.reduce(u) + values

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Q + (I − QA) B (I − AQ) on a fine vector; the identity on Dirichlet rows."""
        loads, state, _ = self.condense(residual.copy()[:, None])
        u = self.correct(self.free(loads))
        u += self.smooth(self.free(loads - self.apply(u)))[0]
        u += self.correct(self.free(loads - self.apply(u)))
        return np.where(self.fine.dirichlet, residual, self.expand(u, state)[:, 0])

    def free(self, x: np.ndarray) -> np.ndarray:
        x[self._fixed] = 0.0
        return x

    def smooth(
        self, residuals: np.ndarray, times_chi: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        view = self.cover.halo.gather(residuals)
        result = np.zeros_like(view)
        shares = [local.add_solution(view, result, times_chi) for local in self.neighbourhoods]
        return self.cover.halo.reduce(result), np.reshape(shares, (-1, view.shape[1]))

    def correct(self, residuals: np.ndarray, sweeps: int = 1) -> np.ndarray:
        return self.galerkin.correct(residuals, sweeps)

    def floating(self, residuals: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        return 0.0, 0.0

    def total(self, shares: np.ndarray) -> np.ndarray:
        return allreduce(self.comm, shares.sum(axis=0))

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return allreduce(self.comm, np.einsum("ij,ij->j", x, y))
