"""From a file or a gallery name to κ on a distributed mesh."""

from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems import gallery
from edgems.exceptions import InputError
from edgems.io import conducting
from edgems.io.arrays import layout
from edgems.io.arrays.interpret import interpret, load_whole
from edgems.io.formats import read
from edgems.io.meshes import meshing
from edgems.io.meshes.mesh_file import MeshFile
from edgems.io.pores import Holding
from edgems.io.raster import Raster
from edgems.io.request import Request
from edgems.runtime.parallel import allreduce, on_root, together
from edgems.sampling import with_file_box
from edgems.text import times


class Loaded(NamedTuple):
    """As in `meshing.Meshed`, with the ``grid`` that was meshed, unless the file was a mesh."""

    kappa: fem.Function
    contacts: np.ndarray
    tags: np.ndarray | None
    outline: conducting.Outline
    grid: layout.Grid | None
    summary: list[tuple[str, str]]


def load(
    comm: MPI.Comm, name: str, request: Request, holding: Holding | None, cubes: bool = False
) -> Loaded:
    """Rank 0 reads the file. Without ``holding``, closed pores stay in the mesh. Collective.

    ``cubes`` is as in `layout.lay_out`.
    """
    with together(comm):
        content = _read(name, request) if comm.rank == 0 else None
    grid = None
    if comm.bcast(isinstance(content, Raster)):
        grid = on_root(comm, lambda: _lay_out(name, content, request, cubes))
        grid, outline = conducting.of_grid(meshing.resample(comm, grid, request.cells), holding)
        meshed, boxed = meshing.mesh_grid(comm, grid), not grid.kappa.all()
    else:
        with together(comm):
            ours = isinstance(content, MeshFile) and (
                conducting.of_mesh_file(name, content, request, holding)
            )
        outline = comm.bcast(ours and ours[1])
        meshed = meshing.mesh_cells(comm, ours[0] if ours else None)
        boxed = comm.bcast(ours and len(ours[0].nodes) < len(getattr(content, "cells", ())))
    if boxed:
        meshed = meshed._replace(kappa=with_file_box(meshed.kappa, outline.box))
    return Loaded(*meshed, outline, grid, _describe(name, outline, meshed.kappa))


def _read(name: str, request: Request) -> Raster | MeshFile:
    path, field = Path(name), name.lower().replace("-", "_")
    if path.exists():
        return read(path, request)
    if field not in gallery.__all__:
        raise InputError(
            f"{name}: no such file, and no such gallery field ({', '.join(gallery.__all__)})"
        )
    request.refuse_variable(field, "a gallery field")
    for flag in ("shape", "dtype"):
        if getattr(request, flag) is not None:
            raise InputError(
                f"--{flag} is for a flat file: a gallery field's grid is set by --cells"
            )
    raster = Raster([getattr(gallery, field)()], ["gallery"], kind="kappa")
    return load_whole(name, interpret(name, raster, request))


def _lay_out(
    name: str, raster: Raster | MeshFile | None, request: Request, cubes: bool
) -> layout.Grid:
    assert isinstance(raster, Raster)
    if request.facets is not None:
        raise InputError(f"--facets is for meshes, and {name} is an array: name its sides")
    return layout.lay_out(name, raster, request, cubes)


def _describe(name: str, outline: conducting.Outline, kappa: fem.Function) -> list[tuple[str, str]]:
    domain = kappa.function_space.mesh
    values = kappa.x.array.real.reshape(-1, kappa.function_space.dofmap.bs)
    low = allreduce(domain.comm, values.min(axis=0, initial=np.inf), MPI.MIN)
    high = allreduce(domain.comm, values.max(axis=0, initial=0.0), MPI.MAX)
    ranges = [f"{a:.6g} to {b:.6g}" for a, b in zip(low, high, strict=True)]
    if len(ranges) > 1:
        ranges = [f"k{axis} {text}" for axis, text in zip("xyz", ranges, strict=False)]
    box = tuple(f"[{a:.8g}, {b:.8g}]" for a, b in outline.box.T)
    cells = domain.topology.index_map(domain.topology.dim).size_global
    return [
        ("input", f"{name} ({'; '.join(outline.notes)})"),
        ("mesh", f"{cells:,} {domain.topology.cell_name()} cells in {times(box)}"),
        ("κ", ", ".join(ranges)),
    ]
