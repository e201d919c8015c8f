"""What `solve` asks of a formulation.

A formulation solves for some of the fine dofs, its *rows*. Vectors on the rows are rows × columns
in C order. Fine vectors are owned dofs × columns in Fortran order. Every call is collective.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from edgems.bases.basis import Basis
from edgems.linalg.krylov import Correction
from edgems.runtime.parallel import allreduce


class Settings(NamedTuple):
    """The user's choices."""

    formulation: str | None  # None leaves it to `solve.choice.Choice`
    basis: Basis
    iterates: bool  # whether every solve goes on to a tolerance
    prefix: str = "edgems_coarse_"
    petsc_options: dict[str, object] | None = None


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
        one = x.shape[1] == y.shape[1] == 1  # BLAS is then twice as fast
        return allreduce(self.comm, [np.vdot(x, y)] if one else np.einsum("ij,ij->j", x.conj(), y))


class Traits(NamedTuple):
    """What an update has found. It holds until the next."""

    rows: Rows
    # For each owned cell, its region in `Correction.shares`; None if those are left empty.
    regions: Callable[[], np.ndarray] | None
    kept: tuple[np.ndarray, np.ndarray]  # masks of the boxes and neighbourhoods not built again
    coarse_dofs: int
    spectral_gap: float | None
    prefers_unsymmetric: bool  # whether `correct` gains more in a step if it need not be symmetric
    blindness: float  # the factor by which η may understate the error
    takes_any_load: bool  # whether a rough source is solved for as well as a smooth one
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
    residual: Callable[[np.ndarray], np.ndarray]  # of u, without what its last digits explain
    warm_start: Callable[[np.ndarray], bool]  # moves u towards any guess, and says if it did
    iterates: bool  # whether an iteration will follow


class Shot(NamedTuple):
    """One-shot solutions, on the rows."""

    u: np.ndarray
    jumps: np.ndarray | None = None  # a nonconforming last solution less u, at each cell's vertices


class Formulation(Protocol):
    """An approximate inverse of the operator."""

    def update(self, changed: np.ndarray) -> Traits:
        """Build again what depends on this mask of the owned cells."""

    def condense(self, loads: np.ndarray) -> Condensed:
        """It may overwrite the fine ``loads``."""

    def apply(self, x: np.ndarray) -> np.ndarray:
        """A x on the rows, the fixed ones included."""

    def one_shot(self, task: Task) -> Shot:
        """The multiscale solutions on the rows, with the Dirichlet values in place."""

    def correct(self, r: np.ndarray, symmetric: bool) -> Correction:
        """One approximate solve for a residual, with the estimate that it gives on the way."""

    def unseen(self, r: np.ndarray) -> np.ndarray:
        """The part of the squared error that `correct` assumes is zero, such as rᵀQr."""

    def precondition(self, r: np.ndarray) -> np.ndarray:
        """An approximate solve that is one fixed, linear operator, symmetric if A is definite."""

    def flows(self, r: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """A function that gives wᵀr, for the solutions w with some columns of Dirichlet values.

        None if one shot is too poor for that, so that they must be iterated for.
        """
