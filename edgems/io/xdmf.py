"""XDMF meshes, as dolfinx and meshio write them.

dolfinx's reader must be told the names of the grids, and takes tags only from grids of their own.
"""

import math
from xml.etree import ElementTree

import numpy as np

from edgems.exceptions import InputError
from edgems.io.field import Request, pick
from edgems.io.mesh_file import KAPPA_NAMES, Block, MeshFile, by_tag, collect
from edgems.io.source import MOST_CELLS, Source, numbers, open_hdf5

_TYPES = {
    "polyvertex": ("point", 1, 1), "polyline": ("interval", 1, 2), "edge_3": ("interval", 2, 3),
    "triangle": ("triangle", 1, 3), "triangle_6": ("triangle", 2, 6),
    "quadrilateral": ("quadrilateral", 1, 4), "quadrilateral_9": ("quadrilateral", 2, 9),
    "tetrahedron": ("tetrahedron", 1, 4), "tetrahedron_10": ("tetrahedron", 2, 10),
    "hexahedron": ("hexahedron", 1, 8), "hexahedron_27": ("hexahedron", 2, 27),
}  # fmt: skip


def read_xdmf(source: Source, request: Request) -> MeshFile:
    """Whole-numbered cell attributes are the groups. Others, and any named like κ, are data."""
    path = str(source.path)
    if "<!ENTITY" in source.text:
        raise InputError(f"{path}: XML entities are not read: save the mesh with dolfinx or meshio")
    try:
        root = ElementTree.fromstring(source.text.lstrip())
    except ElementTree.ParseError as error:
        raise source.error(error.position[0], f"truncated or damaged XML ({error})") from None
    geometries = root.findall(".//Geometry")
    if not geometries or geometries[0].get("GeometryType", "XYZ") not in ("XY", "XYZ"):
        raise InputError(f"{path}: no Geometry of type XY or XYZ: it must be an unstructured mesh")
    points = _data(source, geometries[0], len(geometries[0].get("GeometryType", "XYZ")))
    blocks: list[Block] = []
    grids: dict[str, tuple[ElementTree.Element, int]] = {}  # the first of each kind of cell
    tagged: dict[str, dict[str, list[Block]]] = {}  # by kind of cell, then by attribute
    for grid in root.iter("Grid"):
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        if topology is None or geometry not in (None, geometries[0]):
            continue
        kind = topology.get("TopologyType", topology.get("Type", ""))
        if kind.lower() not in _TYPES:
            raise InputError(f"{path}: topology {kind!r} is not read: save one kind of cell a grid")
        cell, degree, width = _TYPES[kind.lower()]
        nodes = _data(source, topology, width).astype(np.int64)
        blocks.append(Block(cell, degree, nodes, ()))
        grids.setdefault(cell, (grid, len(nodes)))
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            tags = _data(source, attribute, 1)[:, 0]
            if len(tags) == len(nodes) and (tags == np.rint(tags)).all():
                name = attribute.get("Name", "")
                tagged.setdefault(cell, {})[name] = by_tag(cell, degree, nodes, tags)
    for attributes in tagged.values():
        names = ["gmsh:physical"] if "gmsh:physical" in attributes else list(attributes)
        names = [name for name in names if name.lower() not in KAPPA_NAMES] or names
        if request.variable in attributes or len(names) > 1:
            names = pick(path, list(attributes), request)
        blocks += attributes[names[0]]
    points = np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))
    file = collect(path, points, blocks, {}, "vtk", "XDMF")
    grid, count = grids[file.cell]
    # dolfinx gives a Function a grid of its own, which refers to the mesh's topology.
    holders = [grid, *(other for other in root.iter("Grid") if other.find("Topology") is None)]
    if file.listed.max() < count:
        file.data = {name: v[file.listed] for name, v in _cell_data(source, holders, count).items()}
    return file


def _cell_data(
    source: Source, grids: list[ElementTree.Element], count: int
) -> dict[str, np.ndarray]:
    """Of a series in time, the first step."""
    first: dict[str, ElementTree.Element] = {}
    for grid in grids:
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            first.setdefault(attribute.get("Name", ""), attribute)
    data = {}
    for name, attribute in first.items():
        values = _data(source, attribute, 1)
        labels = (values == np.rint(values)).all() and name.lower() not in KAPPA_NAMES
        if values.size and values.size % count == 0 and not labels:
            data[name] = values.reshape(count, -1).astype(float)
    return data


def _data(source: Source, element: ElementTree.Element, width: int) -> np.ndarray:
    item = element.find("DataItem")
    if item is None or item.get("Format", "XML") not in ("XML", "HDF"):
        raise InputError(f"{source.path}: {element.tag} needs a DataItem in XML or HDF format")
    text = item.text or ""
    if item.get("Format") == "HDF":
        name, _, dataset = text.strip().rpartition(":")
        try:
            with open_hdf5(source.path.parent / name) as file:
                if math.prod(file[dataset].shape) > 8 * MOST_CELLS:
                    raise InputError(f"{source.path}: {dataset} is past {MOST_CELLS:,} cells")
                values = np.asarray(file[dataset])
        except (OSError, KeyError):
            raise InputError(
                f"{source.path}: cannot read {dataset!r} from {name!r}: keep that file, whole, "
                "beside the .xdmf"
            ) from None
    else:
        values = numbers(source, text, source.line_at(max(0, source.text.find(text))))
    if values.size % width or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise InputError(f"{source.path}: {element.tag} does not hold rows of {width} numbers")
    return values.reshape(-1, width)
