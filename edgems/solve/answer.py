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
from edgems.solve import iteration
from edgems.solve.engine import Engine, Reuse
from edgems.solve.task import Task

_BLOCK = 32  # loads solved at once: enough for dgemm, few enough to stay in cache


class Answer(NamedTuple):
    """`estimate` and `iterations` are those of the worst load; the rest are the last one's."""

    w: np.ndarray  # the solution less `level`, with the digits that their sum has lost
    level: np.ndarray
    load: np.ndarray
    values: np.ndarray
    jumps: np.ndarray | None  # see `two_level.Shot`
    energy: float
    shares: np.ndarray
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


def require_memory(operator: Operator, count: int) -> None:
    """Refuse more solutions than there is room for. Collective."""
    need = 8 * operator.halo.size * (count + 3 * min(count, _BLOCK))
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
    operator, method = engine.operator, engine.current()
    solutions, estimate, steps = [], 0.0, 0
    with one_thread(), engine.clock("solve"):
        values, held = operator.boundary_values(), np.flatnonzero(operator.dirichlet)
        room = np.empty((operator.halo.owned, min(len(many), _BLOCK)), operator.dtype, order="F")
        for start in range(0, len(many), _BLOCK):
            vectors, boundary = loads.assemble(operator, many[start : start + _BLOCK], room)
            last_load = vectors[:, -1].copy()
            task = Task(method, vectors, boundary, values, guesses if rtol else ())
            shot = engine.one_shot(task)
            report = iteration.improve(method, task, shot, engine.blindness, rtol, max_iterations)
            if not operator.comm.allreduce(task.values.any(), op=MPI.LOR):
                # The error is then orthogonal to u, so u_h has the energy of both.
                share = report.estimate * (report.scale == report.energy)
                report = report._replace(estimate=report.estimate / np.hypot(1, share))
            w, level = task.solutions(shot.u), task.level
            if not np.isfinite([report.energy, report.estimate]).all():
                raise InputError("the solution overflows: scale κ, the load or the domain")
            operator.nullspace.normalise(w)
            last_w = w[:, -1].copy()
            w += level
            w[held] = values[held, None]
            solutions += [operator.function(column, into) for column in w.T]
            estimate = max(estimate, float(report.estimate.max()))
            steps = max(steps, report.iterations)
    feeds_back = into is not None and any(f.x is into.x for f in operator.a.coefficients())
    return solutions, Answer(
        w=last_w,
        level=level[:, -1],
        load=last_load,
        values=values,
        jumps=None if rtol else shot.jumps,
        energy=float(report.energy[-1]),
        shares=report.shares[:, -1],
        estimate=estimate,
        iterations=steps,
        converged=rtol is None or bool(estimate <= rtol),
        reuse=engine.reuse(),
        seconds=engine.clock.restart(),
        version=engine.version,
        # With κ(u), filling the user's Function has just changed a.
        coefficients=operator.elements.pack() if feeds_back else operator.elements.packed,
    )


def shortfall(estimate: float, steps: int, rtol: float | None, limit: int, more_steps: str) -> str:
    """Why an answer has not converged, and what to do: ``more_steps``, if it met the limit."""
    cause, cure = "rounding", "ask for less"
    if steps >= limit:
        cause, cure = f"the limit of {limit} steps", more_steps
    return (
        f"{cause} stopped the iteration at an estimated error of {estimate:.1e}, short of "
        f"rtol = {rtol:g}: {cure}"
    )
