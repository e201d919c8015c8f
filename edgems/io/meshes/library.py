"""The process in which pyvista or meshio reads a file: python -m ... FORMAT FILE RESULT.

VTK may crash on a damaged file and meshio may hang, and each brings an HDF5 of its own.
"""

import os
import pickle
import re
import sys
from collections.abc import Iterator
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from edgems.io.arrays.vtk_lattice import Lattice, lattice
from edgems.io.meshes.listing import Listing, of_points
from edgems.io.meshes.mesh_file import Block

_VTK = {
    "point": (1,), "interval": (3, 21, 68), "triangle": (5, 22, 34, 69),
    "quadrilateral": (8, 9, 23, 28, 70), "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72), "prism": (13, 26, 73), "pyramid": (14, 27),
}  # fmt: skip
_MESHIO = {
    "vertex": "point", "line": "interval", "triangle": "triangle", "quad": "quadrilateral",
    "tetra": "tetrahedron", "hexahedron": "hexahedron", "wedge": "prism", "pyramid": "pyramid",
}  # fmt: skip
_BOOKKEEPING = re.compile(
    "vtk|ObjectId|SourceElement|(Pedigree|Global)(Element|Node)Id|point_tags|cell_ids"
)


class NotRead(Exception):
    """The message says what the file holds, and what to do."""


def _numeric(arrays: Any) -> dict[str, np.ndarray]:
    found = {name: np.array(arrays[name]) for name in arrays.keys()}  # noqa: SIM118
    return {n: a for n, a in found.items() if a.dtype.kind in "fiub" and not _BOOKKEEPING.match(n)}


def by_meshio(name: str, path: str) -> Listing:
    mesh = import_module(f"meshio.{name}").read(path)
    listing = Listing("", mesh.points)
    for block in mesh.cells:
        if (cell := _MESHIO.get(block.type.rstrip("0123456789"))) is None:
            raise NotRead(f"cells of the type {block.type}: use triangles, quads, tets or hexes")
        listing.blocks.append(listing.block(cell, block.data))
    counts = [len(block.data) for block in mesh.cells]
    for key, parts in mesh.cell_data.items():
        width = max(np.size(p) // max(n, 1) for p, n in zip(parts, counts, strict=True))
        rows = [
            np.full((n, width), np.nan) if part is None else np.reshape(part, (n, width))
            for part, n in zip(parts, counts, strict=True)
        ]
        listing.cell_data |= _numeric({key: np.concatenate(rows)})
    listing.point_data = {k: v for k, v in _numeric(mesh.point_data).items() if ":" not in k}
    for key, parts in mesh.cell_sets.items():
        masks = [np.isin(np.arange(n), part) for part, n in zip(parts, counts, strict=True)]
        listing.add_set(key, listing.chosen(np.concatenate(masks)))
    # MED gives each element a family, and each family its groups.
    for key, tags in _groups(getattr(mesh, "cell_tags", {})).items():
        listing.add_set(key, listing.chosen(np.isin(listing.cell_data["cell_tags"][:, 0], tags)))
    for key, tags in _groups(getattr(mesh, "point_tags", {})).items():
        listing.add_set(
            key, of_points(np.flatnonzero(np.isin(mesh.point_data["point_tags"], tags)))
        )
    return listing


def _groups(families: dict[int, list[str]]) -> dict[str, list[int]]:
    names = dict.fromkeys(name for some in families.values() for name in some)
    return {name: [tag for tag, some in families.items() if name in some] for name in names}


class _Piece(NamedTuple):
    grid: Any
    name: str | None = None
    tag: int | None = None
    is_set: bool = False  # and so no part of the mesh


def by_pyvista(suffix: str, path: str) -> Listing | Lattice:
    import pyvista

    reader = pyvista.get_reader(path, force_ext=suffix)
    if suffix == ".exo":
        return _listing(list(_exodus(reader)), merge=False)
    data = reader.read()
    pieces = list(_pieces(data, None))
    if len(pieces) == 1 and isinstance(pieces[0].grid, pyvista.ImageData | pyvista.RectilinearGrid):
        return lattice(suffix, pieces[0].grid)
    split = getattr(reader.reader, "GetNumberOfPieces", int)() > 1
    if suffix == ".pvd" or len(pieces) == 1:  # then they are ranks' parts, and not groups
        pieces = [_Piece(piece.grid) for piece in pieces]
    return _listing(pieces, merge=split or suffix in (".pvd", ".pvtu", ".vtm"))


def _pieces(data: Any, name: str | None) -> Iterator[_Piece]:
    if hasattr(data, "n_blocks"):
        for i, block in enumerate(data):
            yield from _pieces(block, data.get_block_name(i))
    elif data is not None and data.n_cells:
        yield _Piece(data, name)


def _exodus(reader: Any) -> Iterator[_Piece]:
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
                yield _Piece(grid, name, vtk.GetObjectId(kind, i), kind != vtk.ELEM_BLOCK)


def _listing(pieces: list[_Piece], merge: bool) -> Listing:
    """With ``merge`` the pieces have points of their own, which are joined where they coincide."""
    if not pieces:
        raise NotRead("no cells: it is empty, truncated or damaged")
    grids = [piece.grid.cast_to_unstructured_grid() for piece in pieces]
    own = grids if merge else grids[:1]
    listing = Listing("", np.concatenate([grid.points for grid in own]))
    first = number = np.arange(len(listing.points))
    if merge:
        _, first, number = np.unique(listing.points, axis=0, return_index=True, return_inverse=True)
        listing.points = listing.points[first]
    nodal = [_numeric(grid.point_data) for grid in own]
    for name in (name for name in nodal[0] if all(name in arrays for arrays in nodal)):
        listing.point_data[name] = np.concatenate([arrays[name] for arrays in nodal])[first]
    starts = np.cumsum([0, *(grid.n_points * merge for grid in grids)])
    data: list[tuple[int, dict[str, np.ndarray]]] = []
    for piece, grid, start in zip(pieces, grids, starts, strict=False):
        blocks, order = _blocks(listing, grid, number.ravel()[start:])
        if not piece.is_set:
            listing.blocks += blocks
            data.append((len(order), {n: a[order] for n, a in _numeric(grid.cell_data).items()}))
        if piece.name or piece.tag is not None:
            listing.add_set(piece.name, blocks, piece.tag)
    for name, sample in {n: a for _, arrays in data for n, a in arrays.items()}.items():
        rows = [arrays.get(name, np.full((n, *sample.shape[1:]), np.nan)) for n, arrays in data]
        listing.cell_data[name] = np.concatenate(rows)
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
        if (cell := next((cell for cell, kinds in _VTK.items() if kind in kinds), None)) is None:
            raise NotRead(
                f"polygons, polyhedra or other cells of VTK's type {kind}: triangulate it"
            )
        order.append(np.flatnonzero(keys == key))
        corners = [0, 1, 3, 2, 4, 5, 7, 6][:size] if kind in (8, 11) else np.arange(size)
        nodes = grid.cell_connectivity[offsets[order[-1], None] + corners]
        blocks.append(listing.block(cell, number[nodes]))
    return blocks, np.concatenate(order)


def main(kind: str, path: str, target: str) -> None:
    result: Any
    try:
        result = (by_pyvista if kind.startswith(".") else by_meshio)(kind, path)
    except NotRead as error:
        result = f"it has {error}"
    except ImportError as error:
        result = f"reading it needs {error.name}: pip or conda install it"
    with open(target, "wb") as file:
        pickle.dump(result, file, protocol=5)
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
