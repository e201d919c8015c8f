"""Keeping a formulation in step with the current values of the user's forms."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.bases.basis import Basis
from edgems.decomposition import Overlay
from edgems.decomposition.choice import Coarse
from edgems.exceptions import InputError, Singular
from edgems.operator import Operator, contrast
from edgems.operator.anisotropy import reach
from edgems.operator.factorisation import NotDefinite
from edgems.runtime.memory import TooLarge
from edgems.runtime.progress import Clock
from edgems.runtime.threads import uninterrupted
from edgems.solve.attempt import correction
from edgems.solve.defaults import Defaults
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
        torn: Whether an exception has cut an update short. The next one then starts afresh.
        extreme: Whether the contrast is so high that rounding must be watched.
        one_shot: The formulation's solve, once it is built.
        settings: The user's choices, with the basis in use.
        trial: What `probe` has shown of the iteration, if a is no norm.
        coarse_dofs: The number of basis functions.
        spectral_gap: The least eigenvalue that a neighbourhood leaves out, if any does.
    """

    one_shot: OneShot
    _fixed: np.ndarray

    def __init__(
        self, operator: Operator, bcs: list[Any], coarse: Coarse, settings: Settings, clock: Clock
    ) -> None:
        self.operator, self.bcs, self.clock = operator, bcs, clock
        self.settings, self._defaults = settings, Defaults(operator, coarse, settings)
        self.overlay = self._defaults.usual
        self.trial = Probe(1.0, True)
        self._kind = _choose_formulation(settings.formulation, settings.basis, self.overlay)
        if settings.formulation == "paper":
            operator.require_simple()
        settings.basis._size(operator.space.dim, self._kind.local_problem.has_neumann)
        self.method: TwoLevel | None = None
        self._dirty = np.ones(operator.elements.count, dtype=bool)
        self.version, self.torn, self.extreme = 0, False, False
        self.coarse_dofs: int | None = None
        self.spectral_gap: float | None = None

    @property
    def formulation(self) -> TwoLevel:
        """As `current` left it."""
        assert self.method is not None
        return self.method

    def current(self) -> TwoLevel:
        """The formulation for the values of this moment."""
        afresh = self.operator.comm.allreduce(self.torn, op=MPI.LOR)
        self.torn = True
        if afresh:
            self._discard()
        with uninterrupted():
            method = self._update(afresh)
        self.torn = False
        return method

    def _update(self, afresh: bool) -> TwoLevel:
        first = True
        while True:
            try:
                method = self._current(first, afresh)
            except NotDefinite as cause:
                self._generalise(cause)
                first = False
                continue
            except TooLarge:
                if self.method or not self._defaults.lower():
                    raise
                continue
            except Singular:
                contrast.refuse_extreme(self.operator)
                raise
            if self.trial.settled or not self._defaults.can_rise:
                return method
            del method
            self._defaults.raised += 1
            self._discard()

    def _generalise(self, cause: NotDefinite) -> None:
        self.operator.refuse_mistakes(cause)
        if self.settings.formulation == "paper":
            raise InputError(str(cause)) from None
        self._discard()
        self.operator.generalise()

    def _discard(self) -> None:
        self.method, self._dirty[:], self.version = None, True, self.version + 1
        vars(self).pop("one_shot", None)  # or it would keep the old factors alive

    def _current(self, first: bool, afresh: bool) -> TwoLevel:
        operator, comm = self.operator, self.operator.comm
        with self.clock("layout"):
            operator.follow_mesh()
            if self.overlay.space is not operator.space:
                self._discard()
            moved = comm.allreduce(operator.follow_conditions(self.bcs), op=MPI.LOR)
            if moved and self.settings.spare is None:
                self._discard()
            operator.elements.refresh(self._dirty)
            if self.method and not comm.allreduce(moved or self._dirty.any(), op=MPI.LOR):
                return self.method
            self.version += 1
            if first and operator.follow_scaling(afresh):
                self._discard()
            if first and operator.specialise():
                self._discard()
            operator.settle()
            fixed, reaches = operator.nullspace.fixed, reach(operator)
            if self.method and comm.allreduce(not np.array_equal(fixed, self._fixed), op=MPI.LOR):
                self._fixed = fixed
                if not self.method.hold(fixed):
                    self._discard()
            general = not operator.factorisation.definite
            # A change in a few cells is not worth another grid, and the loss of all the rest.
            if not self.method or (general and self._mostly_dirty()):
                self._choose(reaches)
            if self.method is None:
                kind = GeneralFormulation if general else self._kind
                self.method = kind(operator, self.overlay, self.settings, self.clock)
                self._fixed = fixed
                self._rebuilt = np.zeros(self.overlay.numbering.boxes, dtype=bool)
        method = self.method
        boxes = method.decomposition.boxes.touched_by(self._dirty)
        self.one_shot, self.blindness = method.algorithm(boxes), blindness(method, reaches)
        self.extreme = method.contrast() > contrast.SAFE < contrast.of(operator)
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

    def _mostly_dirty(self) -> bool:
        return 2 * self.operator.comm.allreduce(self._dirty.sum()) > self.operator.space.cells

    def _choose(self, reaches: np.ndarray) -> None:
        """Take the grid and the basis for the current values. Discards a method that has others."""
        overlay, basis = self._defaults.choose(reaches, self.overlay)
        same = overlay.grid.shape == self.overlay.grid.shape and basis == self.settings.basis
        if self.method and not same:
            self._discard()
        if self.method is None:
            self.overlay, self.settings = overlay, self.settings._replace(basis=basis)

    def _try(self, method: GeneralFormulation) -> None:
        limit = _PATIENCE[self.operator.space.dim] if self._defaults.can_rise else 200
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
