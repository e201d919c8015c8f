"""Forms → Function, assembly included, beside BoomerAMG, GAMG and MUMPS."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import default_scalar_type

import edgems
from benchmarks import cases, spe10
from benchmarks.measure import (
    ONE_THREAD,
    in_turns,
    isolated,
    table,
    timed,
)
from benchmarks.runs import MULTIGRID, added, ours, peer, tuned

_ALL = *MULTIGRID, "MUMPS"
_SOLVERS = "edgems", *_ALL


class Compared(NamedTuple):
    """One case's row in the table of times, in that of memory, and in that of formulations."""

    seconds: dict[str, Any]
    memory: dict[str, Any]
    formulations: dict[str, Any] | None


def compare(
    case: list[str],
    folder: Path,
    against: tuple[str, ...],
    repeats: int,
    turns: int,
    target: float | None = None,
    other: str | None = None,
    **options: Any,
) -> Compared:
    """edgems and each peer. Peers are tuned first, so that the timings lie together.

    Multigrid stops at the ``target``, or else at our error. The ``other`` formulation runs too.
    """
    exact = str(folder / "exact.npy")
    pilot = isolated(ours, case=case, repeats=0, exact=exact, **options)
    chosen = [tuned(case, family, exact, target or pilot["error"]) for family in against]
    for family in set(MULTIGRID) & {name for name, _ in chosen}:
        print(f"{cases.label(case)}: no setting of {family} converges")
        chosen = [setting for setting in chosen if setting[0] != family]
    jobs = [partial(isolated, ours, case=case, repeats=repeats, **options)]
    for name, steps in chosen:
        again = 0 if name.startswith("MUMPS") and pilot["dim"] == 3 else repeats
        jobs.append(
            partial(isolated, peer, case=case, name=name, steps=steps, repeats=again, exact=exact)
        )
    # In 3-D one run of MUMPS shows that it is not the faster peer.
    once = jobs.pop() if pilot["dim"] == 3 and against[-1] == "MUMPS" else None
    mine, *theirs = in_turns(turns, jobs) + ([once()] if once else [])
    name, runs = {"problem": cases.label(case)}, {"edgems": mine}
    print(f"{name['problem']}: edgems, {mine['formulation']}, {mine['steps']} steps, {_cost(mine)}")
    for (setting, steps), run in zip(chosen, theirs, strict=True):
        print(f"  {setting}, {steps or 'no'} steps, error {run['error']:.1e}, {_cost(run)}")
        runs[setting.split()[0]] = run
    seconds = {f"{solver}, s": runs.get(solver, {}).get("seconds", "") for solver in _SOLVERS}
    memory = {f"{s}, GB": added(runs[s]) if s in runs else "" for s in _SOLVERS}
    seconds["speed-up"] = min(run["seconds"] for run in theirs) / mine["seconds"]
    second = None
    if other:
        named = options | {"formulation": other}
        run = isolated(ours, case=case, repeats=repeats, exact=exact, **named)
        second = name | {"formulation": other, "error": run["error"]}
        second["time, over the default's"] = run["seconds"] / mine["seconds"]
        second["memory, over the default's"] = added(run) / added(mine)
    about = name | {"unknowns": mine["dofs"], "error": pilot["error"]}
    return Compared(about | seconds, name | memory, second)


def _cost(run: dict[str, Any]) -> str:
    return f"{run['seconds']:.3g} s, {added(run):.3g} GB"


def _tables(title: str, results: list[Compared]) -> None:
    for name, rows in zip(Compared._fields, zip(*results, strict=True), strict=True):
        if any(rows):
            table(f"{title}: {name}", [row for row in rows if row])


def planes(folder: Path) -> None:
    """Diffusion in 2-D, with the defaults."""
    some = cases.layer85(folder, 512), cases.layer85(folder, 1024), cases.fractured_rock(folder)
    _tables("2-D", [compare(case, folder, _ALL, 2, 3, other="multilevel") for case in some])


def volumes(folder: Path) -> None:
    """Diffusion in 3-D, to 1e-6: channels, pores and tetrahedra."""
    some = cases.channels_3d(), cases.pores(), cases.composite(folder)
    _tables(
        "3-D", [compare(case, folder, _ALL, 1, 3, other="skeleton", rtol=1e-6) for case in some]
    )


def reservoir(folder: Path) -> None:
    """The same for all of SPE10."""
    if case := cases.whole_spe10(folder):
        _tables("SPE10", [compare(case, folder, MULTIGRID, 1, 2, other="skeleton", rtol=1e-6)])
    else:
        print(f"skipped: {spe10.MISSING}")


def equations(folder: Path) -> None:
    """Cellular flow or, in the complex build, Helmholtz at 20 cells a wavelength, to 1e-4."""
    waves = np.dtype(default_scalar_type).kind == "c"
    name, against = ("helmholtz", ("MUMPS",)) if waves else ("convection", _ALL)
    some = cases.equation(name, 1024, 2), cases.equation(name, 48, 3)
    _tables(name, [compare(case, folder, against, 1, 2, target=1e-4, rtol=1e-4) for case in some])


def elements(folder: Path) -> None:
    """Elasticity, and diffusion at degree 2, to 1e-4."""
    results = []
    for case in (("elasticity", 512, 2), ("elasticity", 40, 3), ("quadratic", 512, 2)):
        against = _ALL if case[0] == "quadratic" else ("GAMG", "MUMPS")
        results += [compare(cases.equation(*case), folder, against, 1, 2, target=1e-4, rtol=1e-4)]
    _tables("Other elements", results)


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
    name, _ = tuned(case, "MUMPS", exact, 0.0)
    command = [sys.executable, "-m", "edgems", "solve", *case, "--coarse", "16", "--level", "2"]
    command += ["--formulation", "paper", "--reference", "--plot", str(folder / "u.png")]

    def whole_command() -> dict[str, Any]:
        run = partial(subprocess.check_output, command, env=os.environ | ONE_THREAD)
        return {"seconds": timed(run)[0]}

    direct = partial(isolated, peer, case=case, name=name, steps=None, repeats=1, exact=exact)
    mine, mumps = (run["seconds"] for run in in_turns(3, [whole_command, direct]))
    table(
        "The paper formulation, from the shell", [{"seconds": mine, "over MUMPS's": mine / mumps}]
    )
