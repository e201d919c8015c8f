"""Forms → Function, assembly included, beside BoomerAMG, GAMG and MUMPS."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import edgems
from benchmarks import cases, contests, runs, spe10, traffic, tuning
from benchmarks.contests import Contest
from benchmarks.measure import ONE_THREAD, in_turns, isolated, table, timed
from benchmarks.peers import MULTIGRID
from benchmarks.runs import added, ours

_SOLVERS = "edgems", *MULTIGRID, "MUMPS"
_RIVAL = 1.3  # A peer within this factor of the fastest peer is timed again.
_SHORT = 3.0  # seconds. So is a quicker run, which the machine's noise could have slowed as much.
_LONG = 10.0  # seconds. A longer run is not repeated within its process.


class Compared(NamedTuple):
    """One case's row in the table of times, in that of memory, and in that of formulations."""

    seconds: dict[str, Any]
    memory: dict[str, Any]
    formulations: dict[str, Any] | None


def _pilots(contest: Contest, exact: str, target: float) -> dict[str, dict[str, Any]]:
    """The first run of each peer that converges, with its options."""
    found = {}
    for peer in contest.peers:
        if (options := tuning.setting(contest, peer, exact, target)) is None:
            print(f"{contest.name}: no setting of {peer} converges")
            continue
        run = isolated(runs.pilot, case=contest.case, options=options, exact=exact, target=target)
        if run["steps"] is None:
            raise SystemExit(f"{contest.name}: {peer} does not reach {target:.1e}: run make tune")
        found[peer] = run | {"options": options}
    return found


def _again(case: list[str], pilot: dict[str, Any]) -> dict[str, Any]:
    """A peer's pilot, with the least of its time and those of further runs."""
    given = {"options": pilot["options"], "steps": pilot["steps"]}
    run = isolated(runs.peer, case=case, repeats=int(pilot["seconds"] < _LONG), **given)
    return pilot | {"seconds": min(pilot["seconds"], run["seconds"])}


def compare(contest: Contest, folder: Path) -> Compared:
    """edgems and each peer; then edgems and its closest rivals again."""
    exact = str(folder / "exact.npy")
    run_ours = partial(isolated, ours, case=contest.case, repeats=1)
    first = run_ours(exact=exact)
    theirs = _pilots(contest, exact, runs.target(first))
    mine = min(first, run_ours(), key=lambda run: run["seconds"])
    limit = max(_SHORT, _RIVAL * min(run["seconds"] for run in theirs.values()))
    theirs |= {p: _again(contest.case, run) for p, run in theirs.items() if run["seconds"] < limit}
    print(f"{contest.name}: edgems, {mine['formulation']}, {mine['steps']} steps, {_cost(mine)}")
    for peer, run in theirs.items():
        print(f"  {peer}, {run['steps'] or 'no'} steps, error {run['error']:.1e}, {_cost(run)}")
    name, every = {"problem": cases.label(contest.case)}, {"edgems": mine} | theirs
    seconds = {f"{s}, s": every[s]["seconds"] if s in every else "" for s in _SOLVERS}
    memory = {f"{s}, GB": added(every[s]) if s in every else "" for s in _SOLVERS}
    seconds["speed-up"] = min(run["seconds"] for run in theirs.values()) / mine["seconds"]
    if mine["traffic"]:
        memory["time, over its traffic's"] = (
            mine["seconds"] * isolated(traffic.bandwidth) / mine["traffic"]
        )
    second = None
    if contest.other:
        run = run_ours(exact=exact, formulation=contest.other)
        second = name | {"formulation": contest.other, "error": run["error"]}
        second["time, over the default's"] = run["seconds"] / mine["seconds"]
        second["memory, over the default's"] = added(run) / added(mine)
    about = name | {"unknowns": mine["dofs"], "error": first["error"]}
    return Compared(about | seconds, name | memory, second)


def _cost(run: dict[str, Any]) -> str:
    return f"{run['seconds']:.3g} s, {added(run):.3g} GB"


def _tables(title: str, some: list[Contest], folder: Path) -> None:
    results = [compare(contest, folder) for contest in some]
    for name, rows in zip(Compared._fields, zip(*results, strict=True), strict=True):
        if any(rows):
            table(f"{title}: {name}", [row for row in rows if row])


def planes(folder: Path) -> None:
    """Diffusion in 2-D."""
    _tables("2-D", contests.planes(folder), folder)


def volumes(folder: Path) -> None:
    """Diffusion in 3-D: channels, pores and tetrahedra."""
    _tables("3-D", contests.volumes(folder), folder)


def reservoir(folder: Path) -> None:
    """The same for all of SPE10."""
    if some := contests.reservoir(folder):
        _tables("SPE10", some, folder)
    else:
        print(f"skipped: {spe10.MISSING}")


def equations(folder: Path) -> None:
    """Cellular flow or, in the complex build, Helmholtz at 20 cells a wavelength."""
    _tables("Other equations", contests.equations(folder), folder)


def elements(folder: Path) -> None:
    """Elasticity, and diffusion at degree 2."""
    _tables("Other elements", contests.elements(folder), folder)


def cold(folder: Path) -> None:
    """The first solve in a process, with empty and with filled caches."""
    caches = {"NUMBA_CACHE_DIR": str(folder / "numba"), "XDG_CACHE_HOME": str(folder / "ffcx")}
    rows = []
    for state in ("empty", "filled"):
        seconds = isolated(whole_first_run, env=caches, case=cases.layer85(folder, 512))
        rows.append({"caches": state, "seconds": seconds})
    table("Reading the field, meshing and the first solve at 512²", rows)


def whole_first_run(case: list[str]) -> float:
    def work() -> None:
        model = cases.build(case)
        edgems.MultiscaleProblem(model.a, model.L, model.bcs).solve()

    return timed(work)[0]


def paper(folder: Path) -> None:
    """The paper's method as a whole command, with its reference solve and picture."""
    case, exact = cases.layer85(folder, 512), str(folder / "exact.npy")
    isolated(ours, case=case, repeats=0, exact=exact)
    direct = partial(_again, case, _pilots(Contest(case, ("MUMPS",)), exact, 0.0)["MUMPS"])
    command = [sys.executable, "-m", "edgems", "solve", *case, "--coarse", "16", "--level", "2"]
    command += ["--formulation", "paper", "--threads", "1"]
    command += ["--reference", "--plot", str(folder / "u.png")]

    def whole_command() -> dict[str, Any]:
        run = partial(subprocess.check_output, command, env=os.environ | ONE_THREAD)
        return {"seconds": timed(run)[0]}

    mine, mumps = (run["seconds"] for run in in_turns(2, [whole_command, direct]))
    table(
        "The paper formulation, from the shell", [{"seconds": mine, "over MUMPS's": mine / mumps}]
    )
