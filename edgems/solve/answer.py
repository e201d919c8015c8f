"""Solving for a list of loads, and what is kept of the last answer."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems.exceptions import InputError, Singular
from edgems.operator import Operator, contrast, loads
from edgems.operator.elements import Packed
from edgems.operator.scaling import Scaling
from edgems.runtime import memory
from edgems.runtime.threads import one_thread
from edgems.solve.attempt import Attempt, Data, attempt
from edgems.solve.defaults import default_rtol
from edgems.solve.engine import Engine, Reuse
from edgems.solve.krylov import ratio
from edgems.solve.refinement import is_blurred, refine

MORE_STEPS = "raise the level or max_iterations"
_BLOCK = 32  # loads solved at once: enough for dgemm, few enough to stay in cache
_THIN = 8.0  # a `blindness` past which the estimate could be far too high
_LOST = 0.1  # an error at which nothing is left of the answer


class Answer(NamedTuple):
    """`estimate` and `iterations` are those of the worst load; the rest are the last one's."""

    w: np.ndarray  # the solution less `level`, with the digits that their sum has lost
    level: np.ndarray
    scaling: Scaling  # of all the vectors here
    load: np.ndarray
    values: np.ndarray
    jumps: np.ndarray | None  # see `two_level.Shot`
    energy: complex
    shares: np.ndarray
    error: np.ndarray | None  # as it was found for the estimate, unless a is its own norm
    estimate: float
    iterations: int
    converged: bool
    warning: str | None
    reuse: Reuse
    seconds: dict[str, float]
    version: int  # of the engine
    coefficients: Packed  # of a, as the solve left them

    def is_current(self, engine: Engine) -> bool:
        """Whether a is as the solve left it. Collective."""
        operator = engine.operator
        same = self.version == engine.version and self.coefficients.equals(operator.elements.pack())
        same = same and not engine.torn
        return not operator.space.moved() and operator.comm.allreduce(same, op=MPI.LAND)


def require_memory(operator: Operator, count: int, block: int = _BLOCK, copies: int = 3) -> None:
    """Refuse more solutions than there is room for. Collective."""
    need = operator.scalar.itemsize * operator.halo.size * (count + copies * min(count, block))
    memory.require(operator.comm, need, f"solving {count:,} loads", "pass fewer at a time")


def solve(
    engine: Engine,
    many: Sequence[loads.Load],
    rtol: float | None,
    max_iterations: int,
    into: fem.Function | None,
    guesses: Sequence[np.ndarray],
) -> tuple[list[fem.Function], Answer]:
    """The solutions, a block of loads at a time, from ``guesses`` in the user's units."""
    engine.current()
    rtol = rtol or (default_rtol(engine.operator) if engine.settings.iterates else None)
    operator, solutions, estimate, steps, errors = engine.operator, [], 0.0, 0, None
    block, scaling, worst_imbalance = _BLOCK, operator.scaling, 0.0
    guesses = [scaling.to_solver(guess.copy()) for guess in guesses] if rtol else []
    if _needs_refinement(engine) and len(many) > 1:  # that keeps more of each
        require_memory(operator, len(many), block := _BLOCK // 2, copies=11)
    with one_thread(), engine.clock("solve"):
        operator.follow_norm()
        values, held = operator.boundary_values(), np.flatnonzero(operator.dirichlet)
        room = np.empty((operator.halo.owned, min(len(many), block)), operator.scalar, order="F")
        for start in range(0, len(many), block):
            vectors, boundary = loads.assemble(operator, many[start : start + block], room)
            last_load = vectors[:, -1].copy()
            data = Data(vectors, boundary, values, guesses)
            try:
                (w, level, report, jumps), errors, off = _block(engine, data, rtol, max_iterations)
            except Singular:
                contrast.refuse_extreme(operator)
                raise
            worst_imbalance = max(worst_imbalance, off)
            if not np.isfinite([report.energy, report.estimate]).all():
                raise InputError("the solution overflows: scale κ, the load or the domain")
            last_w = w[:, -1].copy()
            w += level
            w[held] = values[held, None]
            solutions += [operator.function(column, into) for column in scaling.to_user(w).T]
            estimate = max(estimate, float(report.estimate.max()))
            steps = max(steps, report.iterations)
    energy, warning = (scaling.fields.signs[0] * report.energy[-1]).item(), None
    if rtol is not None and not estimate <= rtol:
        warning = _shortfall(estimate, steps, rtol, max_iterations, not engine.trial.settled)
    elif rtol is not None and worst_imbalance > max(0.01, 10 * rtol):
        warning = (
            "the flow is right, but rounding has spoilt the values where κ is least: keep the "
            "contrast below about 1e12, or leave those cells out of the mesh"
        )
    feeds_back = into is not None and any(f.x is into.x for f in operator.a.coefficients())
    return solutions, Answer(
        w=last_w,
        level=level[:, -1],
        scaling=scaling,
        load=last_load,
        values=values,
        jumps=jumps,
        energy=energy.real if operator.factorisation.definite else energy,
        shares=report.shares[:, -1],
        error=None if errors is None else errors[:, -1].copy(),
        estimate=estimate,
        iterations=steps,
        converged=rtol is None or bool(estimate <= rtol),
        warning=warning,
        reuse=engine.reuse(),
        seconds=engine.clock.restart(),
        version=engine.version,
        # With κ(u), filling the user's Function has just changed a.
        coefficients=operator.elements.pack() if feeds_back else operator.elements.packed,
    )


def _needs_refinement(engine: Engine) -> bool:
    """Whether the local residuals cannot give the estimate, whatever the load."""
    operator = engine.operator
    several = operator.scaling.fields.number > 1
    return several or operator.norm is not operator.energy or engine.blindness > _THIN


def _block(
    engine: Engine, data: Data, rtol: float | None, limit: int
) -> tuple[Attempt, np.ndarray | None, float]:
    """The solutions, their errors if found, and `contrast.worst_imbalance` if it matters."""
    operator, errors, worst_imbalance = engine.operator, None, 0.0
    always, scalar = _needs_refinement(engine), operator.block_size == 1
    extreme = scalar and not always and engine.extreme
    kept = np.array(data.loads, order="C") if always or extreme or not scalar else None
    found = attempt(engine, data, rtol, limit)
    if kept is not None and extreme:
        w, level, report, _ = found
        blur = np.sqrt(ratio(contrast.rounding_energy(operator, w), report.scale))
        found = found._replace(report=report._replace(estimate=np.maximum(report.estimate, blur)))
        if rtol is not None:
            residuals = operator.residual(kept, w, level)
            worst_imbalance = contrast.worst_imbalance(operator, residuals, w + level)
        elif blur.max() > _LOST:
            contrast.refuse_extreme(operator)
    elif kept is not None and (always or is_blurred(engine, found, rtol)):
        found, errors = refine(engine, kept, found, rtol, limit)
    if rtol is not None and not found.report.estimate.max() <= max(rtol, _LOST):
        contrast.refuse_extreme(operator)
    return found, errors, worst_imbalance


def _shortfall(estimate: float, steps: int, rtol: float, limit: int, stuck: bool) -> str:
    """Why an answer has not converged, and what to do."""
    cause, cure = ("stagnation", "raise the level") if stuck else ("rounding", "ask for less")
    if steps >= limit:
        cause, cure = f"the limit of {limit} steps", MORE_STEPS
    return (
        f"{cause} stopped the iteration at an estimated error of {estimate:.1e}, short of "
        f"rtol = {rtol:g}: {cure}"
    )
