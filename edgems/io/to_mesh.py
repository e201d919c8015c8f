"""From a file or a gallery name to κ on a distributed mesh."""

from pathlib import Path
from typing import NamedTuple, cast

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems.io import conducting
from edgems.io.arrays import layout
from edgems.io.corner_points import meshed as corner_points
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import Division
from edgems.io.corner_points.requested import division_for
from edgems.io.described import described
from edgems.io.formats import Content, read
from edgems.io.meshes import meshing
from edgems.io.meshes.mesh_file import MeshFile
from edgems.io.output.view import VIEWS
from edgems.io.pores import Holding
from edgems.io.raster import Raster
from edgems.io.request import Request
from edgems.runtime.parallel import on_root, together
from edgems.sampling import with_file_box


class Loaded(NamedTuple):
    """As in `meshing.Meshed`, with what is known of the input."""

    material: fem.Function
    contacts: np.ndarray
    tags: np.ndarray | None
    poisson: fem.Function | None
    outline: conducting.Outline
    summary: list[tuple[str, str]]


def load(comm: MPI.Comm, name: str, request: Request, holding: Holding | None) -> Loaded:
    """Rank 0 reads the file. Without ``holding``, closed pores stay in the mesh. Collective."""
    with together(comm):
        content = read(Path(name), request) if comm.rank == 0 else None
    return meshed_from(comm, name, content, request, holding)


def meshed_from(
    comm: MPI.Comm, name: str, content: Content | None, request: Request,
    holding: Holding | None,
) -> Loaded:  # fmt: skip
    """The same, for what rank 0 has read."""
    if comm.bcast(isinstance(content, CornerGrid)):
        cells = cast(CornerGrid, content)
        division = on_root(comm, lambda: division_for(cells, request, repeats=holding is None))
        return of_corner_points(comm, cells, division, holding)
    if comm.bcast(isinstance(content, Raster)):
        grid = on_root(comm, lambda: layout.lay_out(name, cast(Raster, content), request))
        lines = dict(zip(grid.axes, grid.lines, strict=True))
        grid, outline = conducting.of_grid(meshing.resample(comm, grid, request.cells), holding)
        outline = outline._replace(lines=lines)
        meshed, boxed = meshing.mesh_grid(comm, grid), not grid.material.all()
    else:
        with together(comm):
            ours = isinstance(content, MeshFile) and (
                conducting.of_mesh_file(name, content, request, holding)
            )
        outline = comm.bcast(ours and ours[1])
        meshed = meshing.mesh_cells(comm, ours[0] if ours else None)
        boxed = comm.bcast(ours and len(ours[0].nodes) < len(getattr(content, "cells", ())))
    if boxed:
        meshed = meshed._replace(material=with_file_box(meshed.material, outline.box))
    VIEWS[meshed.material.function_space.mesh] = outline.view
    return Loaded(
        *meshed, outline, _describe(name, outline, meshed.material, request.quantity.symbol)
    )


def of_corner_points(
    comm: MPI.Comm, grid: CornerGrid, division: Division, holding: Holding | None = None
) -> Loaded:
    """Only rank 0 needs the ``grid``. Collective."""
    meshed, outline, summary = corner_points.distributed(comm, grid, division, holding)
    VIEWS[meshed.material.function_space.mesh] = outline.view
    return Loaded(*meshed, outline, summary)


def _describe(
    name: str, outline: conducting.Outline, material: fem.Function, symbol: str
) -> list[tuple[str, str]]:
    domain = material.function_space.mesh
    values = material.x.array.real.reshape(-1, material.function_space.dofmap.bs)
    count = domain.topology.index_map(domain.topology.dim).size_global
    cells = "mesh", f"{count:,} {domain.topology.cell_name()} cells"
    return described(domain.comm, name, outline.notes, cells, outline.box, values, symbol)
