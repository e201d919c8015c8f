"""Solving for a list of loads, and what is kept of the last answer."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import fem

from edgems.engine import Engine, Reuse
from edgems.exceptions import InputError
from edgems.fine import loads
from edgems.fine.problem import FineProblem
from edgems.runtime import memory
from edgems.runtime.threads import one_thread

_BLOCK = 32  # loads solved at once: enough for dgemm, few enough to stay in cache


class Answer(NamedTuple):
    """`estimate` and `iterations` are those of the worst load; the rest are the last one's."""

    u: np.ndarray
    load: np.ndarray
    energy: float
    shares: np.ndarray
    estimate: float
    iterations: int
    converged: bool
    reuse: Reuse
    seconds: dict[str, float]
    version: int  # of the engine


def require_memory(fine: FineProblem, count: int) -> None:
    """Refuse more solutions than there is room for. Collective."""
    need = 8 * fine.halo.size * (count + 3 * min(count, _BLOCK))
    memory.require(fine.comm, need, f"solving {count:,} loads", "pass fewer at a time")


def solve(
    engine: Engine,
    many: Sequence[loads.Load],
    rtol: float | None,
    max_iterations: int,
    into: fem.Function | None,
) -> tuple[list[fem.Function], Answer]:
    """The solutions, a block of loads at a time. Collective."""
    fine, method = engine.fine, engine.current()
    solutions, estimate, steps = [], 0.0, 0
    with one_thread(), engine.clock("solve"):
        values = fine.boundary_values()
        room = np.empty((fine.halo.owned, min(len(many), _BLOCK)), order="F")
        for start in range(0, len(many), _BLOCK):
            vectors, boundary = loads.assemble(fine, many[start : start + _BLOCK], room)
            last_load = vectors[:, -1].copy()
            u, report = method.solve(vectors, boundary, values, rtol, max_iterations)
            if not np.isfinite([report.energy, report.estimate]).all():
                raise InputError("the solution overflows: scale κ, the load or the domain")
            fine.normalise(u)
            solutions += [fine.function(column, into) for column in u.T]
            estimate = max(estimate, float(report.estimate.max()))
            steps = max(steps, report.iterations)
    return solutions, Answer(
        u=u[:, -1].copy(),
        load=last_load,
        energy=float(report.energy[-1]),
        shares=report.shares[:, -1],
        estimate=estimate,
        iterations=steps,
        converged=rtol is None or bool(estimate <= rtol),
        reuse=engine.reuse(),
        seconds=engine.clock.restart(),
        version=engine.version,
    )


def shortfall(answer: Answer, rtol: float | None, max_iterations: int) -> str:
    """Why an answer has not converged, and what to do."""
    cause, cure = "rounding", "ask for less"
    if answer.iterations >= max_iterations:
        cause, cure = f"the limit of {max_iterations} steps", "raise the level or max_iterations"
    return (
        f"{cause} stopped the iteration at an estimated error of {answer.estimate:.1e}, short of "
        f"rtol = {rtol:g}: {cure}"
    )
