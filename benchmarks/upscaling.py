"""The whole command `edgems upscale` on images, beside TauFactor and PoreSpy."""

import contextlib
import io
import json
import os
import subprocess
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from benchmarks.measure import ONE_THREAD, in_turns, isolated, peak, table, timed
from edgems import gallery
from edgems.cli import main

TOOLS = os.environ.get("EDGEMS_IMAGE_TOOLS")  # a Python that has taufactor, porespy and openpnm
ROCK, PHASES = {255: 1, 0: 0}, {1: 1, 2: 10, 3: 100}
PEERS = {"taufactor": "TauFactor", "porespy": "PoreSpy"}

type Case = tuple[str, int, dict[int, int], str, str]  # name, cells, κ, directions and peer


def image(folder: Path, cells: int, kappa: dict[int, int]) -> str:
    """The gallery's rock; or, with no voids, its pores and two minerals."""
    labels = gallery.pores_3d(cells).astype(np.uint8)
    if kappa is ROCK:
        labels *= 255
    else:
        labels = np.where(labels, 3, 1 + gallery.pores_3d(cells, porosity=0.5, seed=1).astype("u1"))
    path = folder / f"{len(kappa)}_phases_{cells}.tif"
    tifffile.imwrite(path, labels.astype(np.uint8), compression="zlib")
    return str(path)


def in_this_process(words: list[str]) -> dict[str, Any]:
    with (
        contextlib.redirect_stdout(out := io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        assert main(["upscale", *words, "--json"]) == 0
    return json.loads(out.getvalue() or "{}") | {"memory": peak()}


def command(words: list[str], ranks: int = 1) -> dict[str, Any]:
    """Its JSON, with the time of the whole process, and the peak memory of any rank."""
    cores = 1 if "--threads=1" in words else 2
    seconds, result = timed(
        partial(isolated, in_this_process, ranks=ranks, cores=cores, words=words)
    )
    return result | {"seconds": seconds}


def ours(path: str, kappa: dict[int, int], *flags: str, ranks: int = 1) -> dict[str, Any]:
    return command([path, *(f"--kappa={label}={k}" for label, k in kappa.items()), *flags], ranks)


def theirs(tool: str, path: str, kappa: dict[int, int], directions: str) -> dict[str, Any]:
    assert TOOLS
    script, job = Path(__file__).with_name("image_tools.py"), [tool, path, kappa, directions]
    command = [TOOLS, "-I", str(script), json.dumps(job)]
    seconds, said = timed(partial(subprocess.check_output, command, env=os.environ | ONE_THREAD))
    return json.loads(said.splitlines()[-1]) | {"seconds": seconds}


def upscaling(folder: Path) -> None:
    """An image of 128³, from the file to the tensor on one core, beside TauFactor and PoreSpy."""
    _compare(folder, [("rock", 128, ROCK, "xyz", tool) for tool in PEERS])


def taufactor(folder: Path) -> None:
    """The same at 256³, beside TauFactor."""
    rock, phases = ("rock", 256, ROCK, "xyz"), ("three phases", 256, PHASES, "x")
    _compare(folder, [(*rock, "taufactor"), (*phases, "taufactor")])


def _compare(folder: Path, cases: Sequence[Case]) -> None:
    if not TOOLS:
        print("skipped: set EDGEMS_IMAGE_TOOLS to a Python with taufactor, porespy and openpnm")
        return
    rows = []
    for name, cells, kappa, directions, tool in cases:
        path, flags = image(folder, cells, kappa), ("--threads=1", f"--directions={directions}")
        mine = [partial(ours, path, kappa, *flags, f"--scheme={s}") for s in ("two-point", "both")]
        # Ours run before and after the peer's one long turn.
        before, peer, after = (
            in_turns(1, mine),
            theirs(tool, path, kappa, directions),
            in_turns(1, mine),
        )
        best = [
            min(pair, key=lambda run: run["seconds"]) for pair in zip(before, after, strict=True)
        ]
        solvers = PEERS[tool], "edgems, two-point only", "edgems"
        for solver, run in zip(solvers, (peer, *best), strict=True):
            row = {"image, and directions": f"{name}, {cells}³, {directions}", "solver": solver}
            row["two-point κ along x"] = f"{run['two_point'][0]:.5g}"
            row |= {"seconds": run["seconds"], "peak GB": run["memory"]}
            rows.append(row | {"speed-up": "" if run is peer else peer["seconds"] / run["seconds"]})
    table("Upscaling images", rows)


def images(folder: Path) -> None:
    """`upscale` with its defaults: on more threads, and on more ranks."""
    rock = image(folder, 256, ROCK)
    ways = ("--threads=1", 1), ("--threads=2", 1), ("--threads=1", 2)
    one, *two = (ours(rock, ROCK, flag, ranks=n) for flag, n in ways)
    rows = [
        {"cores": name, "speed-up": one["seconds"] / run["seconds"]}
        | {"peak memory of a process, over one core's": run["memory"] / one["memory"]}
        for name, run in zip(("two threads", "two ranks"), two, strict=True)
    ]
    table("The rock at 256³", rows)


def large_image(folder: Path) -> None:
    """`upscale` with its defaults at 512³."""
    run = ours(image(folder, 512, ROCK), ROCK, "--threads=2")
    table("At 512³, on two threads", [{"seconds": run["seconds"], "peak GB": run["memory"]}])
