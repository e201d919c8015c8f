"""Forms → Function, assembly included, beside MUMPS and GAMG."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import edgems
from benchmarks import cases, peers
from benchmarks.measure import (
    ONE_THREAD,
    best_of,
    energy_error,
    isolated,
    peak,
    reset_peak,
    table,
    timed,
)

_TUNED: dict[tuple[str, ...], tuple[str, int | None]] = {}


def ours(
    case: list[str],
    repeats: int,
    exact: str | None = None,
    rtol: float | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Time edgems. With ``exact``, save the fine solution there and give the true error."""
    model, phases = cases.build(case), []

    def work() -> tuple[edgems.MultiscaleProblem, Any]:
        problem = edgems.MultiscaleProblem(model.a, model.L, model.bcs, **options)
        u = problem.solve(rtol=rtol)
        phases.append(problem.seconds)
        return problem, u

    result = {"before": reset_peak()}
    result["seconds"], (problem, u) = timed(work)
    result["memory"] = peak()
    if repeats:
        del problem, u
        result["seconds"], (problem, u) = best_of(repeats, work)
    fastest = min(phases, key=lambda seconds: sum(seconds.values()))
    result |= {"phases": fastest, "dofs": problem.fine_dofs, "steps": problem.iterations}
    result |= {"functions": problem.coarse_dofs, "dim": model.space.dim}
    result |= {"foreseen": problem._engine.method.bytes_needed / 1e9}
    if exact:
        u_h = problem.reference().x.array
        np.save(exact, u_h)
        result["error"] = energy_error(model, u_h)(u.x.array)
    return result


def tune(case: list[str], family: str, exact: str, target: float) -> tuple[str, int | None]:
    """The fastest of a peer's settings, and for GAMG the steps that reach the target."""
    model = cases.build(case)
    error = energy_error(model, np.load(exact))

    def trial(name: str) -> tuple[float, str, int | None]:
        if family == "MUMPS":
            return best_of(2, partial(_solve, model, name, None))[0], name, None
        start, pilot = perf_counter(), peers.linear_problem(model, name)
        steps, watching = peers.steps_to_reach(pilot.solver, pilot.solve, error, target)
        return (perf_counter() - start - watching if steps else np.inf), name, steps

    if family == "MUMPS":
        names = peers.MUMPS[model.space.dim]
        return (names[0], None) if len(names) == 1 else min(map(trial, names))[1:]
    trial("GAMG 0.02")  # warms up
    trials = [trial(f"GAMG {threshold}") for threshold in peers.THRESHOLDS]
    best = min(trials)[1]
    return min(*trials, *(trial(best + variant) for variant in peers.VARIANTS if variant))[1:]


def tuned(case: list[str], family: str, exact: str, target: float) -> tuple[str, int | None]:
    """`tune`, once a run for each case."""
    if (key := (*case, family)) not in _TUNED:
        _TUNED[key] = isolated(tune, case=case, family=family, exact=exact, target=target)
    return _TUNED[key]


def _solve(model: Any, name: str, steps: int | None) -> Any:
    return peers.linear_problem(model, name, steps).solve()


def peer(case: list[str], name: str, steps: int | None, repeats: int, exact: str) -> dict[str, Any]:
    model = cases.build(case)
    work = partial(_solve, model, name, steps)
    reset_peak()
    first, u = timed(work)
    result = {"memory": peak(), "seconds": min(first, best_of(repeats, work)[0])}
    return result | {"error": energy_error(model, np.load(exact))(u.x.array)}


def compare(
    case: list[str], folder: Path, against: tuple[str, ...], repeats: int, **options: Any
) -> list[dict[str, Any]]:
    """Rows for edgems and each peer. Peers are tuned first, so that the timings lie together."""
    exact = str(folder / "exact.npy")
    pilot = isolated(ours, case=case, repeats=0, exact=exact, **options)
    target = options.get("rtol") or pilot["error"]
    chosen = [tuned(case, family, exact, target) for family in against]
    if pilot["dim"] == 3 and "MUMPS" in against:
        chosen.insert(0, ("MUMPS METIS", None))
    mine = isolated(ours, case=case, repeats=repeats, **options) | {"error": pilot["error"]}
    runs = [("edgems", mine["steps"], mine)]
    for name, steps in chosen:
        again = 0 if name.startswith("MUMPS") and pilot["dim"] == 3 else repeats
        runs.append(
            (
                name,
                steps,
                isolated(peer, case=case, name=name, steps=steps, repeats=again, exact=exact),
            )
        )
    phases = ", ".join(f"{name} {seconds:.2f}" for name, seconds in mine["phases"].items())
    print(
        f"{cases.label(case)}: {mine['dofs']:,} dofs, {mine['functions']:,} functions; {phases} s"
    )
    return [
        {
            "case": cases.label(case),
            "solver": name,
            "steps": steps or "",
            "energy error %": 100 * run["error"],
            "seconds": run["seconds"],
            "edgems / this": mine["seconds"] / run["seconds"],
            "peak GB": run["memory"],
        }
        for name, steps, run in runs
    ]


def speed(folder: Path) -> None:
    """One-shot solves on one core."""
    rows = []
    for case in (cases.layer85(512), cases.layer85(1024), cases.fractured_rock(folder, 0.0051)):
        rows += compare(case, folder, ("MUMPS", "GAMG"), 5)
    table("One core, 2-D", rows)
    table("One core, 3-D", compare(cases.channels_3d(), folder, ("MUMPS", "GAMG"), 3))


def spe10(folder: Path) -> None:
    """The whole SPE10 model, to rtol 1e-6."""
    if case := cases.whole_spe10(folder):
        table("SPE10 model 2, rtol 1e-6", compare(case, folder, ("GAMG",), 1, rtol=1e-6))
    else:
        print("skipped: EDGEMS_DATA has no spe10_kx.npy and spe10_kz.npy")


def cold(folder: Path) -> None:
    """The first solve in a process, with empty and with filled caches."""
    caches = {"NUMBA_CACHE_DIR": str(folder / "numba"), "XDG_CACHE_HOME": str(folder / "ffcx")}
    rows = []
    for state in ("empty", "filled"):
        seconds = isolated(whole_first_run, env=caches, case=cases.layer85(512))
        rows.append({"caches": state, "seconds": seconds})
    table("Reading the field, meshing and the first solve at 512²", rows)


def whole_first_run(case: list[str]) -> float:
    def work() -> None:
        model = cases.build(case)
        edgems.MultiscaleProblem(model.a, model.L, model.bcs).solve()

    return timed(work)[0]


def paper(folder: Path) -> None:
    """The paper's method as a whole command, with its reference solve and picture."""
    case, exact = cases.layer85(512), str(folder / "exact.npy")
    isolated(ours, case=case, repeats=0, exact=exact)
    name, _ = tuned(case, "MUMPS", exact, 0.0)
    command = [sys.executable, "-m", "edgems", "solve", *case, "--coarse", "16", "--level", "2"]
    command += ["--formulation", "paper", "--reference", "--plot", str(folder / "u.png")]
    runs, direct = [], []
    for _ in range(5):
        direct.append(isolated(peer, case=case, name=name, steps=None, repeats=1, exact=exact))
        process = subprocess.Popen(command, env=os.environ | ONE_THREAD, stdout=subprocess.DEVNULL)
        seconds, (_, status, usage) = timed(partial(os.wait4, process.pid, 0))
        assert status == 0
        runs.append((seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024e-9))
    (seconds, cpu, memory), mumps = min(runs), min(run["seconds"] for run in direct)
    row = {"command, s": seconds, "CPU s": cpu, "MUMPS, s": mumps, "ratio": seconds / mumps}
    table("The paper formulation, from the shell", [row | {"peak GB": memory}])
