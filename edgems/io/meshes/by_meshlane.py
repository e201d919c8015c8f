"""What meshlane reads, as a `Listing`. This runs in `library_process`."""

from importlib import import_module
from typing import Any

import numpy as np

from edgems.exceptions import InputError
from edgems.io.meshes.listing import Listing, numeric, of_points

_CELLS = {
    "vertex": "point", "line": "interval", "triangle": "triangle", "quad": "quadrilateral",
    "tetra": "tetrahedron", "hexahedron": "hexahedron", "wedge": "prism", "pyramid": "pyramid",
}  # fmt: skip
_MORE_MED = {"SE4": "line4", "H27": "hexahedron27", "P18": "wedge18"}  # types that meshlane lacks
_MED_HEXAHEDRON = [*range(20), 24, 22, 21, 23, 20, 25, 26]  # its nodes in VTK's order


def by_meshlane(kind: str, path: str, variable: str) -> Listing:
    mesh, name = _med(path, variable) if kind == "med" else (_module(kind).read(path), "")
    listing = Listing("", mesh.points, name=name)
    for block in mesh.cells:
        if (cell := _CELLS.get(block.type.rstrip("0123456789"))) is None:
            raise InputError(f"cells of the type {block.type}: use triangles, quads, tets or hexes")
        reordered = kind == "med" and block.data.shape[1] == 27
        nodes = block.data[:, _MED_HEXAHEDRON] if reordered else block.data
        listing.blocks.append(listing.block(cell, nodes))
    counts = [len(block.data) for block in mesh.cells]
    for key, parts in mesh.cell_data.items():
        listing.add_cell_data(key, parts, counts)
    listing.point_data = {k: v for k, v in numeric(mesh.point_data).items() if ":" not in k}
    # FLAC3D's sets count through all the blocks, and are named as in zone:sand:Default.
    starts = np.cumsum([0, *counts[:-1]]) * (kind != "flac3d")
    for key, parts in mesh.cell_sets.items():
        places = np.concatenate(list(map(np.add, parts, starts)))
        listing.add_set(key, listing.at(places.astype(int)))
        if kind == "flac3d":
            listing.short_names[key] = key.partition(":")[2].rpartition(":")[0]
    for key, points in mesh.point_sets.items():
        listing.add_set(key, of_points(points))
    return listing


def _module(name: str) -> Any:
    return import_module(f"meshlane.{name}")


def _med(path: str, variable: str) -> tuple[Any, str]:
    """The mesh, and its name if the file has several."""
    _module("med._med").med_to_meshio_type.update(_MORE_MED)
    meshes, names = _module("med").read_med_multi(path)
    if len(meshes) > 1 and (name := variable.partition("/")[0]) not in names:
        raise InputError(
            f"several meshes: name one of {', '.join(map(repr, names))} as the variable, and its "
            "field as in MESH/FIELD"
        )
    return (meshes[names.index(name)], name) if len(meshes) > 1 else (meshes[0], "")
