"""One timed run of edgems or of a peer."""

from typing import Any

import numpy as np

import edgems
from benchmarks import cases, peers
from benchmarks.measure import best_of, energy_error, peak, reset_peak, timed
from benchmarks.peers import Options
from edgems.problem import engine_of


def ours(
    case: list[str],
    repeats: int,
    exact: str | None = None,
    rtol: float | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Time edgems. With ``exact``, give the true error.

    The defaults' run saves the fine solution there, and that of a named formulation reads it.
    """
    model = cases.build(case)

    def work() -> tuple[edgems.MultiscaleProblem, Any]:
        problem = edgems.MultiscaleProblem(model.a, model.L, model.bcs, **options)
        return problem, problem.solve(rtol=rtol)

    result = {"before": reset_peak()}
    result["seconds"], (problem, u) = timed(work)
    result["memory"] = peak()
    if repeats:
        del problem, u
        result["seconds"], (problem, u) = best_of(repeats, work)
    result |= {"dofs": problem.fine_dofs, "steps": problem.iterations}
    result |= {"forecast": engine_of(problem).current().formulation.bytes_needed / 1e9}
    result |= {"formulation": problem.formulation}
    if exact:
        u_h = np.load(exact) if "formulation" in options else problem.reference().x.array
        np.save(exact, u_h)
        result["error"] = energy_error(model, u_h)(u.x.array)
    return result


def added(run: dict[str, Any]) -> float:
    """The GB that a run's peak lay above what its process held before."""
    return run["memory"] - run["before"]


def steps(case: list[str], options: Options, exact: str, target: float) -> int | None:
    """The steps that multigrid needs for a true error within the target, if it gets there."""
    model = cases.build(case)
    problem, error = peers.linear_problem(model, options), energy_error(model, np.load(exact))
    return peers.steps_to_reach(problem.solver, problem.solve, error, target).steps


def peer(
    case: list[str], options: Options, steps: int | None, exact: str, repeats: int
) -> dict[str, Any]:
    model = cases.build(case)
    peers.compile_forms(model)

    def work() -> Any:
        return peers.linear_problem(model, options, steps).solve()

    result = {"before": reset_peak(), "steps": steps}
    seconds, u = timed(work)
    result |= {"memory": peak(), "seconds": min(seconds, best_of(repeats, work)[0])}
    return result | {"error": energy_error(model, np.load(exact))(u.x.array)}
