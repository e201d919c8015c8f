"""What meshio reads, as a `Listing`. This runs in the process of `library`."""

import re
from collections.abc import Mapping
from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike

from edgems.io.meshes.listing import Listing, of_points

_CELLS = {
    "vertex": "point", "line": "interval", "triangle": "triangle", "quad": "quadrilateral",
    "tetra": "tetrahedron", "hexahedron": "hexahedron", "wedge": "prism", "pyramid": "pyramid",
}  # fmt: skip
# MED's types that meshio lacks or cannot hold. It never checks how many nodes they have.
_MORE_MED = {
    "SE4": "line", "TR7": "triangle", "QU9": "quad", "H27": "hexahedron", "P13": "pyramid",
    "P15": "wedge", "P18": "wedge",
}  # fmt: skip
_MED_HEXAHEDRON = [*range(20), 24, 22, 21, 23, 20, 25, 26]  # its nodes in VTK's order
_BOOKKEEPING = re.compile(
    "vtk|ObjectId|SourceElement|(Pedigree|Global)(Element|Node)Id|point_tags|cell_ids"
)


class NotRead(Exception):
    """The message says what the file holds, and what to do."""


def numeric(arrays: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """The arrays of numbers, less those that a library keeps for itself."""
    found = {name: np.array(arrays[name]) for name in arrays.keys()}  # noqa: SIM118
    return {n: a for n, a in found.items() if a.dtype.kind in "fiub" and not _BOOKKEEPING.match(n)}


def by_meshio(name: str, path: str) -> Listing:
    if name == "med":
        _complete_med()
    mesh = import_module(f"meshio.{name}").read(path)
    listing = Listing("", mesh.points)
    for block in mesh.cells:
        if (cell := _CELLS.get(block.type.rstrip("0123456789"))) is None:
            raise NotRead(f"cells of the type {block.type}: use triangles, quads, tets or hexes")
        reordered = name == "med" and block.data.shape[1] == 27
        nodes = block.data[:, _MED_HEXAHEDRON] if reordered else block.data
        listing.blocks.append(listing.block(cell, nodes))
    counts = [len(block.data) for block in mesh.cells]
    for key, parts in mesh.cell_data.items():
        width = max(np.size(p) // max(n, 1) for p, n in zip(parts, counts, strict=True))
        rows = [
            np.full((n, width), np.nan) if part is None else np.reshape(part, (n, width))
            for part, n in zip(parts, counts, strict=True)
        ]
        listing.cell_data |= numeric({key: np.concatenate(rows)})
    listing.point_data = {k: v for k, v in numeric(mesh.point_data).items() if ":" not in k}
    # FLAC3D's sets count through all the blocks, and are named as in zone:sand:Default.
    starts = np.cumsum([0, *counts[:-1]]) * (name == "flac3d")
    for key, parts in mesh.cell_sets.items():
        masks = map(np.isin, map(np.arange, starts, starts + counts), parts)
        listing.add_set(key, listing.chosen(np.concatenate(list(masks))))
        if name == "flac3d":
            listing.short_names[key] = key.partition(":")[2].rpartition(":")[0]
    # MED gives each element a family, and each family its groups.
    for key, tags in _groups(getattr(mesh, "cell_tags", {})).items():
        listing.add_set(key, listing.chosen(np.isin(listing.cell_data["cell_tags"][:, 0], tags)))
    for key, tags in _groups(getattr(mesh, "point_tags", {})).items():
        listing.add_set(
            key, of_points(np.flatnonzero(np.isin(mesh.point_data["point_tags"], tags)))
        )
    return listing


def _complete_med() -> None:
    """meshio also fails on a family that is in no group, as gmsh writes for every bare entity."""
    med = import_module("meshio.med._med")
    med.med_to_meshio_type.update(_MORE_MED)
    read = med._read_families
    vars(med)["_read_families"] = lambda some: read({n: f for n, f in some.items() if "GRO" in f})


def _groups(families: dict[int, list[str]]) -> dict[str, list[int]]:
    names = dict.fromkeys(name for some in families.values() for name in some)
    return {name: [tag for tag, some in families.items() if name in some] for name in names}
