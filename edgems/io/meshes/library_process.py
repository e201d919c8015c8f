"""The process in which pyvista or meshlane reads a file: python -m ... FORMAT FILE VARIABLE RESULT.

VTK may crash on a damaged file and meshlane may hang, and each brings an HDF5 of its own.
"""

import os
import pickle
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.io.meshes.by_meshlane import by_meshlane
from edgems.io.meshes.listing import VTK_CELLS, Listing, StructuredPoints, numeric
from edgems.io.meshes.mesh_file import Block


class _Part(NamedTuple):
    grid: Any
    name: str | None = None
    tag: int | None = None
    is_set: bool = False  # and so no part of the mesh


def by_pyvista(suffix: str, path: str) -> Listing | StructuredPoints:
    import pyvista

    reader = pyvista.get_reader(path, force_ext=suffix)
    if suffix == ".exo":
        return _listing(list(_exodus(reader)), merge=False)
    data = reader.read()
    pieces = list(_pieces(data, None))
    if len(pieces) == 1 and isinstance(pieces[0].grid, pyvista.ImageData | pyvista.RectilinearGrid):
        return _lattice(pieces[0].grid)
    split = getattr(reader.reader, "GetNumberOfPieces", int)() > 1
    if suffix == ".pvd" or len(pieces) == 1:  # then they are ranks' parts, and not groups
        pieces = [_Part(piece.grid) for piece in pieces]
    return _listing(pieces, merge=split or suffix in (".pvd", ".pvtu", ".vtm"))


def _lattice(grid: Any) -> StructuredPoints:
    points = {name: np.array(values) for name, values in grid.point_data.items()}
    cells = {name: np.array(values) for name, values in grid.cell_data.items()}
    if not hasattr(grid, "spacing"):
        lines = [np.array(x) for x in (grid.x, grid.y, grid.z)]
        return StructuredPoints(grid.dimensions, points, cells, lines, np.eye(3), np.zeros(3))
    matrix = np.array(grid.direction_matrix) * grid.spacing
    first = grid.origin + matrix @ grid.extent[::2]
    return StructuredPoints(grid.dimensions, points, cells, [], matrix, first)


def _pieces(data: Any, name: str | None) -> Iterator[_Part]:
    if hasattr(data, "n_blocks"):
        for i, block in enumerate(data):
            yield from _pieces(block, data.get_block_name(i))
    elif data is not None and data.n_cells:
        yield _Part(data, name)


def _exodus(reader: Any) -> Iterator[_Part]:
    vtk = reader.reader
    kinds = {"Element Blocks": vtk.ELEM_BLOCK, "Side Sets": vtk.SIDE_SET, "Node Sets": vtk.NODE_SET}
    vtk.SetSqueezePoints(False)  # so that all share their points
    vtk.SetApplyDisplacements(False)
    for kind in kinds.values():
        for i in range(vtk.GetNumberOfObjects(kind)):
            vtk.SetObjectStatus(kind, i, 1)
            for j in range(vtk.GetNumberOfObjectAttributes(kind, i) * (kind == vtk.ELEM_BLOCK)):
                vtk.SetObjectAttributeStatus(kind, i, j, 1)
    data = reader.read()
    for title, kind in kinds.items():
        for i, grid in enumerate(data[title]):
            name = vtk.GetObjectName(kind, i)
            if grid is not None and grid.n_cells:
                name = None if name.startswith("Unnamed") else name
                yield _Part(grid, name, vtk.GetObjectId(kind, i), kind != vtk.ELEM_BLOCK)


def _listing(pieces: list[_Part], merge: bool) -> Listing:
    """With ``merge`` the pieces have points of their own, which are joined where they coincide."""
    if not pieces:
        raise InputError("no cells: it is empty, truncated or damaged")
    grids = [piece.grid.cast_to_unstructured_grid() for piece in pieces]
    own = grids if merge else grids[:1]
    listing = Listing("", np.concatenate([grid.points for grid in own]))
    first = number = np.arange(len(listing.points))
    if merge:
        _, first, number = np.unique(listing.points, axis=0, return_index=True, return_inverse=True)
        listing.points = listing.points[first]
    nodal = [numeric(grid.point_data) for grid in own]
    for name in (name for name in nodal[0] if all(name in arrays for arrays in nodal)):
        listing.point_data[name] = np.concatenate([arrays[name] for arrays in nodal])[first]
    starts = np.cumsum([0, *(grid.n_points * merge for grid in grids)])
    data: list[tuple[int, dict[str, np.ndarray]]] = []
    for piece, grid, start in zip(pieces, grids, starts, strict=False):
        blocks, order = _blocks(listing, grid, number.ravel()[start:])
        if not piece.is_set:
            listing.blocks += blocks
            data.append((len(order), {n: a[order] for n, a in numeric(grid.cell_data).items()}))
        if piece.name or piece.tag is not None:
            listing.add_set(piece.name, blocks, piece.tag)
    for name in {name: None for _, arrays in data for name in arrays}:
        listing.add_cell_data(name, [arrays.get(name) for _, arrays in data], [n for n, _ in data])
    return listing


def _blocks(listing: Listing, grid: Any, number: np.ndarray) -> tuple[list[Block], np.ndarray]:
    """The cells by type and size, and their numbers in that order."""
    offsets = np.array(grid.GetCells().GetOffsetsArray())
    keys = np.array(grid.celltypes, dtype=np.int64) << 32 | np.diff(offsets)
    keys[np.array(grid.cell_data.get("vtkGhostType", np.zeros(len(keys), int))) & 32 > 0] = 0
    blocks, order = [], [np.empty(0, np.int64)]
    for key in np.unique(keys).tolist():
        kind, size = divmod(key, 2**32)
        kind = {(7, 3): 5, (7, 4): 9}.get((kind, size), kind)  # polygons
        if kind in (0, 2, 4):  # hidden cells, and chains of points or lines
            continue
        if (cell := VTK_CELLS.get(kind)) is None:
            raise InputError(
                f"polygons, polyhedra or other cells of VTK's type {kind}: triangulate it"
            )
        order.append(np.flatnonzero(keys == key))
        corners = [0, 1, 3, 2, 4, 5, 7, 6][:size] if kind in (8, 11) else np.arange(size)
        nodes = grid.cell_connectivity[offsets[order[-1], None] + corners]
        blocks.append(listing.block(cell, number[nodes]))
    return blocks, np.concatenate(order)


def main(kind: str, path: str, variable: str, target: str) -> None:
    result: Any
    try:
        result = by_pyvista(kind, path) if kind[0] == "." else by_meshlane(kind, path, variable)
    except InputError as error:
        result = f"it has {error}"
    except ImportError as error:
        result = f"reading it needs {error.name}: pip or conda install it"
    except FileNotFoundError as error:
        result = f"it needs {error.filename or error}: keep that file beside it"
    with open(target, "wb") as file:
        pickle.dump(result, file, protocol=5)
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
