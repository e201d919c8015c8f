"""Legacy DOLFIN's XML: a mesh, its markers, and the mesh functions that lie beside it.

meshio and meshlane drop the markers, and take a function on facets for one on cells.
"""

import glob
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from edgems.exceptions import InputError
from edgems.io.decoding import TextFile, numbers
from edgems.io.meshes.listing import Listing
from edgems.io.meshes.mesh_file import CELLS, Block, by_tag
from edgems.io.opening import File
from edgems.io.request import Request
from edgems.text import option


def _table(source: TextFile, parent: Element, tag: str, *names: str) -> np.ndarray:
    """These attributes of every such element. With an index, they come in its order."""
    items, indexed = list(parent.iter(tag)), tag != "value"
    names = ("index",) * indexed + names
    values = numbers(source, " ".join([item.get(name, "") for item in items for name in names]), 1)
    if len(values) != len(items) * len(names):
        raise InputError(f"{source.path}: every <{tag}> needs {', '.join(names)}")
    table = values.reshape(-1, len(names))
    if indexed and not np.array_equal(np.sort(table[:, 0]), np.arange(len(table))):
        raise InputError(f"{source.path}: the <{tag}> elements are not numbered 0, 1, 2, ...")
    return table[table[:, 0].argsort(), 1:] if indexed else table


def _whole(source: TextFile, values: np.ndarray, limit: int) -> np.ndarray:
    if not ((values >= 0) & (values < limit) & (values == np.rint(values))).all():
        raise InputError(f"{source.path}: it refers to a vertex or a cell that the mesh lacks")
    return values.astype(np.int64)


def read_dolfin(file: File, request: Request) -> Listing:
    """mesh_NAME.xml beside mesh.xml is the array NAME, if it is a function on the cells."""
    source, root = file.text, file.text.xml()
    mesh = root.find("mesh")
    if mesh is None or (cell := mesh.get("celltype", "")) not in ("triangle", "tetrahedron"):
        raise InputError(
            f"{source.path}: DOLFIN XML with no mesh of triangles or tetrahedra: give the mesh, "
            f"and a function on its facets with {option('facets')}"
        )
    (dim, corners), axes = CELLS[cell], "xy" if mesh.find("*/vertex[@z]") is None else "xyz"
    listing = Listing("DOLFIN XML", _table(source, mesh, "vertex", *axes))
    cells = _table(source, mesh, cell, *(f"v{i}" for i in range(corners)))
    cells = np.sort(_whole(source, cells, len(listing.points)), axis=1)  # as DOLFIN orders them
    listing.blocks, listing.sets = [Block(cell, 1, cells, ())], _markers(source, root, cells)
    for name, other in [("physical_region", source), *_beside(source.path)]:
        for function in _functions(root if other is source else other.xml()):
            misfit = f"{other.path} is not a function on this mesh's {len(cells):,} cells"
            if function.get("dim") != str(dim):
                hint = f", beside {other.path.name}, which is for {option('facets')}"
                listing.note += hint * (other is not source)
            elif (values := _on_cells(other, function, len(cells))) is not None:
                listing.cell_data[name] = values
            elif name == "physical_region":
                raise InputError(f"{misfit}: convert the mesh again, or remove that file")
            else:
                listing.remarks.append(f"{misfit}, and is left out")
    return listing


def _beside(mesh: Path) -> Iterator[tuple[str, TextFile]]:
    """The files of this mesh's functions. Those of mesh_fine.xml, say, begin with its name too."""
    stem, files = mesh.name.partition(".xml")[0], {}
    for path in sorted(mesh.parent.glob(f"{glob.escape(stem)}_*.xml*")):
        if path.name.endswith((".xml", ".xml.gz")) and path.is_file() and path.stat().st_size:
            files[path.name[len(stem) + 1 :].partition(".xml")[0] + "_"] = File(path)
    meshes = tuple(name for name, file in files.items() if "<vertices" in file.start)
    for name, file in files.items():
        if "<dolfin" in file.start and not name.startswith(meshes):
            yield name[:-1], file.text


def _functions(root: Element) -> list[Element]:
    return root.findall(".//mesh_function[@dim]") + root.findall(".//mesh_value_collection")


def _on_cells(source: TextFile, function: Element, count: int) -> np.ndarray | None:
    """None if it is for another number of cells. A collection may leave some cells out."""
    if function.find("entity") is not None:
        values = _table(source, function, "entity", "value")[:, 0]
        return values if len(values) == count else None
    cells, given = _table(source, function, "value", "cell_index", "value").T
    values = np.zeros(count)
    if (cells >= count).any():
        return None
    values[_whole(source, cells, count)] = given
    return values


def read_facets(source: TextFile, mesh: Listing) -> Listing:
    """A function on the facets of a mesh that `read_dolfin` has read."""
    sets = mesh.note.startswith("DOLFIN") and _markers(source, source.xml(), mesh.blocks[0].nodes)
    if not sets:
        raise InputError(f"{source.path} holds no function on the facets of this DOLFIN XML mesh")
    return Listing(mesh.note, mesh.points, [block._replace(tags=()) for block in sets], sets)


def _markers(source: TextFile, root: Element, cells: np.ndarray) -> list[Block]:
    """The marked facets of a mesh with these cells, whose vertices ascend."""
    size, blocks = cells.shape[1], []
    # A facet's number in its cell is that of the vertex across from it.
    facets = np.stack([np.delete(cells, i, axis=1) for i in range(size)], axis=1)
    for function in (f for f in _functions(root) if f.get("dim") == str(size - 2)):
        if function.find("entity") is not None:
            values = _table(source, function, "entity", "value")[:, 0]
            marked = _numbered(source, facets.reshape(-1, size - 1), values)
        else:
            names = "cell_index", "local_entity", "value"
            cell, local, values = _table(source, function, "value", *names).T
            marked = facets[_whole(source, cell, len(cells)), _whole(source, local, size)]
        kept = np.abs(values) < 2**31  # DOLFIN leaves the rest at the largest size_t
        kind = "interval" if size == 3 else "triangle"
        blocks += by_tag(kind, 1, marked[kept], values[kept].astype(np.int64))
    return blocks


def _numbered(source: TextFile, facets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """DOLFIN's versions number the facets by their vertices, or in the order of the cells.

    The order that puts more of the marked facets on the boundary is taken.
    """
    keys, first, cells = np.unique(facets, axis=0, return_index=True, return_counts=True)
    if len(values) != len(keys):
        raise InputError(f"{source.path}: {len(values):,} values for {len(keys):,} facets")
    marked = (values != 0) & (values < 2**31)
    orders = np.arange(len(keys)), first.argsort()
    outside = [(cells[order][marked] == 1).sum() for order in orders]
    return keys[orders[int(np.argmax(outside))]]
