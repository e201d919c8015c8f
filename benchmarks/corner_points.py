"""Corner-point grids: reading and meshing the demo's reservoir, and upscaling it beside OPM."""

import shutil
import subprocess
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import edgems
from benchmarks.measure import best_of, isolated, peak, table, timed
from benchmarks.upscaling import command
from demos.reservoir import write_deck

SHAPES = (50, 40, 10), (100, 80, 25), (250, 160, 50)


def read(path: str, repeats: int) -> dict[str, Any]:
    edgems.read("channels_3d", cells=2)  # which loads the libraries
    seconds, medium = best_of(repeats, partial(edgems.read, path))
    return {"tetrahedra": len(medium.ijk), "seconds": seconds, "peak GB": peak()}


def upscale_perm(path: Path) -> np.ndarray:
    """The diagonal, with no-flow sides."""
    said = subprocess.check_output(
        ["upscale_perm", "-bc", "f", path], text=True, stderr=subprocess.DEVNULL
    )
    return np.loadtxt(
        [line for line in said.splitlines() if line.strip() and line[0] != "#"][-3:]
    ).diagonal()


def grids(folder: Path) -> None:
    """A faulted corner-point grid of 20,000 to 2,000,000 cells, beside upscale_perm."""
    paths, rows = [folder / f"{np.prod(shape)}.grdecl" for shape in SHAPES], []
    for path, shape in zip(paths, SHAPES, strict=True):
        write_deck(path, shape)
        rows.append(
            {"cells": int(path.stem)}
            | isolated(read, path=str(path), repeats=1 + 2 * (len(rows) < 2))
        )
    table("Reading and meshing", rows)
    write_deck(path := paths[1], SHAPES[1], seal=1.0)  # upscale_perm takes no multipliers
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
    table(f"Upscaling {int(path.stem):,} cells", rows)
