"""Keeping a formulation in step with the current values of the user's forms."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems.bases import MsFEM
from edgems.bases.basis import recipe_of
from edgems.decomposition import Overlay
from edgems.decomposition.choice import Coarse
from edgems.exceptions import InputError
from edgems.formulations.formulation import Formulation, Settings, Traits
from edgems.formulations.skeleton import SkeletonFormulation
from edgems.operator import Operator, contrast
from edgems.runtime.memory import TooLarge
from edgems.runtime.progress import Clock
from edgems.runtime.threads import tuned_for_set_up
from edgems.solve.defaults import Defaults
from edgems.solve.solver import Solver
from edgems.solve.trial import tried

type Constructor = Callable[[Operator, Overlay, Settings, Clock], Formulation]

_PATIENCE = {2: 40, 3: 80}  # sweeps on trial, past which a higher default level is the cheaper


def choose_formulation(operator: Operator, overlay: Overlay, settings: Settings) -> Constructor:
    """Refuses a name, a basis and a space that do not go together."""
    name, basis = settings.formulation, settings.basis
    if name not in ("skeleton", "paper"):
        raise InputError(f"unknown formulation {name!r}: use 'skeleton' or 'paper'")
    oversampled = isinstance(basis, MsFEM) and basis.oversampling > 0
    recipe_of(basis, operator.space.dim, name == "paper")
    if name == "skeleton":
        if oversampled:
            raise InputError("oversampled MsFEM is nonconforming: use the formulation 'paper'")
        return SkeletonFormulation
    from edgems.formulations import oversampling, paper  # with SciPy modules that are slow to load

    operator.require_simple()
    if not oversampled:
        return paper.PaperFormulation
    oversampling.check_grid(overlay)
    return oversampling.OversampledFormulation


class Engine:
    """Builds the formulation at first need, then redoes what has changed. Collective.

    Attributes:
        bcs: The user's list of conditions, which is read at every call.
        settings: The user's choices, with the basis in use.
        solver: As of the last update. It is None until the first, and if one was cut short.
        version: Counts the updates.
        traits: Of the last update that was finished.
        kept: Masks of the boxes and neighbourhoods not rebuilt since the last answer.
    """

    def __init__(
        self,
        operator: Operator,
        bcs: list[fem.DirichletBC],
        coarse: Coarse,
        settings: Settings,
        clock: Clock,
    ) -> None:
        self.operator, self.bcs, self.settings, self.clock = operator, bcs, settings, clock
        self._defaults = Defaults(operator, coarse, settings)
        self.overlay, self.version = self._defaults.usual, 0
        self._construct = choose_formulation(operator, self.overlay, settings)
        self.solver: Solver | None = None
        self.traits: Traits | None = None
        self.kept: tuple[np.ndarray, ...] = ()

    def current(self) -> Solver:
        """The solver for the values of this moment."""
        operator, comm = self.operator, self.operator.comm
        # Until the update is through there is no solver, so an exception leaves nothing stale.
        solver, self.solver = self.solver, None
        if comm.allreduce(solver is None, op=MPI.LOR):
            solver = None
        with tuned_for_set_up(), contrast.named_if_singular(operator):
            with self.clock("layout"):
                changed = operator.follow(self.bcs, afresh=solver is None)
                if solver and changed is not None and not self._still_serves(solver, changed):
                    solver = None
            if changed is not None:
                self.version += 1
                solver = self._update(solver.formulation, changed) if solver else self._build()
            while solver and not solver.settled and self._defaults.can_rise:
                solver, self._defaults.raised = None, self._defaults.raised + 1
                solver = self._build()
        assert solver
        self.solver, self.traits = solver, solver.traits
        return solver

    def _still_serves(self, solver: Solver, changed: np.ndarray) -> bool:
        operator, comm, spare = self.operator, self.operator.comm, self.settings.spare
        fixed, definite = operator.nullspace.fixed, operator.kind.definite
        moved = (fixed != solver.fixed) if spare is None else fixed > spare
        if self.overlay.space is not operator.space or comm.allreduce(moved.any(), op=MPI.LOR):
            return False
        if definite != solver.definite:
            return False
        # Waves want their own grid and basis, but a change in a few cells is not worth that.
        if not definite and 2 * comm.allreduce(changed.sum()) > operator.space.cells:
            overlay, basis = self._defaults.choose(self.overlay)
            return (overlay.grid.shape, basis) == (self.overlay.grid.shape, self.settings.basis)
        return True

    def _build(self) -> Solver:
        while True:
            try:
                with self.clock("layout"):
                    self.overlay, basis = self._defaults.choose(self.overlay)
                    self.settings, self.kept = self.settings._replace(basis=basis), ()
                    new = self._construct(self.operator, self.overlay, self.settings, self.clock)
            except TooLarge:
                if not self._defaults.lower():
                    raise
            else:
                return self._update(new, np.ones(self.operator.elements.count, dtype=bool))

    def _update(self, formulation: Formulation, changed: np.ndarray) -> Solver:
        operator, traits = self.operator, formulation.update(changed)
        self.kept = tuple(map(np.logical_and, self.kept or traits.kept, traits.kept))
        fixed, definite = operator.nullspace.fixed, operator.kind.definite
        extreme = definite and contrast.is_extreme(operator)
        solver = Solver(operator, formulation, traits, fixed, definite, extreme)
        if solver.definite:
            return solver
        with self.clock("trial"):
            return tried(solver, _PATIENCE[operator.space.dim] if self._defaults.can_rise else 200)
