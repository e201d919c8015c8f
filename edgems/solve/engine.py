"""Keeping a formulation in step with the current values of the user's forms."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems.decomposition import Overlay
from edgems.decomposition.choice import Coarse
from edgems.exceptions import Singular
from edgems.formulations.formulation import Formulation, Settings, Traits
from edgems.formulations.multilevel import MultilevelFormulation
from edgems.operator import Operator, contrast
from edgems.runtime.memory import TooLarge
from edgems.runtime.progress import Clock
from edgems.runtime.threads import tuned_for_set_up
from edgems.solve.choice import Choice, two_level
from edgems.solve.defaults import Defaults
from edgems.solve.refinement import THIN
from edgems.solve.solver import Solver
from edgems.solve.trial import tried

_PATIENCE = {2: 40, 3: 80}  # sweeps on trial, past which a higher default level is the cheaper


class Engine:
    """Builds the formulation at first need, then redoes what has changed. Collective.

    Attributes:
        bcs: The user's list of conditions, which is read at every call.
        settings: The user's choices, with the basis in use.
        formulation: The name of the one in use.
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
        self.choice = Choice(operator, coarse, settings)
        self._defaults = Defaults(operator, coarse, settings)
        self.formulation, self.version = self.choice.name(), 0
        self._lay_out()
        if self.formulation != "multilevel":
            two_level(operator, self.overlay, settings)  # refuses early
        self.solver: Solver | None = None
        self.traits: Traits | None = None
        self.kept: tuple[np.ndarray, ...] = ()

    def _lay_out(self) -> None:
        """Making the overlay is collective and `overlay` is not, so in parallel it is made now."""
        self._overlay = self._defaults.usual() if self.operator.comm.size > 1 else None

    @property
    def overlay(self) -> Overlay:
        """The coarse grid in use, or the one that the skeleton would use. Not collective."""
        self._overlay = self._overlay or self._defaults.usual()
        return self._overlay

    def turn_to_skeleton(self) -> None:
        """From the next update on."""
        self.choice.stagnated()
        self.solver = None

    @property
    def may_rise(self) -> bool:
        """Whether the skeleton's level is ours to choose, and may be higher."""
        return self.formulation == "skeleton" and self._defaults.can_rise

    def raise_level(self) -> None:
        """From the next update on."""
        self._defaults.raised += 1
        self.solver = None

    def stop_sharing(self) -> None:
        """From the next update on, each cell has its own quadrature."""
        self.solver = None
        self.operator.elements.sharing = 0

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
                solver = self._renew(solver, changed)
            while solver and not solver.settled and self._defaults.can_rise:
                solver, self._defaults.raised = None, self._defaults.raised + 1
                solver = self._build()
        assert solver
        self.solver, self.traits = solver, solver.traits
        return solver

    def _renew(self, solver: Solver | None, changed: np.ndarray) -> Solver:
        """The default gives the multilevel formulation up at once, if it finds no good pieces."""
        try:
            solver = self._update(solver.formulation, changed) if solver else self._build()
            if not (self.choice.may_turn and solver.traits.blindness > THIN):
                return solver
        except Singular:
            if not self.choice.may_turn:
                raise
        solver = None
        self.choice.stagnated()
        return self._build()

    def _still_serves(self, solver: Solver, changed: np.ndarray) -> bool:
        operator, comm, definite = self.operator, self.operator.comm, self.operator.kind.definite
        if operator.space is not solver.space or definite != solver.definite:
            return False
        if self.formulation == "multilevel":
            return True
        if comm.allreduce((operator.nullspace.fixed != solver.fixed).any(), op=MPI.LOR):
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
                    self.formulation, self.kept = self.choice.name(), ()
                    new = self._construct()
            except TooLarge:
                if not (self._defaults.lower() or self.choice.too_large()):
                    raise
            else:
                return self._update(new, np.ones(self.operator.elements.count, dtype=bool))

    def _construct(self) -> Formulation:
        if self.formulation == "multilevel":
            self._lay_out()
            return MultilevelFormulation(self.operator, self.clock)
        self._overlay, basis = self._defaults.choose(self._overlay)
        self.settings = self.settings._replace(basis=basis)
        given = self.operator, self._overlay, self.settings
        return two_level(*given)(*given, self.clock)

    def _update(self, formulation: Formulation, changed: np.ndarray) -> Solver:
        operator, traits = self.operator, formulation.update(changed)
        self.kept = tuple(map(np.logical_and, self.kept or traits.kept, traits.kept))
        fixed, definite = operator.nullspace.fixed, operator.kind.definite
        extreme = definite and contrast.is_extreme(operator)
        solver = Solver(
            operator, formulation, traits, operator.space, fixed, definite, extreme,
            contrast=contrast.of_matrices(operator),
        )  # fmt: skip
        if solver.definite:
            return solver
        with self.clock("trial"):
            return tried(solver, _PATIENCE[operator.space.dim] if self._defaults.can_rise else 200)
