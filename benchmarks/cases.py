"""The problems that are timed, those of diffusion posed as the command poses them."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from benchmarks import equations
from edgems import gallery
from edgems.cli.arguments import parse
from edgems.cli.model import load

DATA = Path(os.environ.get("EDGEMS_DATA", "no data"))
FLOW = ["--source", "0", "--dirichlet", "xmin=1", "--dirichlet", "xmax=0"]


def field(name: str, stand_in: str) -> str:
    """A data file if EDGEMS_DATA has it, else a gallery field."""
    return str(DATA / name) if (DATA / name).exists() else stand_in


def layer85(cells: int) -> list[str]:
    return [field("spe10_layer85.txt", "lognormal"), "--cells", str(cells)]


def channels_3d(cells: int = 64) -> list[str]:
    return [field("channels_3d.npy", "channels_3d"), "--cells", str(cells)]


def whole_spe10(folder: Path) -> list[str] | None:
    if not (DATA / "spe10_kz.npy").exists():
        return None
    np.savez(folder / "spe10.npz", **{k: np.load(DATA / f"spe10_{k}.npy") for k in ("kx", "kz")})
    return [str(folder / "spe10.npz"), "--size", "1200,2200,170"]


def pores() -> list[str]:
    return ["pores_3d", *FLOW]


def _meshed(folder: Path, script: str, dim: int, h: float) -> str:
    import gmsh

    gmsh.initialize(["", "-setnumber", "h", str(h), "-v", "0"])
    gmsh.open(str(Path(__file__).parents[1] / "meshes" / f"{script}.geo"))
    gmsh.model.mesh.generate(dim)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(str(folder / f"{script}.msh"))
    gmsh.finalize()
    return str(folder / f"{script}.msh")


def fractured_rock(folder: Path) -> list[str]:
    kappa = ["--kappa", "rock=1", "--kappa", "fractures=1e4"]
    return [_meshed(folder, "fractured_rock", 2, 0.0051), *kappa, *FLOW]


def composite(folder: Path) -> list[str]:
    kappa = ["--kappa", "matrix=1", "--kappa", "fibres=1e3", "--kappa", "particles=1e-3"]
    return [_meshed(folder, "composite_3d", 3, 0.0148), *kappa, *FLOW]


def equation(name: str, cells: int, dim: int) -> list[str]:
    """One of `equations`."""
    return [name, "--cells", str(cells), str(dim)]


def label(case: list[str]) -> str:
    cells = f", {case[case.index('--cells') + 1]}" if "--cells" in case else ""
    return Path(case[0]).stem + cells


def build(case: list[str]) -> Any:
    """The command's `Model`, or an `equations.Posed`."""
    if case[0] not in ("convection", "helmholtz", "elasticity", "quadratic"):
        return load(parse(["solve", *case]), MPI.COMM_WORLD)
    cells, dim = map(int, case[2:])
    if case[0] == "convection":
        return equations.convection(cells, 1e-3, dim)
    if case[0] == "quadratic":
        layer = DATA / "spe10_layer85.txt"
        return equations.quadratic(
            cells, np.loadtxt(layer) if layer.exists() else gallery.lognormal()
        )
    stored = DATA / f"channels_{dim}d.npy"
    channels = np.load(stored) if stored.exists() else getattr(gallery, stored.stem)()
    if case[0] == "elasticity":
        return equations.elasticity(cells, channels)
    return equations.helmholtz(cells, 2 * np.pi * cells / 20, channels)
