"""The problems that are timed, those of diffusion posed as the command poses them."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import edgems
from benchmarks import equations, spe10
from edgems import gallery
from edgems.cli.arguments import parse
from edgems.cli.model import load

FLOW = ["--source", "0", "--dirichlet", "xmin=1", "--dirichlet", "xmax=0"]
_TITLES = {
    "spe10_layer85": "SPE10's layer 85",
    "spe10": "all of SPE10",
    "channels_3d": "channels",
    "pores_3d": "a porous rock",
    "fractured_rock": "fractured rock, triangles",
    "composite_3d": "a composite, tetrahedra",
    "helmholtz": "Helmholtz",
    "elasticity": "elasticity, ratio 1e4",
    "mild_elasticity": "elasticity, ratio 20",
    "elastic_composite": "elasticity, ratio 20, tetrahedra",
}


def layer85(folder: Path, cells: int) -> list[str]:
    """Without SPE10, a gallery field stands in."""
    return [str(spe10.layer_file(folder) or "lognormal"), "--size", "1,1", "--cells", str(cells)]


def channels_3d(cells: int = 64) -> list[str]:
    return ["channels_3d", "--cells", str(cells)]


def whole_spe10(folder: Path) -> list[str] | None:
    path = spe10.whole_file(folder)
    return [str(path), "--size", ",".join(map(str, spe10.SIZE))] if path else None


def pores() -> list[str]:
    return ["pores_3d", "--cells", "100", *FLOW]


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


def elastic_composite(folder: Path) -> list[str]:
    moduli = ["--kappa", "matrix=1", "--kappa", "fibres=20", "--kappa", "particles=20"]
    return ["elastic_composite", _meshed(folder, "composite_3d", 3, 0.0232), *moduli]


def equation(name: str, cells: int, dim: int) -> list[str]:
    """One of `equations`."""
    return [name, "--cells", str(cells), str(dim)]


def label(case: list[str]) -> str:
    name = Path(case[0]).stem
    if name == "quadratic":
        name = f"{_TITLES['spe10_layer85'] if spe10.permeability() else 'lognormal'} at degree 2"
    if "--cells" not in case:
        return _TITLES.get(name, name)
    power = "³" if name.endswith("3d") or case[-1] == "3" else "²"
    return f"{_TITLES.get(name, name)}, {case[case.index('--cells') + 1]}{power}"


def build(case: list[str]) -> Any:
    """The command's `Model`, or an `equations.Posed`."""
    if case[0] == "elastic_composite":
        return equations.elasticity(build(case[1:]).kappa)
    if case[0] not in ("convection", "helmholtz", "elasticity", "mild_elasticity", "quadratic"):
        return load(parse(["solve", *case]), MPI.COMM_WORLD)
    cells, dim = map(int, case[2:])
    if case[0] == "convection":
        return equations.convection(cells, 1e-3, dim)
    if case[0] == "quadratic":
        layer = spe10.layer()
        return equations.quadratic(cells, gallery.lognormal() if layer is None else layer)
    contrast = 20.0 if case[0] == "mild_elasticity" else 1e4
    channels = getattr(gallery, f"channels_{dim}d")(contrast=contrast)
    if case[0].endswith("elasticity"):
        return equations.elasticity(edgems.sample(channels, equations.box(cells, dim)))
    return equations.helmholtz(cells, 2 * np.pi * cells / 20, channels)
