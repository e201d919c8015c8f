"""The whole command `edgems upscale`, beside three multigrid solves on its mesh."""

import json
import os
import subprocess
import sys
from functools import partial
from itertools import batched
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import tifffile

from benchmarks import boomer, cases, peers
from benchmarks.measure import ONE_THREAD, energy_error, in_turns, isolated, table, timed
from benchmarks.runs import MULTIGRID, peer, tuned
from edgems import MultiscaleProblem, gallery

_RTOL = 1e-3  # the command's default


def command(words: list[str]) -> dict[str, Any]:
    """Its JSON, with the process's time and peak memory."""
    process = subprocess.Popen(
        [sys.executable, "-m", "edgems", "upscale", *words, "--json"],
        env=os.environ | ONE_THREAD,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    assert process.stdout
    seconds, output = timed(process.stdout.read)
    result, usage = json.loads(output), os.wait4(process.pid, 0)[2]
    return result | {
        "phases": result["seconds"],
        "seconds": seconds,
        "memory": usage.ru_maxrss * 1024e-9,
    }


def fine_energy(case: list[str], exact: str) -> float:
    """Saves the fine solution too."""
    model = cases.build(case)
    problem = MultiscaleProblem(model.a, model.L, model.bcs)
    problem.solve(rtol=1e-8)
    np.save(exact, problem.u.x.array)
    return float(problem.energy.real)


def steps_of(case: list[str], name: str, exact: str) -> int | None:
    model = cases.build(case)
    if boomer.is_apart(name):
        return boomer.stored(model, boomer.assembled(model), exact)(name, _RTOL)["steps"]
    pilot, error = peers.linear_problem(model, name), energy_error(model, np.load(exact))
    return peers.steps_to_reach(pilot.solver, pilot.solve, error, _RTOL)[0]


def upscaling(folder: Path) -> None:
    """A 128³ pore image, from its file to its tensor."""
    image = (255 * gallery.pores_3d(128)).astype(np.uint8)
    tifffile.imwrite(folder / "rock.tif", image, compression="zlib")
    words = [str(folder / "rock.tif"), "--kappa=255=1", "--kappa=0=0"]
    flows = [
        {
            "case": [*words, "--source=0", f"--dirichlet={axis}min=0", f"--dirichlet={axis}max=1"],
            "exact": str(folder / f"{axis}.npy"),
        }
        for axis in "xyz"
    ]
    truth = np.array([isolated(fine_energy, **flow) for flow in flows])
    names = [tuned(flows[0]["case"], family, flows[0]["exact"], _RTOL)[0] for family in MULTIGRID]
    steps = {name: [isolated(steps_of, name=name, **flow) for flow in flows] for name in names}
    jobs = [partial(command, [*words, f"--boundary={kind}"]) for kind in ("no-flow", "linear")]
    jobs += [
        partial(isolated, peer, name=name, steps=n, repeats=1, **flow)
        for name in names
        for n, flow in zip(steps[name], flows, strict=True)
    ]
    sealed, linear, *rest = in_turns(2, jobs)
    totals = [(sum(run["seconds"] for run in three), three) for three in batched(rest, 3)]
    (total, theirs), name = min(zip(totals, names, strict=True), key=lambda pair: pair[0][0])
    error = (np.diagonal(sealed["effective_tensor"]) / truth - 1).max()
    rows = [
        {
            "solver": f"edgems, {kind}",
            "steps": run["iterations"],
            "error of K": true,
            "estimate": run["estimate"],
            "seconds": run["seconds"],
            "reading and meshing": run["phases"]["input"],
            "over the best peer's": run["seconds"] / total,
            "peak GB": run["memory"],
        }
        for kind, run, true in (("no-flow", sealed, float(error)), ("linear", linear, ""))
    ]
    worst, memory = (max(run[key] for run in theirs) for key in ("error", "memory"))
    row = [name, steps[name], worst**2, "", total, "", 1, memory]
    rows.append(dict(zip(rows[0], row, strict=True)))
    table(f"{sealed['fine_dofs']:,} dofs, porosity {sealed['porosity']:.3f}", rows)
