"""The structure of an XDMF file: its points, its grids of elements, and their attributes."""

import math
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import MOST_CELLS
from edgems.io.decoding import TextFile, numbers
from edgems.io.meshes.mesh_file import Block, run
from edgems.io.opening import open_hdf5

# By name: the number in a mixed topology, cell, degree and nodes.
_TYPES = {
    "polyvertex": (1, "point", 1, 1), "polyline": (2, "interval", 1, 2),
    "edge_3": (34, "interval", 2, 3),
    "triangle": (4, "triangle", 1, 3), "triangle_6": (36, "triangle", 2, 6),
    "quadrilateral": (5, "quadrilateral", 1, 4), "quadrilateral_9": (35, "quadrilateral", 2, 9),
    "tetrahedron": (6, "tetrahedron", 1, 4), "tetrahedron_10": (38, "tetrahedron", 2, 10),
    "hexahedron": (9, "hexahedron", 1, 8), "hexahedron_27": (50, "hexahedron", 2, 27),
    "pyramid": (7, "pyramid", 1, 5), "wedge": (8, "prism", 1, 6),
}  # fmt: skip
_BY_NUMBER = {kind[0]: kind[1:] for kind in _TYPES.values()}


class Grid(NamedTuple):
    """Elements in the file's order, and attributes by name: of a series in time, the first."""

    blocks: list[Block]
    own: dict[str, Element]
    functions: dict[str, Element]  # in grids that only refer to these elements

    @property
    def count(self) -> int:  # type: ignore[override]
        return sum(len(block.nodes) for block in self.blocks)


def parse(source: TextFile) -> tuple[np.ndarray, list[Grid]]:
    """The first mesh's points, and the grids on them."""
    path = source.path
    if "<!ENTITY" in source.text:
        raise InputError(f"{path}: XML entities are not read: save the mesh with dolfinx or meshio")
    try:
        root = ElementTree.fromstring(source.text.lstrip())
    except ElementTree.ParseError as error:
        raise source.error(error.position[0], f"truncated or damaged XML ({error})") from None
    first = root.find(".//Geometry")
    if first is None or first.get("GeometryType", "XYZ") not in ("XY", "XYZ"):
        raise InputError(f"{path}: no Geometry of type XY or XYZ: it must be an unstructured mesh")
    points = _rows(source, first, len(first.get("GeometryType", "XYZ")))
    if not np.isfinite(points).all():
        raise InputError(f"{path}: a node's coordinates are NaN or infinite")
    grids: list[Grid] = []
    for grid in root.iter("Grid"):
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        named = {item.get("Name", ""): item for item in grid.findall("Attribute")}
        if topology is not None and geometry in (None, first):
            grids.append(Grid(list(_blocks(source, topology)), named, {}))
            continue
        # dolfinx refers a Function to the mesh, and legacy FEniCS writes the mesh again.
        new = grids and named.keys() - grids[0].own.keys() - grids[0].functions.keys()
        if new and (topology is None or _repeats(source, grid, points, grids[0])):
            grids[0].functions.update(named | grids[0].functions)
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1]))), grids


def _repeats(source: TextFile, grid: Element, points: np.ndarray, other: Grid) -> bool:
    nodes = [block.nodes for block in _blocks(source, grid.findall("Topology")[0])]
    return (
        np.array_equal(items(source, grid.findall("Geometry")[0])[0], points.ravel())
        and len(nodes) == len(other.blocks)
        and all(np.array_equal(a, b.nodes) for a, b in zip(nodes, other.blocks, strict=True))
    )


def _blocks(source: TextFile, topology: Element) -> Iterator[Block]:
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if kind.lower() in _TYPES:
        _, cell, degree, width = _TYPES[kind.lower()]
        yield Block(cell, degree, _whole(source, _rows(source, topology, width)), ())
        return
    if kind.lower() != "mixed":
        raise InputError(f"{source.path}: topology {kind!r} is not read: save complete cells")
    left = _whole(source, items(source, topology)[0])
    while len(left):  # each element is its type, for points and lines a count, and its nodes
        cell, degree, width = _BY_NUMBER.get(int(left[0]), ("", 0, 0))
        head = 2 if left[0] in (1, 2) else 1
        if not cell or len(left) < head + width or (head == 2 and left[1] != width):
            raise InputError(
                f"{source.path}: the mixed topology has an element of type {left[0]} that is not "
                "read, or is cut short: save complete cells of order 1 or 2"
            )
        end = run(left, head + width, slice(0, head), len(left)) * (head + width)
        yield Block(cell, degree, left[:end].reshape(-1, head + width)[:, head:], ())
        left = left[end:]


def _whole(source: TextFile, values: np.ndarray) -> np.ndarray:
    if not (np.abs(values) < 2**62).all():
        raise InputError(f"{source.path}: an element has a node that the file does not define")
    return values.astype(np.int64)


def _rows(source: TextFile, element: Element, width: int) -> np.ndarray:
    values = items(source, element)[0]
    if values.size % width:
        raise InputError(f"{source.path}: {element.tag} does not hold rows of {width} numbers")
    return values.reshape(-1, width)


def items(source: TextFile, element: Element) -> list[np.ndarray]:
    """The numbers of each of an element's DataItems, flat."""
    found = element.findall("DataItem")
    if not found or any(item.get("Format", "XML") not in ("XML", "HDF") for item in found):
        raise InputError(f"{source.path}: {element.tag} needs a DataItem in XML or HDF format")
    return [_item(source, item) for item in found]


def _item(source: TextFile, item: Element) -> np.ndarray:
    text = item.text or ""
    if item.get("Format") != "HDF":
        return numbers(source, text, source.line_at(max(0, source.text.find(text))))
    name, _, dataset = text.strip().rpartition(":")
    try:
        with open_hdf5(source.path.parent / name) as file:
            if math.prod(file[dataset].shape) > 8 * MOST_CELLS:
                raise InputError(f"{source.path}: {dataset} is past {MOST_CELLS:,} cells")
            values = np.asarray(file[dataset])
    except (OSError, KeyError, AttributeError):
        raise InputError(
            f"{source.path}: cannot read {dataset!r} from {name!r}: keep that file, whole, "
            "beside the .xdmf"
        ) from None
    if values.dtype.kind not in "fiub":
        raise InputError(f"{source.path}: {dataset} does not hold real numbers")
    return values.ravel()
