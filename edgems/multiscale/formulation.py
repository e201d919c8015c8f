"""What `solve` asks of a formulation.

A formulation solves for some of the fine dofs, its *rows*. Vectors on the rows are rows × columns
in C order. Fine vectors are owned dofs × columns in Fortran order. Every call is collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.linalg.krylov import Correction, ratio
from edgems.multiscale.bases.basis import Basis
from edgems.multiscale.decomposition import Overlay
from edgems.operator import Operator
from edgems.runtime import petsc
from edgems.runtime.parallel import dot
from edgems.runtime.progress import Clock


class CoarseOptions(NamedTuple):
    """The user's PETSc prefix and options for the coarse solve."""

    prefix: str = "edgems_coarse_"
    options: dict[str, object] | None = None

    def given(self) -> dict[str, object]:
        """The options, with those in PETSc's database."""
        return (self.options or {}) | petsc.given(self.prefix)


class Method(NamedTuple):
    """One way to solve. The basis and the overlay are None for a formulation without boxes."""

    formulation: str
    basis: Basis | None
    overlay: Overlay | None
    iterates: bool  # whether every solve goes on to a tolerance
    steering: CoarseOptions
    shares_quadrature: bool = True  # as in `Elements`
    convects: bool = False  # as in `Kind`; the multilevel formulation then has another cycle


class Rows(NamedTuple):
    """The fine dof of each of this rank's rows, and the rows that conditions hold."""

    comm: MPI.Comm
    dofs: np.ndarray
    fixed: np.ndarray

    def free(self, x: np.ndarray) -> np.ndarray:
        """x with its fixed rows set to zero, in place."""
        x[self.fixed] = 0.0
        return x

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """xᴴy, column by column, over all ranks."""
        return dot(self.comm, x, y)


class Traits(NamedTuple):
    """What `Formulation.update` reports. It is valid until the next update."""

    rows: Rows
    coarse_dofs: int
    visible: float = 1.0  # the least share of the squared error that η² is expected to show
    # For each owned cell, its region in `Correction.shares`; None if those are left empty.
    regions: Callable[[], np.ndarray] | None = None
    kept: tuple[np.ndarray, ...] = ()  # masks of what was not built again: operator, preconditioner
    spectral_gap: float | None = None
    prefers_unsymmetric: bool = False  # whether `correct` gains more if it need not be symmetric
    takes_any_load: bool = True  # whether a rough source is solved for as well as a smooth one
    stiffness: np.ndarray | None = None  # by fine dof, to bound the energy that rounding adds
    weights: np.ndarray | None = None  # Σⱼ |Aᵢⱼ| on the rows, if A is not definite
    delicate: bool = False  # whether raised pivots may have changed A
    deeper: Sequence[int] = ()  # the dofs of any levels below the coarse one


class Condensed(NamedTuple):
    """Fine loads, moved onto the rows."""

    loads: np.ndarray
    energy: np.ndarray  # of the solutions' parts off the rows
    expand: Callable[[np.ndarray], np.ndarray]  # from solutions on the rows to fine ones


class Task(NamedTuple):
    """The data of a one-shot solve, on the rows."""

    loads: np.ndarray
    values: np.ndarray  # the Dirichlet data, as one column
    offset: np.ndarray  # the constant that has been taken off the fine solutions
    boundary: np.ndarray | None  # the loads' Neumann and Robin parts, if they were asked for
    residual: Callable[[np.ndarray], np.ndarray]  # of u, less what its rounding explains
    warm_start: Callable[[np.ndarray], bool]  # moves u towards any guess, and says if it did
    iterates: bool  # whether an iteration will follow


class Shot(NamedTuple):
    """One-shot solutions, on the rows."""

    u: np.ndarray
    jumps: np.ndarray | None = None  # a nonconforming last solution less u, at each cell's vertices


class Formulation(ABC):
    """An approximate inverse of the operator. The defaults suit one whose rows are all the dofs.

    Attributes:
        has_boxes: Whether it takes a coarse grid and a basis.
        loads_at_once: The most that it is given as one block.
        slack: The relative change in the operator up to which `touch_up` is faster than `update`.
    """

    has_boxes, loads_at_once, slack = False, 1, 0.0
    rows: Rows  # as of the last `update`

    def __init__(self, operator: Operator, method: Method, clock: Clock) -> None:
        self.operator, self.method, self.clock, self.comm = operator, method, clock, operator.comm

    @classmethod
    def objection(cls, operator: Operator, method: Method) -> str | None:
        """Why it cannot serve the operator's current values, and the cure; or None if it can."""
        return None

    @abstractmethod
    def update(self, changed: np.ndarray) -> Traits:
        """Build again what depends on this mask of the owned cells."""

    def touch_up(self, changed: np.ndarray) -> Traits:
        """The same for `apply` alone. The preconditioner may stay as the last `update` left it."""
        return self.update(changed)

    @abstractmethod
    def apply(self, x: np.ndarray) -> np.ndarray:
        """A x on all the rows, fixed or not, with A scaled as in `Operator.scaling`."""

    @abstractmethod
    def precondition(self, r: np.ndarray) -> np.ndarray:
        """An approximate solve that is one fixed, linear operator, symmetric if A is definite."""

    def correct(self, r: np.ndarray, symmetric: bool) -> Correction:
        """One approximate solve B r, with the estimate η² = rᵀBr that it gives on the way."""
        return Correction.of(r, self.precondition(r), self.rows.dot)

    def condense(self, loads: np.ndarray) -> Condensed:
        """Move fine loads onto the rows. The array ``loads`` may be overwritten."""
        return Condensed(np.ascontiguousarray(loads), np.zeros(loads.shape[1]), np.copy)

    def one_shot(self, task: Task) -> Shot:
        """The solutions that the iteration starts from, with the Dirichlet values in place."""
        task.warm_start(u := np.repeat(task.values, task.loads.shape[1], axis=1))
        z = self.correct(r := task.residual(u), symmetric=True).finish()
        u += ratio(self.rows.dot(r, z), self.rows.dot(z, self.apply(z))) * z
        return Shot(u)

    def unseen(self, r: np.ndarray) -> np.ndarray:
        """The part of the squared error that `correct` assumes is zero, such as rᵀQr."""
        return np.zeros(r.shape[1])

    def flows(self, r: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """A function that gives wᵀr, for the solutions w with some columns of Dirichlet values.

        None if one shot is too poor for that, so that they must be iterated for.
        """
        return None
