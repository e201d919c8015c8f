"""Legacy DOLFIN's XML: a mesh, its markers, and the mesh functions that lie beside it.

meshio's reader drops the markers, and takes a function on facets for one on cells.
"""

import glob
import re
from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

import numpy as np

from edgems.exceptions import InputError
from edgems.io.decoding import TextFile, decode, numbers
from edgems.io.meshes.listing import Listing
from edgems.io.meshes.mesh_file import CELLS, Block, by_tag
from edgems.io.opening import File, read_bytes


def is_dolfin(source: TextFile) -> bool:
    return "<dolfin" in source.text[:4096]


def _checked(source: TextFile) -> TextFile:
    if "<!ENTITY" in source.text:
        raise InputError(f"{source.path}: XML entities are not read: save the mesh again")
    try:
        expat.ParserCreate().Parse(source.text.lstrip(), True)
    except expat.ExpatError as error:
        raise source.error(error.lineno, f"truncated or damaged XML ({error})") from None
    return TextFile(source.path, re.sub("<!--.*?-->", "", source.text, flags=re.S))


def _table(source: TextFile, tag: str, *names: str) -> np.ndarray:
    """These attributes of every such element."""
    patterns = (rf"""<{tag}(?=\s)[^>]*?\s{name}\s*=\s*["']([^"']*)""" for name in names)
    columns = [numbers(source, " ".join(re.findall(p, source.text)), 1) for p in patterns]
    if {len(column) for column in columns} != {len(re.findall(rf"<{tag}\s", source.text))}:
        raise InputError(f"{source.path}: every <{tag}> needs {', '.join(names)}")
    return np.column_stack(columns)


def _in_order(source: TextFile, tag: str, *names: str) -> np.ndarray:
    table = _table(source, tag, "index", *names)
    table = table[table[:, 0].argsort()]
    if not np.array_equal(table[:, 0], np.arange(len(table))):
        raise InputError(f"{source.path}: the <{tag}> elements are not numbered 0, 1, 2, ...")
    return table[:, 1:]


def _whole(source: TextFile, values: np.ndarray, limit: int) -> np.ndarray:
    if not ((values >= 0) & (values < limit) & (values == np.rint(values))).all():
        raise InputError(f"{source.path}: it refers to a vertex or a cell that the mesh lacks")
    return values.astype(np.int64)


def read_dolfin(source: TextFile) -> Listing:
    """mesh_NAME.xml beside mesh.xml is the array NAME, if it is a function on the cells."""
    source = _checked(source)
    cell = re.search(r"""<mesh\s[^>]*celltype\s*=\s*["'](triangle|tetrahedron)""", source.text)
    if cell is None:
        raise InputError(
            f"{source.path}: DOLFIN XML with no mesh of triangles or tetrahedra: give the mesh, "
            "and a function on its facets with --facets"
        )
    axes = "xyz" if re.search(r"<vertex\s[^>]*\sz\s*=", source.text[:100_000]) else "xy"
    listing = Listing("DOLFIN XML", _in_order(source, "vertex", *axes))
    cells = _in_order(source, cell[1], *(f"v{i}" for i in range(CELLS[cell[1]][1])))
    cells = np.sort(_whole(source, cells, len(listing.points)), axis=1)  # as DOLFIN orders them
    listing.blocks.append(Block(cell[1], 1, cells, ()))
    listing.sets += _facet_markers(source, cells)
    for name, other in [("physical_region", source), *_beside(source.path)]:
        for dim, part in _functions(other):
            if dim != CELLS[cell[1]][0]:
                hint = f", beside {other.path.name}, which is for --facets"
                listing.note += hint * (other is not source)
            elif (values := _on_cells(part, len(cells))) is not None:
                listing.cell_data[name] = values
            else:
                misfit = f"{other.path} is not a function on this mesh's {len(cells):,} cells"
                if name == "physical_region":
                    raise InputError(f"{misfit}: convert the mesh again, or remove that file")
                listing.remarks.append(f"{misfit}, and is left out")
    return listing


def _beside(mesh: Path) -> Iterator[tuple[str, TextFile]]:
    """The files of this mesh's functions. Those of mesh_fine.xml, say, begin with its name too."""
    stem, heads = mesh.name.partition(".xml")[0], {}
    for path in sorted(mesh.parent.glob(f"{glob.escape(stem)}_*.xml*")):
        if path.name.endswith((".xml", ".xml.gz")) and path.is_file() and path.stat().st_size:
            with File(path) as file:
                heads[path] = file.head.replace(b"\0", b"")[:4096]
    others = [path for path, head in heads.items() if b"<vertices" in head]
    theirs = tuple(path.name.partition(".xml")[0] + "_" for path in others)
    for path, head in heads.items():
        if b"<dolfin" in head and path not in others and not path.name.startswith(theirs):
            name = path.name[len(stem) + 1 :].partition(".xml")[0]
            yield name, _checked(decode(path, read_bytes(path)))


def _functions(source: TextFile) -> list[tuple[int, TextFile]]:
    """Each mesh function or collection, with its dimension."""
    pattern = r"""<(mesh_function|mesh_value_collection)\s[^>]*?\bdim\s*=\s*["'](\d)(.*?)</\1"""
    found = re.finditer(pattern, source.text, re.S)
    return [(int(part[2]), TextFile(source.path, part[0])) for part in found]


def _on_cells(part: TextFile, count: int) -> np.ndarray | None:
    """None if it is for another number of cells. A collection may leave some cells out."""
    indexed = "<entity" in part.text
    table = _table(part, *(("entity", "index") if indexed else ("value", "cell_index")), "value")
    stated = re.match(r"""[^>]*\ssize\s*=\s*["'](\d{1,18})""", part.text)
    size = int(stated[1]) if stated else len(table)
    if (table[:, 0] >= count).any() or (indexed and size != count):
        return None
    values = np.zeros(count)
    values[_whole(part, table[:, 0], count)] = table[:, 1]
    return values


def read_facets(source: TextFile, mesh: Listing) -> Listing:
    """A function on the facets of a mesh that `read_dolfin` has read."""
    sets = _facet_markers(_checked(source), mesh.blocks[0].nodes)
    if not sets or not mesh.note.startswith("DOLFIN"):
        raise InputError(f"{source.path} holds no function on the facets of this DOLFIN XML mesh")
    return Listing(mesh.note, mesh.points, [block._replace(tags=()) for block in sets], sets)


def _facet_markers(source: TextFile, cells: np.ndarray) -> list[Block]:
    """The marked facets of a mesh with these cells, whose vertices ascend."""
    size, blocks = cells.shape[1], []
    # A facet's number in its cell is that of the vertex across from it.
    facets = np.stack([np.delete(cells, i, axis=1) for i in range(size)], axis=1)
    for part in (part for dim, part in _functions(source) if dim == size - 2):
        if "<entity" in part.text:
            values = _in_order(part, "entity", "value")[:, 0]
            marked = _numbered(part, facets.reshape(-1, size - 1), values)
        else:
            cell, local, values = _table(part, "value", "cell_index", "local_entity", "value").T
            marked = facets[_whole(part, cell, len(cells)), _whole(part, local, size)]
        kept = np.abs(values) < 2**31  # DOLFIN leaves the rest at the largest size_t
        kind = "interval" if size == 3 else "triangle"
        blocks += by_tag(kind, 1, marked[kept], values[kept].astype(np.int64))
    return blocks


def _numbered(part: TextFile, facets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """DOLFIN came to number facets by their vertices; it once took them as the cells met them."""
    keys, first, cells = np.unique(facets, axis=0, return_index=True, return_counts=True)
    if len(values) != len(keys):
        raise InputError(f"{part.path}: {len(values):,} values for a mesh of {len(keys):,} facets")
    marked = (values != 0) & (values < 2**31)
    orders = np.arange(len(keys)), first.argsort()
    outside = [(cells[order][marked] == 1).sum() for order in orders]
    return keys[orders[int(np.argmax(outside))]]
