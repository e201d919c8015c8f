"""Every table and figure of Fu, Chung and Li (2019), into out/paper.

    python -m demos.reproduce_paper [SPE10_FILE]

Model 2 is layer 85 of SPE10 model 2. SPE publishes it as spe_perm.dat, at
https://www.spe.org/web/csp/datasets/set02.htm. Give that file, or the layer alone as 220 rows of
60; without either, Model 2 is left out. Models 1 and 3 were published only as pictures, so
gallery fields stand in for them.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import edgems
from demos.unit_box import OUT, diffusion, file_in, say
from edgems.cli import main as command

# Fine cells, and the coarse cells of the wavelet and MsFEM tables; ESMsFEM takes the last two.
SIZES = {2: (512, (8, 16, 32, 64)), 3: (64, (8, 16))}


def layer_85(path: Path) -> np.ndarray:
    try:
        if path.suffix == ".npy":
            values = np.load(path).ravel()
        else:
            values = np.array(path.read_text(encoding="utf-8-sig").split(), dtype=float)
    except (OSError, ValueError) as error:
        raise SystemExit(f"cannot read {path} as blank-separated numbers: {error}") from None
    if values.size not in (220 * 60, 85 * 220 * 60, 3 * 85 * 220 * 60):
        raise SystemExit(f"{path} has {values.size:,} values: give spe_perm.dat, or its layer 85")
    return values.reshape(-1, 220, 60)[:85][-1]


def tables(name: str, values: np.ndarray, cells: int, coarse: tuple[int, ...], out: Path) -> None:
    """One `edgems study` for each of the paper's tables."""
    field = file_in(out, f"{name}.npy")
    if MPI.COMM_WORLD.rank == 0:  # which is the rank that reads it
        np.save(field, values)
    every, finest = (",".join(map(str, counts)) for counts in (coarse, coarse[-2:]))
    # In 3-D the paper stops at level 0. Level 1 is for the coarsest grid here.
    levels = "0,1,2" if values.ndim == 2 else "0"
    sweeps = {
        "wemsfem": f"--coarse {every} --basis haar,hierarchical --level {levels}",
        "esmsfem": f"--coarse {finest} --basis steklov --modes 2,4,6,8,10",
        "msfem": f"--coarse {every} --basis msfem --oversampling 0,0.5,1",
    }
    if values.ndim == 3:
        sweeps["wemsfem_level1"] = f"--coarse {coarse[0]} --basis haar,hierarchical --level 1"
    for table, flags in sweeps.items():
        say(f"\n{name}: {table}")
        stem = out / f"{name}_{table}"
        words = ["study", str(field), "--cells", str(cells), "--formulation", "paper"]
        words += [*flags.split(), "--plot", f"{stem}.png"]
        if status := command(words + [f"--output={stem}.{kind}" for kind in ("csv", "md", "tex")]):
            raise SystemExit(status)


def figures(name: str, values: np.ndarray, cells: int, coarse: int, out: Path) -> None:
    """κ (the paper's figure 2), and the fine solution beside two multiscale ones (3 and 4)."""
    a, L, bcs, kappa, _ = diffusion(values, cells)
    title = name.replace("_", " ")
    bases = {f"WEMsFEM, Haar level {level}": edgems.Haar(level) for level in (0, 1)}
    if values.ndim == 3:
        bases = {f"ESMsFEM, {modes} functions": edgems.Steklov(modes) for modes in (2, 8)}
    solutions = {}
    for label, basis in bases.items():
        problem = edgems.MultiscaleProblem(
            a, L, bcs, coarse=coarse, basis=basis, formulation="paper"
        )
        solutions[label] = problem.solve()
    panels = {title: kappa, "fine solution": problem.reference(), **solutions}
    edgems.plot.save(file_in(out, f"{name}.png"), panels, log=[title])


def neighbourhood(path: Path) -> None:
    """The paper's figure 1, with the cross of the skeleton formulation."""
    figure = Figure(figsize=(5.6, 4.4), layout="constrained")
    axes = figure.subplots()
    for lines, style in (
        (np.arange(25) / 6, {"lw": 0.3, "color": "0.8"}),
        (range(5), {"color": "0.4"}),
    ):
        axes.hlines(lines, 0, 4, **style)
        axes.vlines(lines, 0, 4, **style)
    axes.fill([1, 3, 3, 1], [1, 1, 3, 3], color="C0", alpha=0.15, label="neighbourhood ωᵢ")
    axes.fill([3, 4, 4, 3], [3, 3, 4, 4], color="C2", alpha=0.3, label="a coarse cell K")
    axes.plot([1, 3, 3, 1, 1], [1, 1, 3, 3, 1], "C0", lw=3, label="∂ωᵢ: the traces")
    axes.plot([1, 3, np.nan, 2, 2], [2, 2, np.nan, 1, 3], "C3", lw=3, label="the cross")
    axes.plot(2, 2, "ko", label="vertex i")
    axes.set_aspect("equal")
    axes.axis("off")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main(spe10: Path | None = None, sizes: dict = SIZES, out: Path = OUT / "paper") -> None:
    models = {"model_1_stand-in": edgems.gallery.channels_2d()}
    if spe10 is None:
        say("no SPE10 file given, so Model 2 is left out")
    else:
        models["model_2_SPE10"] = layer_85(spe10)
    models["model_3_stand-in"] = edgems.gallery.channels_3d()
    if MPI.COMM_WORLD.rank == 0:
        neighbourhood(file_in(out, "neighbourhood.png"))
    for name, values in models.items():
        cells, coarse = sizes[values.ndim]
        tables(name, values, cells, coarse, out)
        figures(name, values, cells, coarse[values.ndim == 2], out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("spe10", nargs="?", type=Path, metavar="SPE10_FILE")
    main(parser.parse_args().spe10)
