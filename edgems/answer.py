"""Solving for a list of loads, and what is kept of the last answer."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems.engine import Engine, Reuse
from edgems.exceptions import InputError
from edgems.fine import loads
from edgems.fine.elements import Packed
from edgems.fine.problem import FineProblem
from edgems.runtime import memory
from edgems.runtime.threads import one_thread

_BLOCK = 32  # loads solved at once: enough for dgemm, few enough to stay in cache


class Answer(NamedTuple):
    """`estimate` and `iterations` are those of the worst load; the rest are the last one's."""

    w: np.ndarray  # the solution less `level`, with the digits that their sum has lost
    level: np.ndarray
    load: np.ndarray
    values: np.ndarray
    bcs: list[fem.DirichletBC]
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
        fine = engine.fine
        same = self.version == engine.version and self.coefficients.equals(fine.elements.pack())
        return not fine.space.moved() and fine.comm.allreduce(same, op=MPI.LAND)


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
    guesses: Sequence[np.ndarray],
) -> tuple[list[fem.Function], Answer]:
    """The solutions, a block of loads at a time. Collective."""
    fine, method = engine.fine, engine.current()
    solutions, estimate, steps = [], 0.0, 0
    with one_thread(), engine.clock("solve"):
        values, held = fine.boundary_values(), np.flatnonzero(fine.dirichlet)
        room = np.empty((fine.halo.owned, min(len(many), _BLOCK)), order="F")
        for start in range(0, len(many), _BLOCK):
            vectors, boundary = loads.assemble(fine, many[start : start + _BLOCK], room)
            last_load = vectors[:, -1].copy()
            w, level, report = method.solve(
                vectors, boundary, values, rtol, max_iterations, guesses
            )
            if not np.isfinite([report.energy, report.estimate]).all():
                raise InputError("the solution overflows: scale κ, the load or the domain")
            fine.normalise(w)
            last_w = w[:, -1].copy()
            w += level
            w[held] = values[held, None]
            solutions += [fine.function(column, into) for column in w.T]
            estimate = max(estimate, float(report.estimate.max()))
            steps = max(steps, report.iterations)
    feeds_back = into is not None and any(f.x is into.x for f in fine.a.coefficients())
    return solutions, Answer(
        w=last_w,
        level=level[:, -1],
        load=last_load,
        values=values,
        bcs=fine.bcs,
        energy=float(report.energy[-1]),
        shares=report.shares[:, -1],
        estimate=estimate,
        iterations=steps,
        converged=rtol is None or bool(estimate <= rtol),
        reuse=engine.reuse(),
        seconds=engine.clock.restart(),
        version=engine.version,
        # With κ(u), filling the user's Function has just changed a.
        coefficients=fine.elements.pack() if feeds_back else fine.elements.packed,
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
