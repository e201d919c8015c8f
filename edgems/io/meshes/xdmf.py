"""XDMF meshes, as dolfinx, legacy FEniCS and meshio write them: which arrays are κ, and which tags.

dolfinx's reader must be told the names of the grids, and takes tags only from grids of their own.
"""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import KAPPA_NAMES, pick
from edgems.io.decoding import TextFile
from edgems.io.meshes.collecting import collect
from edgems.io.meshes.mesh_file import CELLS, Block, MeshFile, by_tag
from edgems.io.meshes.stored import checked_kappa, kappa_names
from edgems.io.meshes.xdmf_grids import Grid, items, parse
from edgems.io.request import Request


def read_xdmf(source: TextFile, request: Request) -> MeshFile:
    """Whole-numbered cell attributes are the groups, unless they are named as κ."""
    path, (points, grids) = str(source.path), parse(source)
    dim = max(map(_dimension, grids), default=0)
    top = [grid for grid in grids if _dimension(grid) == dim]
    arrays = {name: (grid, item) for grid in top for name, item in _attributes(grid).items()}
    every = [name for grid in grids for name in _attributes(grid)]
    asked = [] if request.variable is None else pick(path, list(dict.fromkeys(every)), request)
    chosen = kappa_names(path, list(arrays), asked, request)
    blocks = [block for grid in grids for block in grid.blocks]
    blocks += _tagged(source, grids, dim, asked, chosen)
    file = collect(path, points, blocks, {}, "vtk", "XDMF")
    if chosen:
        parts = [_on_cells(source, file, top, *arrays[name]) for name in chosen]
        file.kappa = checked_kappa(path, file, chosen, parts, request)
    elif arrays and not (request.labelled or any(g.tag for g in file.groups if g.dim == dim)):
        cellwise = [
            name for name, (_, item) in arrays.items() if item.get("Center", "Node") != "Node"
        ]
        if any(_tags(source, *arrays[name]) is None or name not in top[0].own for name in cellwise):
            raise InputError(
                f"{path} has the cell data {', '.join(map(repr, cellwise))}: name κ with "
                "--variable, or give --kappa 0=VALUE"
            )
        file.note += f", whose arrays {', '.join(map(repr, arrays))} --variable could name as κ"
    return file


def _dimension(grid: Grid) -> int:
    return max((CELLS[block.cell][0] for block in grid.blocks), default=0)


def _attributes(grid: Grid) -> dict[str, Element]:
    return grid.own | {name: item for name, item in grid.functions.items() if name not in grid.own}


def _tags(source: TextFile, grid: Grid, item: Element) -> np.ndarray | None:
    if item.get("Center") != "Cell":
        return None
    values = items(source, item)[0]
    whole = (np.abs(values) < 2**62).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole and len(values) == grid.count else None


def _tagged(
    source: TextFile, grids: list[Grid], dim: int, asked: list[str], kappa: list[str]
) -> Iterator[Block]:
    """The elements again, by the one attribute of each dimension that holds their groups."""
    for level in {_dimension(grid) for grid in grids}:
        found = {}
        for grid in grids:
            for name, item in _attributes(grid).items() if _dimension(grid) == level else ():
                if name in kappa or (name in grid.functions and name not in asked):
                    continue
                if (tags := _tags(source, grid, item)) is not None:
                    found[name] = grid, tags
                elif name in asked:
                    raise InputError(
                        f"{source.path}: {name!r} is not one whole number a cell, so it holds no "
                        "groups: leave out either --kappa or --variable"
                    )
        names = [name for name in found if name in asked]
        names = names or [name for name in found if name == "gmsh:physical"]
        names = names or [name for name in found if name.lower() not in KAPPA_NAMES] or list(found)
        if not names or (len(names) > 1 and kappa and (level == dim or asked)):
            continue
        grid, tags = found[pick(str(source.path), names, Request())[0]]
        ends = np.cumsum([len(block.nodes) for block in grid.blocks])
        for block, some in zip(grid.blocks, np.split(tags, ends), strict=False):
            yield from by_tag(block.cell, block.degree, block.nodes, some)


def _on_cells(
    source: TextFile, file: MeshFile, top: list[Grid], grid: Grid, item: Element
) -> tuple[np.ndarray, bool]:
    """An attribute as cells × components, or as cells × vertices; and whether it is the latter."""
    data, corners = items(source, item), CELLS[file.cell][1]
    values, centre, nodal = data[0], item.get("Center", "Node"), False
    if centre == "Node" and len(values) == len(file.points):
        return values[file.cells[:, :corners]], True
    if item.get("ItemType") == "FiniteElementFunction" and len(data) > 1:  # dofmap, then values
        element = item.get("ElementFamily"), item.get("ElementDegree")
        unsplit = all(block.cell == file.cell for block in grid.blocks)
        nodal = element == ("CG", "1") and unsplit and len(values) == grid.count * corners
        known = (nodal or element[1] == "0") and np.isin(values, range(len(data[1]))).all()
        values, centre = (data[1][values.astype(np.int64)], "Cell") if known else (values, "")
    if centre != "Cell" or not values.size or values.size % grid.count:
        raise InputError(
            f"{source.path}: {item.get('Name')!r} is not read as κ: save one number, or a tensor's "
            "diagonal, for each cell, or one number for each node"
        )

    def is_top(grid: Grid) -> np.ndarray:
        dims = [CELLS[block.cell][0] for block in grid.blocks]
        return np.repeat(dims, [len(block.nodes) for block in grid.blocks]) == file.dim

    start = sum(is_top(other).sum() for other in top[: [g is grid for g in top].index(True)])
    return file.by_cell(values.reshape(grid.count, -1)[is_top(grid)], start), nodal
