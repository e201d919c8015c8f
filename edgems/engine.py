"""Keeping a formulation in step with the current values of the user's forms."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.bases import Hierarchical
from edgems.bases.protocol import Basis
from edgems.coarse.boxes import Boxes
from edgems.coarse.choice import Coarse, Wish
from edgems.coarse.overlay import Overlay
from edgems.exceptions import InputError
from edgems.fine.anisotropy import reach
from edgems.fine.problem import FineProblem
from edgems.runtime.progress import Clock
from edgems.runtime.threads import uninterrupted
from edgems.skeleton.formulation import SkeletonFormulation
from edgems.twolevel.basis_matrix import function_counts
from edgems.twolevel.formulation import Formulation, Settings

DEFAULT_RTOL = 1e-3  # with no basis named, in the skeleton formulation


def default_level(dim: int) -> int:
    """For one shot. Level 2 in 3-D has a coarse solve dearer than the fine one."""
    return 2 if dim == 2 else 1


def choose_basis(basis: Basis | None, dim: int, iterates: bool) -> Basis:
    """The user's basis, or the default. In 3-D, sweeps cost less than any level above 0."""
    if basis is None:
        return Hierarchical(0 if iterates and dim == 3 else default_level(dim))
    if not isinstance(basis, Basis):
        raise InputError(
            f"unknown basis {basis!r}: use edgems.Hierarchical(level), Haar(level), "
            "Steklov(modes) or MsFEM(oversampling)"
        )
    return basis


def _choose_formulation(name: str, basis: Basis, overlay: Overlay) -> type[Formulation[Any]]:
    if name not in ("skeleton", "paper"):
        raise InputError(f"unknown formulation {name!r}: use 'skeleton' or 'paper'")
    oversampled = basis._oversampling > 0
    if name == "skeleton":
        if oversampled:
            raise InputError("oversampled MsFEM is nonconforming: use the formulation 'paper'")
        return SkeletonFormulation
    from edgems.paper import formulation, oversampling  # with SciPy modules that are slow to load

    if not oversampled:
        return formulation.PaperFormulation
    oversampling.check_grid(overlay)
    return oversampling.OversampledFormulation


class Reuse(NamedTuple):
    """How many of the coarse cells and of the neighbourhoods were kept."""

    cells: int
    of_cells: int
    neighbourhoods: int
    of_neighbourhoods: int


class Engine:
    """Builds the formulation at first need, then redoes what has changed. Collective.

    Attributes:
        bcs: The user's list of conditions, which is read at every call.
        version: Counts the changes of the operator.
        coarse_dofs: The number of basis functions, once they are built.
        spectral_gap: The least eigenvalue that a neighbourhood leaves out, if any does.
    """

    def __init__(
        self, fine: FineProblem, coarse: Coarse, name: str, settings: Settings, clock: Clock
    ) -> None:
        self.fine, self.clock, self._coarse, self._settings = fine, clock, coarse, settings
        self._name = name
        self.bcs: list[Any] = fine.bcs
        self.overlay = Overlay(fine.space, coarse, self._wish())
        self._kind = _choose_formulation(name, settings.basis, self.overlay)
        settings.basis._size(fine.space.dim, self._kind.local_problem.load_functions)
        self.method: Formulation[Any] | None = None
        # Cleared only once an update is through, so one that fails leaves nothing stale.
        self._dirty = np.ones(fine.elements.count, dtype=bool)
        self._rebuilt = np.zeros(0, dtype=bool)
        self.version = 0
        self.coarse_dofs: int | None = None
        self.spectral_gap: float | None = None

    def _wish(self) -> Wish:
        """The paper's methods get boxes of as many cells along each axis."""
        fine, even = self.fine, self._coarse is not None or self._name == "paper"
        return Wish(None if even else tuple(reach(fine)), self._settings.iterates)

    def current(self) -> Formulation[Any]:
        """The formulation for the values of this moment."""
        with uninterrupted():
            return self._current()

    def _current(self) -> Formulation[Any]:
        fine = self.fine
        with self.clock("layout"):
            # An error may come between the steps, so each that finds a change counts it at once.
            fine.follow_mesh()
            if self.overlay.space is not fine.space:
                self.method, self._dirty[:], self.version = None, True, self.version + 1
            if fine.comm.allreduce(fine.follow_conditions(self.bcs), op=MPI.LOR):
                self.method, self.version = None, self.version + 1
            fine.elements.refresh(self._dirty)
            if self.method and not fine.comm.allreduce(self._dirty.any(), op=MPI.LOR):
                return self.method
            self.version += 1
            fine.settle_constants()
            if self.method and fine.comm.allreduce(
                not np.array_equal(fine.fixed, self.method.cover.boxes.fixed), op=MPI.LOR
            ):
                self.method = None
            if self.method is None:
                # κ may have been filled in since the problem was made.
                if (self.overlay.space, self.overlay.wish) != (fine.space, wish := self._wish()):
                    self.overlay = Overlay(fine.space, self._coarse, wish)
                self._dirty[:] = True
                boxes = Boxes(self.overlay, fine.fixed)
                self.method = self._kind(fine, boxes, self._settings, self.clock)
                self._rebuilt = np.zeros(len(boxes.owner), dtype=bool)
        self._rebuilt |= self.method.update(self._dirty)
        self._dirty[:] = False
        self.coarse_dofs = int(function_counts(self.method).sum())
        left_out = [n.eigenvalue for n in self.method.neighbourhoods if n.eigenvalue is not None]
        gap = fine.comm.allreduce(min(left_out, default=np.inf), op=MPI.MIN)
        self.spectral_gap = gap if gap < np.inf else None
        return self.method

    def reuse(self) -> Reuse:
        """What has been kept, and not built again, since the last call."""
        assert self.method is not None
        cover, rebuilt = self.method.cover, self._rebuilt
        self._rebuilt = np.zeros_like(rebuilt)
        cells, vertices = cover.boxes.owner >= 0, cover.boxes.vertex_owner >= 0
        masks = cells & ~rebuilt, cells, vertices & ~cover.vertices_touching(rebuilt), vertices
        return Reuse(*(int(mask.sum()) for mask in masks))
