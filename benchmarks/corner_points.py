"""Corner-point grids: reading and meshing the demo's reservoir, and upscaling it beside OPM."""

import os
import shutil
import subprocess
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

import edgems
from benchmarks.measure import in_turns, isolated, peak, table, timed
from benchmarks.upscaling import command
from demos.reservoir import write_deck
from edgems.io import formats
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.output.permeability import corner_point_keywords, write_keywords
from edgems.io.request import Request

SHAPES = (50, 40, 10), (100, 80, 25), (250, 160, 50)
PUBLIC = {
    "benchmark_tiny_grid.grdecl": "no-flow",
    "PeriodicTilted.grdecl": "periodic",
    "dome.grdecl": "no-flow",
}


def read(path: str) -> dict[str, Any]:
    edgems.read("channels_3d", cells=2)  # which loads the libraries
    before, (seconds, medium) = os.times(), timed(partial(edgems.read, path))
    times = {"seconds": seconds, "of them in the system": os.times().system - before.system}
    return {"tetrahedra": len(medium.ijk)} | times | {"peak GB": peak()}


def upscale_perm(path: Path, boundary: str = "no-flow") -> np.ndarray:
    """The diagonal."""
    words = ["upscale_perm", "-bc", "p" if boundary == "periodic" else "f", str(path)]
    said = subprocess.check_output(words, text=True, stderr=subprocess.DEVNULL)
    rows = [line for line in said.splitlines() if line.strip() and line[0] != "#"]
    return np.loadtxt(rows[-3:]).diagonal()


def _cut(source: Path, parts: int, path: Path) -> Path:
    """The same deck, with each cell cut into even parts."""
    grid = formats.read(source, Request())
    for axis in (0, 1):
        count = grid.coord.shape[axis] - 1
        line = make_interp_spline(np.arange(count + 1), grid.coord, k=1, axis=axis)
        grid.coord = line(np.arange(count * parts + 1) / parts)
    shares = (np.arange(parts)[:, None] + np.arange(2)) / parts
    weights = [np.stack([1 - shares, shares], axis=2)] * 3
    depths = np.einsum("kjicba,rCc,qBb,pAa->krjqipCBA", grid.depths, *weights, optimize=True)
    depths = depths.reshape(*(parts * n for n in grid.shape[::-1]), 2, 2, 2).round(9)
    kappa = np.kron(grid.kappa, np.ones((parts, parts, parts, 1)))
    finer = CornerGrid("", grid.pillars, depths, kappa, grid.multipliers, coord=grid.coord)
    keywords = corner_point_keywords(finer) | {"PORO": np.full(kappa.size // 3, 0.2)}
    with path.open("wb") as file:
        write_keywords(file, keywords)
    return path


def judged(folder: Path) -> None:
    """Our bounds on three public corner-point grids, and upscale_perm's values, ever finer."""
    data, rows = Path(os.environ.get("EDGEMS_DATA", "")), []
    if not (shutil.which("upscale_perm") and all((data / name).exists() for name in PUBLIC)):
        print(f"skipped: it needs upscale_perm, and {', '.join(PUBLIC)} in EDGEMS_DATA")
        return
    for (name, boundary), parts in product(PUBLIC.items(), (1, 2, 3)):
        deck = data / name if parts == 1 else _cut(data / name, parts, folder / name)
        ours = edgems.upscale(data / name, boundary=boundary, refine=parts, threads=1).bounds
        pairs = zip("xyz", ours, upscale_perm(deck, boundary), strict=True)
        values = {axis: f"{low:.4g} to {high:.4g}; {k:.4g}" for axis, (low, high), k in pairs}
        rows.append({"grid": name, "parts": parts} | values)
    table("Our bounds; and OPM's value", rows)


def grids(folder: Path) -> None:
    """Reading and meshing a faulted corner-point grid of 20,000 to 2,000,000 cells."""
    paths = [folder / f"{np.prod(shape)}.grdecl" for shape in SHAPES]
    for path, shape in zip(paths, SHAPES, strict=True):
        write_deck(path, shape)
    runs = in_turns(2, [partial(isolated, read, path=str(path)) for path in paths])
    rows = [{"cells": int(path.stem)} | run for path, run in zip(paths, runs, strict=True)]
    table("Reading and meshing", rows)


def grid_tensor(folder: Path) -> None:
    """Upscaling that grid at 200,000 cells, beside upscale_perm."""
    write_deck(path := folder / "a.grdecl", SHAPES[1], seal=1.0)  # upscale_perm has no multipliers
    rows = []
    for name, flags in (("edgems", []), ("edgems, nodal only", ["--scheme=nodal"])):
        run = command([str(path), "--threads=1", *flags])
        values = run["bounds"] or np.diagonal(run["effective_tensor"])[:, None]
        texts = (" to ".join(f"{x:.4g}" for x in ends) for ends in values)
        rows.append(
            {"solver": name} | dict(zip("xyz", texts, strict=True)) | {"seconds": run["seconds"]}
        )
        rows[-1]["peak GB"] = run["memory"]
    if shutil.which("upscale_perm"):
        seconds, values = timed(partial(upscale_perm, path))
        texts = (f"{x:.4g}" for x in values)
        rows.append(
            {"solver": "upscale_perm"} | dict(zip("xyz", texts, strict=True)) | {"seconds": seconds}
        )
    table(f"Upscaling {np.prod(SHAPES[1]):,} cells", rows)
