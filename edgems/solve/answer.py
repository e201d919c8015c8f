"""Solving for a list of loads, and what is kept of the last answer."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.operator import Operator, loads
from edgems.operator.elements import Packed
from edgems.runtime import memory
from edgems.runtime.threads import one_thread
from edgems.solve.attempt import Data, attempt
from edgems.solve.engine import Engine, Reuse
from edgems.solve.refinement import is_blurred, refine

_BLOCK = 32  # loads solved at once: enough for dgemm, few enough to stay in cache


class Answer(NamedTuple):
    """`estimate` and `iterations` are those of the worst load; the rest are the last one's."""

    w: np.ndarray  # the solution less `level`, with the digits that their sum has lost
    level: np.ndarray
    load: np.ndarray
    values: np.ndarray
    jumps: np.ndarray | None  # see `two_level.Shot`
    energy: complex
    shares: np.ndarray
    error: np.ndarray | None  # as it was found for the estimate, unless a is its own norm
    estimate: float
    iterations: int
    converged: bool
    reuse: Reuse
    seconds: dict[str, float]
    version: int  # of the engine
    coefficients: Packed  # of a, as the solve left them

    def is_current(self, engine: Engine) -> bool:
        """Whether a is as the solve left it. Collective."""
        operator = engine.operator
        same = self.version == engine.version and self.coefficients.equals(operator.elements.pack())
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
    """The solutions, a block of loads at a time. Collective."""
    engine.current()
    operator, solutions, estimate, steps, errors = engine.operator, [], 0.0, 0, None
    block = _BLOCK
    if operator.norm is not operator.energy and len(many) > 1:  # refinement keeps more of each
        require_memory(operator, len(many), block := _BLOCK // 2, copies=11)
    with one_thread(), engine.clock("solve"):
        operator.follow_norm()
        values, held = operator.boundary_values(), np.flatnonzero(operator.dirichlet)
        room = np.empty((operator.halo.owned, min(len(many), block)), operator.scalar, order="F")
        for start in range(0, len(many), block):
            vectors, boundary = loads.assemble(operator, many[start : start + block], room)
            last_load = vectors[:, -1].copy()
            own_norm = operator.norm is operator.energy
            kept = None if own_norm and operator.block_size == 1 else np.array(vectors, order="C")
            data = Data(vectors, boundary, values, guesses if rtol else ())
            found = attempt(engine, data, rtol, max_iterations)
            if kept is not None and (not own_norm or is_blurred(engine, found, rtol)):
                found, errors = refine(engine, kept, found, rtol, max_iterations)
            w, level, report, jumps = found
            if not np.isfinite([report.energy, report.estimate]).all():
                raise InputError("the solution overflows: scale κ, the load or the domain")
            last_w = w[:, -1].copy()
            w += level
            w[held] = values[held, None]
            solutions += [operator.function(column, into) for column in w.T]
            estimate = max(estimate, float(report.estimate.max()))
            steps = max(steps, report.iterations)
    energy = report.energy[-1].item()
    feeds_back = into is not None and any(f.x is into.x for f in operator.a.coefficients())
    return solutions, Answer(
        w=last_w,
        level=level[:, -1],
        load=last_load,
        values=values,
        jumps=jumps,
        energy=energy.real if operator.factorisation.definite else energy,
        shares=report.shares[:, -1],
        error=None if errors is None else errors[:, -1].copy(),
        estimate=estimate,
        iterations=steps,
        converged=rtol is None or bool(estimate <= rtol),
        reuse=engine.reuse(),
        seconds=engine.clock.restart(),
        version=engine.version,
        # With κ(u), filling the user's Function has just changed a.
        coefficients=operator.elements.pack() if feeds_back else operator.elements.packed,
    )


def shortfall(
    estimate: float,
    steps: int,
    rtol: float | None,
    limit: int,
    more_steps: str,
    stuck: bool = False,
) -> str:
    """Why an answer has not converged, and what to do: ``more_steps``, if it met the limit."""
    cause, cure = ("stagnation", "raise the level") if stuck else ("rounding", "ask for less")
    if steps >= limit:
        cause, cure = f"the limit of {limit} steps", more_steps
    return (
        f"{cause} stopped the iteration at an estimated error of {estimate:.1e}, short of "
        f"rtol = {rtol:g}: {cure}"
    )
