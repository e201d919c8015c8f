"""From a corner-point grid to κ on a distributed mesh, and the places of its conditions."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.io import pores
from edgems.io.conducting import Outline
from edgems.io.corner_points import blocks
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import Division
from edgems.io.described import described
from edgems.io.meshes import meshing
from edgems.io.output.view import View
from edgems.io.places import Place, named_place
from edgems.runtime.parallel import together
from edgems.sampling import GridMesh, with_file_box


class _Known(NamedTuple):
    """What every rank is told."""

    outline: Outline
    summary: list[tuple[str, str]]
    box: np.ndarray | None
    lengths: np.ndarray
    volumes: np.ndarray


def distributed(
    comm: MPI.Comm, grid: CornerGrid, division: Division, holding: pores.Holding | None
) -> tuple[meshing.Meshed, Outline, list[tuple[str, str]]]:
    """On a `GridMesh`; with a summary's first lines. Only rank 0 needs the grid. Collective."""
    cells, known = None, None
    with together(comm):
        if comm.rank == 0:
            cells, known = _cells(grid, division, holding)
    outline, summary, box, lengths, volumes = comm.bcast(known)
    material, contacts, tags, _ = meshing.mesh_cells(comm, cells, ordered=True)
    material = with_file_box(material, box, GridMesh)
    domain = material.function_space.mesh
    assert tags is not None
    domain.ijk, domain.block, domain.sides = tags[:, :3], tags[:, 3], tags[:, 4:].view(np.int8)
    domain.lengths_as_read, domain.volumes_as_read = lengths, volumes
    domain.extent_as_read = np.ptp(outline.box, axis=0)
    return meshing.Meshed(material, contacts, None), outline, summary


def _cells(
    grid: CornerGrid, division: Division, holding: pores.Holding | None
) -> tuple[meshing.Cells, _Known]:
    from edgems.io.corner_points import tetrahedra  # with SciPy modules that are slow to load
    from edgems.io.meshes import adjacency

    mesh, places = tetrahedra.mesh(grid, division), {}
    found = pores.Pores(np.ones(0, bool), False, [], [])
    if holding is not None:
        parts, names = adjacency.parts(mesh.nodes), list(holding.values) or ["boundary"]
        sides = {name: named_place(name, 3).side for name in names}
        touching = {name: parts[on_side(mesh.sides, x).any(axis=1)] for name, x in sides.items()}
        found = pores.survey(holding, parts, touching)
        mesh = mesh if found.kept.all() else mesh.only(found.kept)
        for name, side in sides.items():
            cell, facet = np.nonzero(on_side(mesh.sides, side))
            places[name] = Place(
                side, np.unique(mesh.nodes[cell[:, None], tetrahedra.FACETS[facet]])
            )
    extent = np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])
    view = View(2 if grid.z_sign > 0 else None, from_outside=True)
    outline = Outline(extent, places, found.sealed, [], grid.remarks + found.remarks, view=view)
    values, scalar = grid.kappa[grid.conducts], (mesh.kappa == mesh.kappa[:, :1]).all()
    size = "mesh", f"{len(mesh.nodes):,} tetrahedron cells"
    shown = size, extent, values[:, : 1 if (values == values[:, :1]).all() else 3], "κ"
    summary = described(MPI.COMM_SELF, grid.where, grid.notes + found.notes, *shown)
    every = np.arange(grid.conducts.size)
    by_cell = np.column_stack([grid.ijk(every), division.block_of().ravel()]).astype(np.int32)
    tags = np.hstack([by_cell[mesh.cell], np.ascontiguousarray(mesh.sides).view(np.int32)])
    material, contacts = mesh.kappa[:, : 1 if scalar else 3], np.zeros(len(tags), bool)
    if (
        division.along_layers
        and not scalar
        and (dips := grid.dips().reshape(-1, 2)[mesh.cell]).any()
    ):
        material = _turned(material, dips)
    cells = meshing.Cells(
        "tetrahedron", 1, mesh.nodes, mesh.points, material, False, contacts, tags
    )
    return cells, _Known(outline, summary, grid.box(), *blocks.sizes(grid, division))


def _turned(kappa: np.ndarray, dips: np.ndarray) -> np.ndarray:
    """Whole tensors. A reflection takes z to the layer's normal, and moves x and y the least."""
    normals = np.column_stack([-dips, np.ones(len(dips))])
    mirror = normals / np.linalg.norm(normals, axis=1, keepdims=True) + [0, 0, 1]
    axes = np.eye(3) - mirror[:, :, None] * mirror[:, None] / mirror[:, 2, None, None]
    tensors = axes * kappa[:, None] @ axes
    return (tensors + tensors.mT) / 2


def on_side(sides: np.ndarray, side: tuple[int, int] | None) -> np.ndarray:
    """A mask of the facets on one side, or with None on all of the outside."""
    return sides >= 0 if side is None else sides == 2 * side[0] + side[1]
