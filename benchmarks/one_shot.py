"""Forms → Function, assembly included, beside BoomerAMG, GAMG and MUMPS."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import default_scalar_type

import edgems
from benchmarks import cases
from benchmarks.measure import (
    ONE_THREAD,
    in_turns,
    isolated,
    table,
    timed,
)
from benchmarks.runs import MULTIGRID, ours, peer, tuned

_ALL = *MULTIGRID, "MUMPS"


def compare(
    case: list[str],
    folder: Path,
    against: tuple[str, ...],
    repeats: int,
    turns: int,
    target: float | None = None,
    other: str | None = None,
    **options: Any,
) -> None:
    """A table of edgems and each peer. Peers are tuned first, so that the timings lie together.

    Multigrid stops at the ``target``, or else at our error. The ``other`` formulation gets a row.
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
    runs = [(f"edgems, {mine['formulation']}", mine["steps"], mine | {"error": pilot["error"]})]
    runs += [(*setting, run) for setting, run in zip(chosen, theirs, strict=True)]
    if other:
        named = options | {"formulation": other}
        run = isolated(ours, case=case, repeats=min(repeats, 2), exact=exact, **named)
        runs.insert(1, (f"edgems, {other}", run["steps"], run))
    phases = ", ".join(f"{name} {seconds:.2f}" for name, seconds in mine["phases"].items())
    name = cases.label(case) + (f", to {options['rtol']:g}" if options else "")
    rows = [
        {
            "case": name,
            "solver": solver,
            "steps": steps or "",
            "energy error": run["error"],
            "seconds": run["seconds"],
            "edgems / this": mine["seconds"] / run["seconds"],
            "added GB": run["memory"] - run["before"],
        }
        for solver, steps, run in runs
    ]
    table(f"{name}: {mine['dofs']:,} dofs, {mine['functions']:,} functions; {phases} s", rows)


def speed(folder: Path) -> None:
    """The defaults on one core, in 2-D."""
    for case in (cases.layer85(512), cases.layer85(1024), cases.fractured_rock(folder)):
        compare(case, folder, _ALL, 3, 3, other="multilevel")


def volumes(folder: Path) -> None:
    """The same in 3-D: channels, pores and tetrahedra."""
    compare(cases.channels_3d(), folder, MULTIGRID, 2, 3)
    for case in (cases.channels_3d(), cases.pores(), cases.composite(folder)):
        compare(case, folder, _ALL, 2, 3, other="skeleton", rtol=1e-6)


def equations(folder: Path) -> None:
    """Cellular flow or, in the complex build, Helmholtz at 20 cells a wavelength, to 1e-4."""
    waves = np.dtype(default_scalar_type).kind == "c"
    name, against = ("helmholtz", ("MUMPS",)) if waves else ("convection", _ALL)
    for size in ((1024, 2), (48, 3)):
        compare(
            cases.equation(name, *size), folder, against, 2, 5 - size[1], target=1e-4, rtol=1e-4
        )


def elements(folder: Path) -> None:
    """Elasticity, and diffusion at degree 2, to 1e-4."""
    for case in (("elasticity", 512, 2), ("quadratic", 512, 2), ("elasticity", 40, 3)):
        against = _ALL if case[0] == "quadratic" else ("GAMG", "MUMPS")
        compare(cases.equation(*case), folder, against, 1, 2, target=1e-4, rtol=1e-4)


def spe10(folder: Path) -> None:
    """The whole SPE10 model, to rtol 1e-6."""
    if case := cases.whole_spe10(folder):
        compare(case, folder, MULTIGRID, 1, 2, other="skeleton", rtol=1e-6)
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
    pairs = [run[0] / other["seconds"] for run, other in zip(runs, direct, strict=True)]
    row |= {"median ratio of a turn": float(np.median(pairs)), "peak GB": memory}
    table("The paper formulation, from the shell", [row])
