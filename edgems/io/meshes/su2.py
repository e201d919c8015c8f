"""SU2's native mesh.

meshio and meshlane drop the names of the markers, and lack the curved elements that gmsh writes.
"""

import re

import numpy as np

from edgems.io.decoding import TextFile
from edgems.io.meshes.listing import VTK_CELLS, Listing
from edgems.io.meshes.mesh_file import Block
from edgems.io.meshes.rows import TextRows, rows, whole
from edgems.io.opening import File
from edgems.io.request import Request

# How many nodes each of VTK's types has.
_NODES = {
    1: 1, 3: 2, 5: 3, 9: 4, 10: 4, 12: 8, 13: 6, 14: 5,
    21: 3, 22: 6, 23: 8, 24: 10, 25: 20, 26: 15, 27: 13, 28: 9, 29: 27, 32: 18,
}  # fmt: skip
_KEYWORD = re.compile(r"^[ \t]*([A-Za-z]\w*)[ \t]*=(.*)", re.M)


def read_su2(file: File, request: Request) -> Listing:
    """A marker that is not named by a number gets the one after the marker before it."""
    source = file.text.without("%.*")
    listing, stated = Listing("SU2", np.empty((0, 3))), {}
    markers: list[tuple[str, list[Block]]] = []
    for head, line, section in source.sections(_KEYWORD):
        word = head[1].upper()
        if word in ("NDIME", "NPOIN", "NELEM") and word in stated:
            raise source.error(line, "a second zone begins, and only one is read: save each alone")
        stated[word] = head[2].strip()
        if word not in ("NPOIN", "NELEM", "MARKER_ELEMS"):
            continue
        found = rows(source, section, line)
        if [str(len(found.lengths))] != head[2].split()[:1]:
            raise source.error(
                line, f"{len(found.lengths):,} lines follow {head[0].strip()}: is it truncated?"
            )
        if word == "NPOIN":
            dim = {"2": 2, "3": 3}.get(stated.get("NDIME", ""))
            if dim is None or (found.lengths < dim).any():
                raise source.error(
                    line, "NPOIN needs NDIME= 2 or 3, and so many coordinates a line"
                )
            listing.points = found.table(dim)
        elif word == "NELEM":
            listing.blocks = _blocks(source, line, listing, found)
        else:
            markers.append((stated.get("MARKER_TAG", ""), _blocks(source, line, listing, found)))
    if not {"NPOIN", "NELEM"} <= stated.keys():
        raise source.error(1, "no NPOIN= or no NELEM=: it is not an SU2 mesh, or is truncated")
    if (count := stated.get("NMARK", "0")).isdecimal() and len(markers) < int(count):
        raise source.error(line, f"only {len(markers)} of {count} markers: the file is truncated")
    tag, taken = 0, {int(name) for name, _ in markers if _is_tag(name)}
    for name, blocks in markers:
        tag = int(name) if _is_tag(name) else min({*range(tag + 1, tag + 2 + len(taken))} - taken)
        listing.add_set(None if _is_tag(name) else name, blocks, tag)
        taken.add(tag)
    return listing


def _is_tag(name: str) -> bool:
    return re.fullmatch("-?[0-9]{1,9}", name) is not None


def _blocks(source: TextFile, line: int, listing: Listing, found: TextRows) -> list[Block]:
    """Each line has a type, the nodes, and perhaps a number."""
    blocks, found = [], found._replace(values=whole(source, line, found.values))
    for kind, some in found.by_first():
        if (count := _NODES.get(int(kind))) is None:
            raise source.error(
                line, f"elements of type {kind} are not read: use those of order 1 or 2"
            )
        if (some.lengths <= count).any():
            raise source.error(line, f"an element of type {kind} lacks nodes: is it truncated?")
        blocks.append(listing.block(VTK_CELLS[int(kind)], some.table(count + 1)[:, 1:]))
    return blocks
