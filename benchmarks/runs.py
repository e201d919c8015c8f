"""One timed run of edgems or of a peer."""

from functools import partial
from typing import Any

import numpy as np

import edgems
from benchmarks import cases, peers, traffic
from benchmarks.measure import best_of, energy_error, peak, reset_peak, timed
from benchmarks.peers import Options
from edgems.problem import engine_of

_EXACT = 1e-11
_LEAST_ELASTIC = 1e-7  # An assembled matrix's rounding leaves even MUMPS 4e-8 off at 512².


def ours(case: list[str], repeats: int, exact: str | None = None, **options: Any) -> dict[str, Any]:
    """Time edgems. With ``exact``, give the true error.

    The defaults' run saves the fine solution there, and that of a named formulation reads it.
    That is edgems's own, iterated much further. The peers check it, as each must reach it.
    """
    model = cases.build(case)

    def work() -> tuple[edgems.MultiscaleProblem, Any]:
        problem = edgems.MultiscaleProblem(model.a, model.L, model.bcs, **options)
        return problem, problem.solve()

    result = {"before": reset_peak()}
    result["seconds"], (problem, u) = timed(work)
    result["memory"] = peak()
    if repeats:
        del problem, u
        result["seconds"], (problem, u) = best_of(repeats, work)
    result |= {"dofs": problem.fine_dofs, "steps": problem.iterations}
    result["elastic"] = u.function_space.dofmap.bs > 1
    formulation = engine_of(problem).current().formulation
    result |= {"forecast": formulation.bytes_needed / 1e9, "formulation": problem.formulation}
    result |= {"traffic": traffic.least_bytes(formulation, problem.iterations)}
    if exact:
        named = "formulation" in options
        u_h = np.load(exact) if named else problem.solve(rtol=_EXACT).x.array
        np.save(exact, u_h)
        result["error"] = energy_error(model, u_h)(u.x.array)
    return result


def target(run: dict[str, Any]) -> float:
    """The error that the peers must reach: ours, as far as rounding lets them."""
    return max(run["error"], _LEAST_ELASTIC if run["elastic"] else 10 * _EXACT)


def added(run: dict[str, Any]) -> float:
    """The GB that a run's peak lay above what its process held before."""
    return run["memory"] - run["before"]


def pilot(case: list[str], options: Options, exact: str, target: float) -> dict[str, Any]:
    """A peer's first run. It also finds the steps that multigrid needs to reach the target."""
    model = cases.build(case)
    error = energy_error(model, np.load(exact))
    peers.compile_forms(model)

    def work() -> peers.Progress:
        problem = peers.linear_problem(model, options)
        return peers.steps_to_reach(problem.solver, problem.solve, error, target)

    before = reset_peak()
    if peers.is_direct(options):
        seconds, u = timed(partial(_solve, model, options, None))
        left = error(u.x.array)
        run = peers.Progress(0 if left <= max(target, 100 * _EXACT) else None, left, 0.0)
    else:
        seconds, run = timed(work)
    found = {"steps": run.steps, "error": run.error, "seconds": seconds - run.watching}
    return found | {"before": before, "memory": peak()}


def peer(case: list[str], options: Options, steps: int, repeats: int) -> dict[str, Any]:
    """A peer's least time, with nothing that watches it."""
    model = cases.build(case)
    peers.compile_forms(model)
    return {"seconds": best_of(1 + repeats, partial(_solve, model, options, steps))[0]}


def _solve(model: Any, options: Options, steps: int | None) -> Any:
    return peers.linear_problem(model, options, steps).solve()
