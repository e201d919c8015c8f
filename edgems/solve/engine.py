"""The one loop that tries methods in turn, and keeps the one in use in step with the forms."""

from collections.abc import Callable, Container
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems.exceptions import Singular
from edgems.multigrid.transport import Unstable
from edgems.multiscale.formulation import Formulation, Method, Traits
from edgems.operator import Operator, contrast
from edgems.runtime.memory import TooLarge
from edgems.runtime.progress import Clock
from edgems.runtime.threads import tuned_for_set_up
from edgems.solve.block import MOST_STEPS
from edgems.solve.choice import Chooser, Options, Setback, formulation_of
from edgems.solve.drift import Snapshot
from edgems.solve.refinement import HARDLY_VISIBLE
from edgems.solve.solver import Solver
from edgems.solve.trial import tried

_TRIAL_SWEEPS = {2: 40, 3: 80}  # sweeps on trial, past which a higher default level is the cheaper
_TRIAL_CYCLES = 60  # the same for the multilevel formulation and the skeleton

# Work returns its result, or one of the given setbacks, for each of which a fallback exists.
type Work[T] = Callable[[Solver, Container[Setback]], T | Setback]


class _Outdated(NamedTuple):
    formulation: Formulation
    changed: np.ndarray  # a mask of the owned cells
    slightly: bool
    snapshot: Snapshot | None = None  # of the operator now, if one has been taken


class Engine:
    """Builds a formulation at first need, then redoes what has changed. Collective.

    The method is chosen anew once most cells have changed since the last choice. But while all
    changes are slight, the preconditioner stays as it is, and the formulation is only touched up.

    Attributes:
        bcs: The user's list of conditions, which is read at every call.
        method: The one in use.
        first: The one that a new problem would try first.
        history: The methods that were given up since the last choice, and why.
        solver: As of the last update. It is None until the first, and if one was cut short.
        version: Counts the changes of the operator.
        traits: Of the last update that was finished.
        kept: As in `Traits`, over all the updates since the last answer.
    """

    def __init__(
        self, operator: Operator, bcs: list[fem.DirichletBC], options: Options, clock: Clock
    ) -> None:
        self.operator, self.bcs, self.clock, self.version = operator, bcs, clock, 0
        self.chooser = Chooser(operator, options)
        self.method = self.first = self.chooser.first()
        self.history: list[tuple[Method, Setback]] = []
        self.solver: Solver | None = None
        self.traits: Traits | None = None
        self.kept: tuple[np.ndarray, ...] = ()
        self._unlike = np.zeros(operator.elements.count, bool)  # the cells changed since the choice
        self._behind = np.zeros_like(self._unlike)  # those touched up since the last update
        self._updated: Snapshot | None = None  # the operator, as of that update
        self._outdated: _Outdated | None = None

    def run[T](self, work: Work[T]) -> T:
        """Do some work with the first method that serves the values of this moment."""
        with contrast.named_if_singular(self.operator):
            self._follow()
        return self.attempt(work)

    def attempt[T](self, work: Work[T]) -> T:
        """The same, for the values that were read last."""
        with contrast.named_if_singular(self.operator):
            while True:
                fallbacks = self.chooser.fallbacks(self.method, self.history)
                outcome = self._try(work, fallbacks)
                if not isinstance(outcome, Setback):
                    return outcome
                if self._lags():  # the old preconditioner may be to blame, and not the method
                    self._behind[:] = False
                    self._take(self.method)
                    continue
                self.history.append((self.method, outcome))
                with self.clock("layout"):
                    self._take(fallbacks[outcome]())

    def current(self) -> Solver:
        return self.run(lambda solver, _: solver)

    def rebuilt(self) -> Solver:
        """`current`, with the basis that a new problem would have."""
        solver = self.current()
        if not (solver.formulation.has_boxes and self._lags()):
            return solver
        self.solver, self._outdated = None, _Outdated(solver.formulation, self._behind, False)
        return self.attempt(lambda solver, _: solver)

    def _lags(self) -> bool:
        return self.operator.comm.allreduce(self._behind.any(), op=MPI.LOR)

    def _try[T](self, work: Work[T], allowed: Container[Setback]) -> T | Setback:
        try:
            self.solver = solver = self.solver or self._set_up(allowed)
            if Setback.NO_PIECES in allowed and solver.traits.visible < HARDLY_VISIBLE:
                return Setback.NO_PIECES
            for setback in () if solver.settled else (Setback.STAGNATED, Setback.SLOW):
                if setback in allowed:
                    return setback
            return work(solver, allowed)
        except TooLarge:
            # With a solver built, it is the loads that do not fit, and no other method would help.
            if self.solver or Setback.TOO_LARGE not in allowed:
                raise
            return Setback.TOO_LARGE
        except Singular as error:
            if Setback.NO_PIECES not in allowed:
                raise
            if isinstance(error, Unstable):
                return Setback.UNSTABLE
            return Setback.SLOW if self.solver else Setback.NO_PIECES

    def _follow(self) -> None:
        """Read the user's values. The solver stays only if none has changed."""
        operator, comm = self.operator, self.operator.comm
        # Until an update is through there is no solver, so an exception leaves nothing stale.
        solver, self.solver, self._outdated = self.solver, None, None
        solver = None if comm.allreduce(solver is None, op=MPI.LOR) else solver
        with self.clock("layout"):
            changed = operator.follow(self.bcs, afresh=solver is None)
            if changed is None:
                self.solver = solver
                return
            self.version += 1
            before, self.first = self.method, self.chooser.first()
            if solver and (solver.space, solver.definite) != (
                operator.space,
                operator.kind.definite,
            ):
                solver = None
            self._unlike |= changed
            slack, updated = solver.formulation.slack if solver else 0.0, self._updated
            now = Snapshot(operator) if slack and updated else None
            slight = bool(now and updated and updated.is_near(now, slack))
            unlike = 2 * comm.allreduce(self._unlike.sum()) > operator.space.cells
            if not solver or (unlike and not slight):
                self.history, self._unlike[:] = [], False
                self._take(self.first)
        if solver and self.method == before:
            moved = comm.allreduce((operator.nullspace.fixed != solver.fixed).any(), op=MPI.LOR)
            if not (moved and solver.formulation.has_boxes):
                self._outdated = _Outdated(solver.formulation, changed, slight, now)

    def _take(self, method: Method) -> None:
        self.method, self.solver, elements = method, None, self.operator.elements
        if elements.shares_quadrature != method.shares_quadrature:
            elements.shares_quadrature = method.shares_quadrature
            self.operator.follow(self.bcs, afresh=True)

    def _set_up(self, allowed: Container[Setback]) -> Solver:
        operator, outdated, self._outdated = self.operator, self._outdated, None
        with tuned_for_set_up():
            if outdated is None:
                with self.clock("layout"):
                    new = formulation_of(self.method)(operator, self.method, self.clock)
                outdated, self.kept = _Outdated(new, np.ones_like(self._behind), False), ()
            formulation, changed, slightly, now = outdated
            self._behind = self._behind | changed
            if slightly:
                traits = formulation.touch_up(changed)
            else:
                changed, self._behind = self._behind, np.zeros_like(changed)
                traits = formulation.update(changed)
                self._updated = (now or Snapshot(operator)) if formulation.slack else None
            self.traits = traits
            self.kept = tuple(map(np.logical_and, self.kept or traits.kept, traits.kept))
            solver = Solver.of(formulation, traits)
            if solver.definite:
                return solver
            limit = (
                _TRIAL_SWEEPS[operator.space.dim] if Setback.STAGNATED in allowed else MOST_STEPS
            )
            with self.clock("trial"):
                return tried(solver, _TRIAL_CYCLES if Setback.SLOW in allowed else limit)
