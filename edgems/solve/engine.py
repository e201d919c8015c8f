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
from edgems.operator.factorisation import NotDefinite
from edgems.operator.wavenumber import wavenumbers
from edgems.runtime.memory import TooLarge
from edgems.runtime.progress import Clock
from edgems.runtime.threads import uninterrupted
from edgems.solve import defaults
from edgems.solve.attempt import correction
from edgems.solve.general import GeneralFormulation
from edgems.solve.iteration import blindness
from edgems.solve.probe import Probe, probe, probe_boxes
from edgems.solve.skeleton import SkeletonFormulation
from edgems.solve.two_level import OneShot, Settings, TwoLevel

_PATIENCE = {2: 40, 3: 80}  # sweeps on trial, past which a higher default level is the cheaper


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
        settings: The user's choices, with the basis in use.
        trial: What `probe` has shown of the iteration, if a is no norm.
        coarse_dofs: The number of basis functions.
        spectral_gap: The least eigenvalue that a neighbourhood leaves out, if any does.
    """

    one_shot: OneShot

    def __init__(
        self, operator: Operator, bcs: list[Any], coarse: Coarse, settings: Settings, clock: Clock
    ) -> None:
        self.operator, self.bcs, self.clock = operator, bcs, clock
        self._coarse, self.settings = coarse, settings
        self.overlay = self._usual = Overlay(operator.space, coarse, self._wish(reach(operator)))
        self._basis, self._raised, self._may_rise = settings.basis, 0, settings.iterates
        self.trial = Probe(1.0, True)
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
            first = True
            while True:
                try:
                    method = self._current(first)
                except NotDefinite as cause:
                    self._generalise(cause)
                    first = False
                    continue
                except TooLarge:
                    if not (self._raised and self.method is None):
                        raise
                    self._raised, self._may_rise = self._raised - 1, False
                    continue
                if self.trial.settled or not self._can_rise():
                    return method
                del method
                self._raised += 1
                self._discard()

    def _generalise(self, cause: NotDefinite) -> None:
        self.operator.refuse_mistakes(cause)
        if self.settings.formulation == "paper":
            raise InputError(str(cause)) from None
        self._discard()
        self.operator.generalise()

    def _can_rise(self) -> bool:
        most = defaults.MOST_LEVEL[self.operator.space.dim]
        return self._may_rise and getattr(self.settings.basis, "level", most) < most

    def _discard(self) -> None:
        self.method, self._dirty[:], self.version = None, True, self.version + 1
        vars(self).pop("one_shot", None)  # or it would keep the old factors alive

    def _current(self, first: bool) -> TwoLevel:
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
            if first and operator.specialise():
                self._discard()
            operator.settle()
            fixed, reaches = operator.nullspace.fixed, reach(operator)
            if self.method and comm.allreduce(not np.array_equal(fixed, self._fixed), op=MPI.LOR):
                self._discard()
            general = not operator.factorisation.definite
            # A change in a few cells is not worth another grid, and the loss of all the rest.
            if not self.method or (
                general and 2 * comm.allreduce(self._dirty.sum()) > operator.space.cells
            ):
                self._choose(reaches)
            if self.method is None:
                kind = GeneralFormulation if general else self._kind
                self.method = kind(operator, self.overlay, self.settings, self.clock)
                self._fixed: np.ndarray = fixed
                self._rebuilt = np.zeros(self.overlay.numbering.boxes, dtype=bool)
        method = self.method
        boxes = method.decomposition.boxes.touched_by(self._dirty)
        self.one_shot, self.blindness = method.algorithm(boxes), blindness(method, reaches)
        self.trial = Probe(1.0, True)
        if isinstance(method, GeneralFormulation):
            with self.clock("trial"):
                self._try(method)
        self._rebuilt |= boxes
        self._dirty[:] = False
        self.coarse_dofs = int(method.coarse_space.counts.sum())
        gap = comm.allreduce(min(method.gaps.values(), default=np.inf), op=MPI.MIN)
        self.spectral_gap = gap if gap < np.inf else None
        return method

    def _choose(self, reaches: np.ndarray) -> None:
        """The grid and the basis for the current values. Discards a method that has others."""
        operator, basis, movable = self.operator, self._basis, self._coarse is None
        wish = self._wish(reaches)  # κ may have been filled in since the problem was made
        if (self._usual.space, self._usual.wish) != (operator.space, wish):
            self._usual = Overlay(operator.space, self._coarse, wish)
        overlay = self._usual
        if not operator.factorisation.definite:
            k, most = wavenumbers(operator), defaults.MOST_LEVEL[operator.space.dim]
            if self.settings.iterates and isinstance(basis, Hierarchical):
                basis = Hierarchical(
                    defaults.level_for_waves(k, overlay.grid, basis.level, movable)
                )
            if movable:
                overlay = self._with(defaults.counts_for_waves(k, overlay.grid, basis))
            if self._raised and isinstance(basis, Hierarchical):
                basis = Hierarchical(min(basis.level + self._raised, most))
        if self.method and (overlay.grid.shape, basis) != (
            self.overlay.grid.shape,
            self.settings.basis,
        ):
            self._discard()
        if self.method is None:
            self.overlay, self.settings = overlay, self.settings._replace(basis=basis)

    def _with(self, counts: tuple[int, ...]) -> Overlay:
        """The usual overlay with these counts of boxes, if the mesh has room for them."""
        usual = self._usual
        for overlay in (usual, self.overlay):
            if overlay.space is usual.space and overlay.grid.shape == counts:
                return overlay
        try:
            return Overlay(usual.space, counts, usual.wish)
        except InputError:
            return usual

    def _try(self, method: GeneralFormulation) -> None:
        limit = _PATIENCE[self.operator.space.dim] if self._can_rise() else 200
        self.trial = probe(method, limit)
        if method.delicate and self.trial.settled:
            probe_boxes(method, lambda residuals: correction(self, residuals, 1e-4, 200).w)

    def reuse(self) -> Reuse:
        """What has been kept, and not built again, since the last call."""
        assert self.method is not None
        decomposition, rebuilt = self.method.decomposition, self._rebuilt
        self._rebuilt = np.zeros_like(rebuilt)
        cells, vertices = decomposition.boxes.owner >= 0, decomposition.vertex_owner >= 0
        kept = cells & ~rebuilt, vertices & ~decomposition.vertices_touching(rebuilt)
        return Reuse(*(int(mask.sum()) for mask in (kept[0], cells, kept[1], vertices)))
