"""Which of a mesh file's arrays are κ, and which are its groups."""

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import KAPPA_NAMES, diagonal, pick
from edgems.io.meshes.collecting import collect
from edgems.io.meshes.groups import listed
from edgems.io.meshes.listing import Listing
from edgems.io.meshes.mesh_file import CELLS, MeshFile, Stored, by_tag
from edgems.io.request import Request
from edgems.text import option

# Arrays in which formats and converters keep the groups, the likeliest first.
_TAGS = (
    "gmsh:physical", "CellEntityIds", "physical_region", "cell_tags", "medit:ref", "su2:tag",
    "nastran:ref", "netgen:index", "avsucd:material", "ugrid:ref", "tetgen:ref",
)  # fmt: skip
_OF_A_DECK = (
    "this looks like the mesh of a corner-point grid. Its sides and its effective κ are here those "
    "of its bounding box: for the grid's own, give the deck"
)


def _material(
    where: str, file: MeshFile, names: list[str], parts: list[tuple[np.ndarray, bool]],
    request: Request,
) -> Stored:  # fmt: skip
    """From arrays as cells × components or, if they are nodal, as cells × vertices."""
    values, nodal = np.hstack([part[0] for part in parts]).astype(float), any(p[1] for p in parts)
    what = f"{'nodal' if nodal else 'cell'} data {', '.join(map(repr, names))}"
    flat = file.flat and not nodal and values.shape[1] == 3
    values = values[:, :2] if flat else values  # vectors in the plane are saved with a third entry
    if request.nan is not None:
        values[np.isnan(values).any(axis=1)] = request.nan
    shaped = values.shape[1] in ((CELLS[file.cell][1],) if nodal else (1, 2 if file.flat else 3))
    if not (shaped and np.isfinite(values).all() and values.min() >= 0 and values.any()):
        raise InputError(
            f"{where}: the {what} is not one positive number a cell, nor one for each axis: name "
            f"another array with {option('variable')}, give {option(request.quantity.option)}, or "
            "pose a full tensor in Python"
        )
    return Stored(what, values, nodal)


def from_listing(where: str, listing: Listing, request: Request) -> MeshFile:
    """A mesh that is all one group, and has no array that might be κ, has κ = 1."""
    if listing.ordering == "gmsh":  # its blocks carry their tags, and its arrays are not read
        return collect(where, listing, [])
    if listing.name and request.variable:
        request = request._replace(variable=request.variable.partition("/")[2] or None)
    dims, of = listing.dimensions(), request.quantity
    top = dims == dims.max(initial=0)
    arrays = {
        name: values.reshape(len(dims), -1)
        for name, values in listing.cell_data.items()
        if values.size and not np.isnan(values.reshape(len(dims), -1)[top]).all()
    }
    every = [*arrays, *(name for name in listing.point_data if name not in arrays)]
    asked = [] if request.variable is None else pick(where, every, request)
    usual = diagonal(every) or [name for name in every if name.lower() in KAPPA_NAMES]
    chosen = [] if request.labelled else asked or (usual and pick(where, usual, Request()))
    of_cells = {name: values[top] for name, values in arrays.items()}
    tags = _tag_array(where, listing, of_cells, asked, chosen, request)
    sets = [b for b in listing.sets if not (tags and CELLS[b.cell][0] == dims.max())]
    named = {CELLS[block.cell][0] for block in sets}
    if tags:
        ends = np.cumsum([len(block.nodes) for block in listing.blocks])
        for block, some in zip(listing.blocks, np.split(arrays[tags][:, 0], ends), strict=False):
            if CELLS[block.cell][0] not in named:
                given = np.isfinite(some)
                sets += by_tag(block.cell, block.degree, block.nodes[given], some[given])
    listing.names = {key: name for key, name in listing.names.items() if key[0] in named}
    file = collect(where, listing, sets)
    groups = [group for group in file.groups if group.dim == file.dim]
    if file.dim < 2:  # it can only serve --facets
        return file
    file.remarks += [_OF_A_DECK] * ("ijk" in arrays and file.cell == "tetrahedron")
    if chosen:
        parts = [_on_cells(file, listing, of_cells, name) for name in chosen]
        file.material = _material(where, file, chosen, parts, request)
    elif request.labelled:
        pass
    elif others := [name for name in arrays if name not in _TAGS and ":" not in name]:
        raise InputError(
            f"{where} has the cell data {', '.join(map(repr, others))}: name {of.symbol} with "
            f"{option('variable')}, or give {option(of.option, {'GROUP': 'VALUE'})} for each of "
            f"its groups: {listed(groups)}"
        )
    elif all(len(group.members) == len(file.cells) for group in groups):
        hint = (
            f", though {option('variable')} could name {', '.join(map(repr, listing.point_data))}"
        )
        note = f"all one group, so {of.symbol} = 1" + hint * bool(listing.point_data)
        file.material = Stored(note, np.ones((len(file.cells), 1)), False)
    return file


def _tag_array(
    where: str, listing: Listing, arrays: dict[str, np.ndarray], asked: list[str],
    chosen: list[str], request: Request,
) -> str | None:  # fmt: skip
    whole = [
        name
        for name, a in arrays.items()
        if a.shape[1] == 1 and (np.isnan(a) | ((np.abs(a) < 2**31) & (a == np.rint(a)))).all()
    ]
    if asked and request.labelled:
        if len(asked) > 1 or asked[0] not in whole:
            raise InputError(
                f"{where}: {asked[0]!r} is not one whole number a cell, so it holds no groups: "
                f"leave out either {option(request.quantity.option)} or {option('variable')}"
            )
        return asked[0]
    dim = listing.dimensions().max(initial=0)
    if any(CELLS[block.cell][0] == dim for block in listing.sets):
        return None
    found = [name for name in _TAGS if name in whole][:1]
    found = found or [name for name in whole if name not in chosen and ":" not in name]
    found = [name for name in found if name.lower() not in KAPPA_NAMES] or found
    if len(found) > 1 and request.labelled:
        pick(where, found, Request())  # this raises, and asks for --variable
    return found[0] if len(found) == 1 else None


def _on_cells(
    file: MeshFile, listing: Listing, arrays: dict[str, np.ndarray], name: str
) -> tuple[np.ndarray, bool]:
    if name not in arrays:
        vertices = file.cells[:, : CELLS[file.cell][1]]
        return listing.point_data[name][vertices].reshape(len(vertices), -1), True
    # An element that is listed twice may have its value only once.
    values, numbers = arrays[name], file.numbers
    given = ~np.isnan(values).all(axis=1)
    result = np.full((numbers.max() + 1, values.shape[1]), np.nan)
    result[numbers[: len(values)][given]] = values[given]
    return result[file.parents], False
