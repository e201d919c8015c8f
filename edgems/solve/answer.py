"""Solving for a list of loads, and what is kept of the last answer."""

from collections.abc import Callable, Container, Sequence
from functools import partial
from itertools import batched
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.multiscale.decomposition import Overlay
from edgems.multiscale.decomposition.hats import Hats
from edgems.operator import Operator, cells, loads
from edgems.operator.scaling import Scaling
from edgems.operator.tabulation import Packed
from edgems.runtime import memory
from edgems.runtime.parallel import allreduce
from edgems.solve import flows, refinement
from edgems.solve.block import MOST_STEPS, Goal, Loads, Solution
from edgems.solve.choice import Setback, formulation_of
from edgems.solve.engine import Engine
from edgems.solve.sharing import blurs
from edgems.solve.solver import Solver
from edgems.solve.trial import singular
from edgems.text import in_command, option

DEFAULT_RTOL = 1e-6  # unless a basis or the paper formulation is named
# The errors of time steps add up, and in a wave they grow as the square of the number of steps.
_STEP_RTOL = 1e-9
_MOST_CYCLES = 80  # multilevel steps, which take about as long as a solve by the skeleton
_WORTHLESS = 0.5  # an error, if it is rounding that leaves it
_ROUNDED = 1e-9  # an error at which the skeleton would be stopped by rounding too


class Answer(NamedTuple):
    """The estimates and `iterations` are the worst load's; the rest is of the last load."""

    w: np.ndarray
    offset: np.ndarray
    load: np.ndarray
    values: np.ndarray
    scaling: Scaling  # of all those vectors
    jumps: np.ndarray | None
    shares: np.ndarray
    error: np.ndarray | None
    energy: complex
    estimate: float
    value_estimate: float | None
    iterations: int
    converged: bool
    warning: str | None
    kept: tuple[np.ndarray, ...]  # as in `Engine`
    inherited: int  # the entries of the engine's history that earlier calls had left
    seconds: dict[str, float]
    version: int  # of the engine
    coefficients: Packed  # of a, as the solve left them

    def guess(self) -> np.ndarray:
        """The solution's owned values, in the user's units."""
        return self.scaling.to_user(self.w + self.offset)

    def is_current(self, engine: Engine) -> bool:
        """Whether a is as the solve left it. Collective."""
        operator, same = engine.operator, engine.solver and self.version == engine.version
        same = bool(same) and self.coefficients.equals(operator.elements.pack())
        return not operator.space.moved() and operator.comm.allreduce(same, op=MPI.LAND)

    def _residual(self, operator: Operator) -> np.ndarray:
        return operator.residual(*(x[:, None] for x in (self.load, self.w, self.offset)))

    def outflows(self, solver: Solver) -> np.ndarray:
        """See `flows.outflows`. Collective."""
        return flows.outflows(solver, self._residual(solver.operator)) / self.scaling.rows

    def error_shares(self, solver: Solver, overlay: Callable[[], Overlay]) -> fem.Function:
        """Each region's share of the squared estimate, on its cells. Collective.

        The ``overlay`` gives the regions, if the formulation has none.
        """
        operator, shares, error = solver.operator, self.shares, self.error
        regions = (solver.traits.regions or Hats(overlay(), rim=True).nearest)()
        if error is None and not len(shares):
            error = solver.solve_for_error(self._residual(operator), refinement.ROUGH_GOAL).w[:, 0]
        if error is not None:
            count = operator.comm.allreduce(regions.max(initial=0), op=MPI.MAX) + 1
            shares = np.bincount(regions, operator.norm.by_cell(error), count).astype(float)
        shares = allreduce(operator.comm, shares)
        return cells.function(operator, shares[regions] / (shares.sum() or 1.0), "error share")


def block_that_fits(engine: Engine, count: int, refined: bool = False) -> int:
    """How many loads to take at once. Refuses more solutions than there is room for. Collective."""
    operator, copies, block = engine.operator, 3, formulation_of(engine.method).loads_at_once
    if refined:  # that keeps more of each load
        block, copies = -(-block // 2), 11
    need = operator.scalar.itemsize * operator.halo.size * (count + copies * min(count, block))
    memory.require(operator.comm, need, f"solving {count:,} loads", "pass fewer at a time")
    return block


def solve(
    engine: Engine,
    many: Sequence[loads.Load],
    goal: Goal,
    guesses: Sequence[np.ndarray] = (),
    into: fem.Function | None = None,
    adjoint: bool = False,
) -> tuple[list[fem.Function], Answer]:
    """The solutions, a block of loads at a time, from ``guesses`` in the user's units.

    An ``adjoint`` problem has zero Dirichlet data, and its loads need not balance.
    """
    given = engine, many, goal, guesses, into, adjoint, list(engine.history)
    return engine.run(partial(_solve, *given))


def _solve(
    engine: Engine, many: Sequence[loads.Load], goal: Goal, guesses: Sequence[np.ndarray],
    into: fem.Function | None, adjoint: bool, history: Sequence[object], solver: Solver,
    allowed: Container[Setback],
) -> tuple[list[fem.Function], Answer] | Setback:  # fmt: skip
    """Solve with one method. A setback is returned before ``into`` is written."""
    operator = engine.operator
    if goal.rtol is None and engine.method.iterates:
        # A time step has a mass term, and a load that could hold the last solution.
        mass = operator.elements.has_mass and operator.nullspace.sums is not None
        in_time = mass and any(load.may_hold_a_solution for load in many)
        goal = goal._replace(rtol=_STEP_RTOL if in_time else DEFAULT_RTOL, enough=DEFAULT_RTOL)
    goal = _within_patience(goal, allowed)
    scaling, solutions, estimate, steps, in_values = operator.scaling, [], 0.0, 0, None
    guesses = [scaling.to_solver(guess.copy()) for guess in guesses] if goal.rtol else []
    refined = refinement.is_always_needed(solver)
    block = block_that_fits(engine, len(many), refined) if len(many) > 1 else 1
    with engine.clock("solve"):
        operator.follow_norm()
        values, held = operator.boundary_values(), np.flatnonzero(operator.dirichlet)
        values = np.zeros_like(values) if adjoint else values
        room = np.empty((operator.halo.owned, min(len(many), block)), operator.scalar, order="F")
        for some in batched(many, block):
            vectors, boundary = loads.assemble(operator, some, room, any_balance=adjoint)
            last_load = vectors[:, -1].copy()
            found = refinement.solve(solver, Loads(vectors, boundary, values, guesses), goal)
            if not np.isfinite([found.energy, found.estimate]).all():
                raise InputError("the solution overflows: scale κ, the load or the domain")
            if setback := _setback(operator, found, goal, allowed):
                return setback
            rounded = goal.rtol and solver.settled and found.iterations < goal.limit
            worthless = found.worst > max(_WORTHLESS, goal.rtol or 0.0)
            if rounded and worthless and operator.convects_a_scalar:
                raise singular(operator)
            u, last_w = found.w, found.w[:, -1].copy()
            u += found.offset
            u[held] = values[held, None]
            solutions += [operator.function(column, into) for column in scaling.to_user(u).T]
            estimate = max(estimate, float(found.estimate.max()))
            steps = max(steps, found.iterations)
            if found.value_estimate is not None:
                in_values = max(in_values or 0.0, float(found.value_estimate.max()))
    worst = max(estimate, in_values or 0.0)
    converged, kept, engine.kept = not goal.accepted or worst <= goal.accepted, engine.kept, ()
    feeds_back = into is not None and any(f.x is into.x for f in operator.a.coefficients())
    return solutions, Answer(
        w=last_w,
        offset=found.offset[:, -1],
        load=last_load,
        values=values,
        scaling=scaling,
        jumps=found.jumps,
        shares=found.shares[:, -1],
        error=None if found.error is None else found.error[:, -1].copy(),
        energy=(scaling.fields.signs[0] * found.energy[-1]).item(),
        estimate=estimate,
        value_estimate=in_values,
        iterations=steps,
        converged=bool(converged),
        warning=None if converged else _shortfall(worst, steps, goal, solver),
        kept=kept,
        inherited=sum(old is new for old, new in zip(history, engine.history, strict=False)),
        seconds=engine.clock.restart(),
        version=engine.version,
        # With κ(u), filling the user's Function has just changed a.
        coefficients=operator.elements.pack() if feeds_back else operator.elements.packed,
    )


def solve_columns(
    engine: Engine, vectors: np.ndarray, goal: Goal, values: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """Real solutions for real loads, all in the user's units, and the worst estimate.

    It is for a definite form whose values were read already. The Dirichlet ``values`` default to 0.
    """
    scaling, solutions, worst = engine.operator.scaling, np.empty(vectors.shape, order="F"), 0.0
    values = np.zeros(len(vectors)) if values is None else scaling.to_solver(values.copy())

    def work(some: slice, solver: Solver, allowed: Container[Setback]) -> Solution | Setback:
        data = Loads(scaling.of_loads(np.array(vectors[:, some], order="F")), None, values)
        found = refinement.solve(solver, data, aim := _within_patience(goal, allowed))
        others = {setback for setback in Setback if setback in allowed} - {Setback.BLURRED}
        return _setback(engine.operator, found, aim, others) or found

    step = formulation_of(engine.method).loads_at_once
    for some in (slice(start, start + step) for start in range(0, vectors.shape[1], step)):
        found = engine.attempt(partial(work, some))
        np.add(found.w.real, found.offset.real, out=solutions[:, some])
        worst = max(worst, found.worst)
    return scaling.to_user(solutions), worst


def _within_patience(goal: Goal, allowed: Container[Setback]) -> Goal:
    return goal._replace(limit=min(goal.limit, _MOST_CYCLES)) if Setback.SLOW in allowed else goal


def _setback(
    operator: Operator, found: Solution, goal: Goal, allowed: Container[Setback]
) -> Setback | None:
    """The reason, among those ``allowed``, for which another method should solve again."""
    if Setback.BLURRED in allowed and blurs(operator, found, goal.accepted or found.estimate):
        return Setback.BLURRED
    floor = 0.0 if found.iterations >= goal.limit else _ROUNDED
    if Setback.SLOW in allowed and found.worst > max(goal.accepted or 0.0, floor):
        return Setback.SLOW
    spent = found.iterations >= max(goal.limit, MOST_STEPS)
    if Setback.STAGNATED in allowed and spent and found.worst > (goal.accepted or np.inf):
        return Setback.STAGNATED
    return None


def _shortfall(estimate: float, steps: int, goal: Goal, solver: Solver) -> str:
    """Why an answer has not converged, and what to do."""
    cause, cure = "stagnation", "raise the level"
    if not solver.formulation.has_boxes:
        cure = f"use {option('formulation', 'skeleton')}"
    elif in_command.get():
        cure = "raise --level, or use a smaller --coarse"
    if steps >= goal.limit:
        cause = f"the limit of {goal.limit} steps"
        cure += "" if in_command.get() else ", or raise max_iterations"
    elif solver.settled:
        cause, cure = "rounding", "ask for less"
    return (
        f"{cause} stopped the iteration at an estimated error of {estimate:.1e}, short of "
        f"rtol = {goal.accepted:g}: {cure}"
    )
