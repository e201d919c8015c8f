"""Keeping a formulation in step with the current values of the user's forms."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.bases import Hierarchical
from edgems.bases.basis import Basis
from edgems.decomposition import Overlay
from edgems.decomposition.choice import Coarse, Wish
from edgems.exceptions import InputError
from edgems.operator import Operator
from edgems.operator.anisotropy import reach
from edgems.runtime.progress import Clock
from edgems.runtime.threads import uninterrupted
from edgems.solve.attempt import correction
from edgems.solve.general import GeneralFormulation
from edgems.solve.probe import probe, probe_boxes
from edgems.operator.factorisation import NotDefinite, Cholesky
from edgems.solve.iteration import blindness
from edgems.solve.skeleton import SkeletonFormulation
from edgems.solve.two_level import OneShot, Settings, TwoLevel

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
            "Steklov(modes), MsFEM(oversampling), or an instance of your own edgems.Basis"
        )
    return basis


def _choose_formulation(name: str, basis: Basis, overlay: Overlay) -> type[Any]:
    if name not in ("skeleton", "paper"):
        raise InputError(f"unknown formulation {name!r}: use 'skeleton' or 'paper'")
    oversampled = basis._oversampling > 0
    if name == "skeleton":
        if oversampled:
            raise InputError("oversampled MsFEM is nonconforming: use the formulation 'paper'")
        return SkeletonFormulation
    from edgems.solve import oversampling, paper  # with SciPy modules that are slow to load

    if not oversampled:
        return paper.PaperFormulation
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
        one_shot: The formulation's solve, once it is built.
        coarse_dofs: The number of basis functions.
        spectral_gap: The least eigenvalue that a neighbourhood leaves out, if any does.
    """

    one_shot: OneShot

    def __init__(
        self, operator: Operator, bcs: list[Any], coarse: Coarse, settings: Settings, clock: Clock
    ) -> None:
        self.operator, self.bcs, self.clock = operator, bcs, clock
        self._coarse, self.settings = coarse, settings
        self.overlay = Overlay(operator.space, coarse, self._wish(reach(operator)))
        self._kind = _choose_formulation(settings.formulation, settings.basis, self.overlay)
        settings.basis._size(operator.space.dim, self._kind.local_problem.has_neumann)
        self.method: TwoLevel | None = None
        # Cleared only once an update is through, so one that fails leaves nothing stale.
        self._dirty = np.ones(operator.elements.count, dtype=bool)
        self.version = 0
        self.coarse_dofs: int | None = None
        self.spectral_gap: float | None = None

    def _wish(self, reaches: np.ndarray) -> Wish:
        """The paper's methods get boxes of as many cells along each axis."""
        even = self._coarse is not None or self.settings.formulation == "paper"
        return Wish(None if even else tuple(reaches), self.settings.iterates)

    @property
    def formulation(self) -> TwoLevel:
        """As `current` left it."""
        assert self.method is not None
        return self.method

    def current(self) -> TwoLevel:
        """The formulation for the values of this moment."""
        with uninterrupted():
            try:
                return self._current()
            except NotDefinite as cause:
                self._generalise(cause)
            return self._current()

    def _generalise(self, cause: NotDefinite) -> None:
        self._discard()
        self.operator.generalise(cause)
        if self.settings.formulation == "paper":
            self.operator.factorisation, self.operator.dtype = Cholesky(), np.dtype(float)
            raise InputError(str(cause)) from None
        self._kind = GeneralFormulation

    def _discard(self) -> None:
        self.method, self._dirty[:], self.version = None, True, self.version + 1
        vars(self).pop("one_shot", None)  # or it would keep the old factors alive

    def _current(self) -> TwoLevel:
        operator, comm = self.operator, self.operator.comm
        with self.clock("layout"):
            # An error may come between the steps, so each that finds a change counts it at once.
            operator.follow_mesh()
            if self.overlay.space is not operator.space:
                self._discard()
            if comm.allreduce(operator.follow_conditions(self.bcs), op=MPI.LOR):
                self._discard()
            operator.elements.refresh(self._dirty)
            if self.method and not comm.allreduce(self._dirty.any(), op=MPI.LOR):
                return self.method
            self.version += 1
            operator.settle()
            fixed, reaches = operator.nullspace.fixed, reach(operator)
            if self.method and comm.allreduce(not np.array_equal(fixed, self._fixed), op=MPI.LOR):
                self._discard()
            if self.method is None:
                # κ may have been filled in since the problem was made.
                wish = self._wish(reaches)
                if (self.overlay.space, self.overlay.wish) != (operator.space, wish):
                    self.overlay = Overlay(operator.space, self._coarse, wish)
                self.method = self._kind(operator, self.overlay, self.settings, self.clock)
                self._fixed: np.ndarray = fixed
                self._rebuilt = np.zeros(self.overlay.numbering.boxes, dtype=bool)
        method = self.method
        boxes = method.decomposition.boxes.touched_by(self._dirty)
        self.one_shot, self.blindness = method.algorithm(boxes), blindness(method, reaches)
        if isinstance(method, GeneralFormulation):
            with self.clock("coarse"):
                self.visible, settled = probe(method, 100)
                if method.delicate and settled:
                    probe_boxes(method, lambda r: correction(self, r, 1e-4, 200).w)
        self._rebuilt |= boxes
        self._dirty[:] = False
        self.coarse_dofs = int(method.coarse_space.counts.sum())
        gap = comm.allreduce(min(method.gaps.values(), default=np.inf), op=MPI.MIN)
        self.spectral_gap = gap if gap < np.inf else None
        return method

    def reuse(self) -> Reuse:
        """What has been kept, and not built again, since the last call."""
        assert self.method is not None
        decomposition, rebuilt = self.method.decomposition, self._rebuilt
        self._rebuilt = np.zeros_like(rebuilt)
        cells, vertices = decomposition.boxes.owner >= 0, decomposition.vertex_owner >= 0
        kept = cells & ~rebuilt, vertices & ~decomposition.vertices_touching(rebuilt)
        return Reuse(*(int(mask.sum()) for mask in (kept[0], cells, kept[1], vertices)))
