"""One timed run of edgems or of a peer, and the tuning of the peers."""

from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

import edgems
from benchmarks import boomer, cases, peers
from benchmarks.measure import (
    best_of,
    energy_error,
    isolated,
    peak,
    reset_peak,
    timed,
)
from edgems.cli.model import Model
from edgems.problem import engine_of

MULTIGRID = ("BoomerAMG", "GAMG") if boomer.AVAILABLE else ("GAMG",)
_PATIENCE = 120.0  # seconds, for multigrid's first trials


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
    result |= {"dim": model.a.ufl_domain().topological_dimension}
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


def tune(case: list[str], family: str, exact: str, target: float) -> tuple[str, int | None]:
    """The fastest of a peer's settings, and for multigrid the steps that reach the target."""
    model = cases.build(case)
    error = energy_error(model, np.load(exact))

    apart = boomer.is_apart(family) and boomer.stored(model, boomer.assembled(model), exact)

    def trial(name: str, patience: float = np.inf) -> tuple[float, str, int | None]:
        if family == "MUMPS":
            return best_of(2, partial(_solve, model, name, None))[0], name, None
        if apart:
            run = apart(name, target, patience=patience)
            return run["seconds"], name, run["steps"]
        start, pilot = perf_counter(), peers.linear_problem(model, name)
        steps, watching = peers.steps_to_reach(
            pilot.solver, pilot.solve, error, target, start + patience
        )
        return (perf_counter() - start - watching if steps else np.inf), name, steps

    if family == "MUMPS":
        names = peers.MUMPS[model.a.ufl_domain().topological_dimension]
        names = names + ["MUMPS AMF BLR"] * (len(names) > 1 and not isinstance(model, Model))
        return (names[0], None) if len(names) == 1 else min(map(trial, names))[1:]
    if family == "BoomerAMG":
        best = (_PATIENCE, family, None)
        tried, here = set[tuple[float, int]](), (0.5, 1)
        # The best setting so far has all its neighbours tried: other thresholds, and other levels.
        while around := [s for s in peers.BOOMER if set(s) & set(here) and s not in tried]:
            tried.add(setting := around[0])
            found = trial(peers.BOOMER[setting], 1.2 * best[0])
            best, here = (found, setting) if found < best else (best, here)
        return best[1:]
    trial("GAMG 0.02", 0.0)  # warms up
    best = (_PATIENCE, "", None)  # a trial ends once it has taken longer than the best
    # On tetrahedra, or with convection, the default smoother may break down.
    convects = peers.kind_of(model) == "nonsymmetric"
    variants = peers.VARIANTS | (peers.ILU_VARIANTS if convects else {})
    for smoother in (" ILU", " unsmoothed ILU") if convects else ("", " SOR"):
        for threshold in peers.THRESHOLDS if best[2] is None else ():
            best = min(best, trial(f"GAMG {threshold}{smoother}", best[0]))
    if best[2] is None:
        return "GAMG", None
    stem = " ".join(best[1].split()[:2])
    for name in sorted({stem + variant for variant in variants} - {best[1]}):
        best = min(best, trial(name, best[0]))
    # A slow spell may have fallen on the better threshold, so quick trials get a second chance.
    for threshold in peers.THRESHOLDS if best[0] < 10 else ():
        best = min(best, trial(" ".join(["GAMG", str(threshold), *best[1].split()[2:]]), best[0]))
    return best[1:]


def tuned(case: list[str], family: str, exact: str, target: float) -> tuple[str, int | None]:
    """`tune`, in a process of its own."""
    return isolated(tune, case=case, family=family, exact=exact, target=target)


def _solve(model: Any, name: str, steps: int | None) -> Any:
    return peers.linear_problem(model, name, steps).solve()


def peer(case: list[str], name: str, steps: int | None, repeats: int, exact: str) -> dict[str, Any]:
    model = cases.build(case)
    if boomer.is_apart(name):
        return boomer.peer(model, name, steps, repeats, exact)
    work, before = partial(_solve, model, name, steps), reset_peak()
    first, u = timed(work)
    result = {"before": before, "memory": peak(), "seconds": min(first, best_of(repeats, work)[0])}
    return result | {"error": energy_error(model, np.load(exact))(u.x.array)}
