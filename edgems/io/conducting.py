"""From a grid or a mesh file to the mesh that conducts, and the places of its conditions."""

from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import mesh

from edgems import rounding
from edgems.compat import NODE_ORDERS
from edgems.exceptions import InputError
from edgems.io import pores
from edgems.io.arrays import layout
from edgems.io.meshes import groups, meshing
from edgems.io.meshes.mesh_file import CELLS, Group, MeshFile
from edgems.io.output.view import PLAIN, View
from edgems.io.places import Place, named_place, on_side
from edgems.io.request import Request
from edgems.text import SIDES, counted, describe, option


class Outline(NamedTuple):
    """What every rank knows of the input.

    Attributes:
        box: The lower and upper corners of the file's cells, those left out included.
        places: Where each condition lies.
        sealed: As in `pores.Pores`.
        groups: Those of a mesh file, with their members if they are of a lower dimension.
        copies: For the points that are numbered after the file's, those that they copy.
        first_copy: The number of the first.
        askew: What to say of a node that is nearly on a side, for `upscale`.
        lines: A grid's own, by the file's axes that it keeps.
    """

    box: np.ndarray
    places: dict[str, Place]
    sealed: bool
    notes: list[str]
    remarks: list[str]
    groups: tuple[Group, ...] = ()
    copies: np.ndarray = np.empty(0, np.int64)
    first_copy: int = 0
    askew: str | None = None
    view: View = PLAIN
    lines: dict[int, np.ndarray] | None = None


def of_grid(grid: layout.Grid, holding: pores.Holding | None) -> tuple[layout.Grid, Outline]:
    """Without ``holding``, no closed pore is left out."""
    box = np.array([[axis[end] for axis in grid.lines] for end in (0, -1)])
    if holding is None:
        return grid, Outline(box, {}, False, grid.notes, grid.remarks, view=grid.view)
    dim, kept = len(grid.lines), grid.material[..., 0] > 0
    # A box has its sides, so that each gets an outflow.
    names = list(holding.values) or list(SIDES[: 2 * dim] if kept.all() else ["boundary"])
    places = {name: named_place(name, dim) for name in names}
    found = pores.Pores(np.ones(0), False, [], [])
    if not kept.all():
        from scipy import ndimage

        parts, touching = ndimage.label(kept)[0] - 1, {}
        for name, (side, _) in places.items():
            there = parts if side is None else parts.take(-side[1], axis=dim - 1 - side[0])
            touching[name] = there[there >= 0]
        found = pores.survey(holding, parts[kept], touching)
        kept[kept] = found.kept
        grid = grid.only(kept)
    said = grid.notes + found.notes, grid.remarks + found.remarks
    return grid, Outline(box, places, found.sealed, *said, view=grid.view)


def of_mesh_file(
    where: str, file: MeshFile, request: Request, holding: pores.Holding | None
) -> tuple[meshing.Cells, Outline]:
    """The same, on the rank that read it."""
    from edgems.io.meshes import adjacency, seams  # with SciPy modules that are slow to load

    material, nodal, notes = _material(where, file, request)
    permute = NODE_ORDERS[file.ordering]
    order = np.array(permute(mesh.to_type(file.cell), file.cells.shape[1]))
    every, kept = file.cells[:, order], material.max(axis=1) > 0
    material = material[kept][:, order[: CELLS[file.cell][1]]] if nodal else material[kept]
    cells, origin = every[kept], np.arange(len(file.points))
    if not kept.all():
        notes.append(f"{(~kept).sum():,} {request.quantity.void}s left out")
        cells, origin = adjacency.split_points(cells, file.cell, np.isin(origin, every[~kept]))
    x, box, moved = _in_box(file)
    unjoined = seams.remarks(x[:, : 2 if file.flat else 3], every, file.cell, file.ties)
    names = [] if holding is None else list(holding.values) or ["boundary"]
    parts, places, touching = adjacency.parts(cells) if names else origin[:0], {}, {}
    for name in names:
        side, held = _place(name, file, x[:, file.axes], box)
        if held is None:
            places[name], touching[name] = Place(None, None), parts
            continue
        if not held[every].any():
            raise InputError(f"the group {name!r} does not touch the cells of the mesh")
        points = np.flatnonzero(held[origin])
        if not kept.all() and held[adjacency.facets(every, file.cell)].all(axis=2).any():
            # Nor may a cell that has only a corner on it conduct to it.
            facets = adjacency.facets(cells, file.cell)
            points = np.unique(facets[held[origin[facets]].all(axis=2)])
        places[name] = Place(side, points)
        touching[name] = parts[np.isin(cells, points).any(axis=1)]
    found = pores.Pores(np.ones(len(cells), dtype=bool), False, [], [])
    try:
        found = found if holding is None else pores.survey(holding, parts, touching)
    except InputError as error:  # a seam may be why the medium falls into parts
        raise InputError("; ".join([str(error), *unjoined])) from None
    poisson = None
    if request.poisson is not None:
        if material.shape[1] > 1:
            raise InputError(f"{where} has several values a cell: {layout.ONE_MODULUS}")
        poisson = groups.cell_poisson(where, file, request.poisson, kept)[found.kept]
    tags = groups.cell_tags(file, request.labels)
    tags = None if tags is None else tags[kept][found.kept]
    cells, material = cells[found.kept], material[found.kept]
    contacts = np.zeros(len(cells), dtype=bool)
    if not nodal:
        contacts = adjacency.corner_contacts(cells, file.cell, material.max(axis=1))
    unused, inside = _idle_groups(names, file, every)
    notes += moved + unused + found.notes
    remarks = file.remarks + unjoined + inside + found.remarks
    askew = _askew(file, x, box) if request.as_voxels else None
    points, count = x[origin, : 2 if file.flat else 3], len(x)
    named = tuple(
        g if g.dim < file.dim else g._replace(members=origin[:0], elements=()) for g in file.groups
    )
    return (
        meshing.Cells(
            file.cell, file.degree, cells, points, material, nodal, contacts, tags, poisson
        ),
        Outline(box, places, found.sealed, notes, remarks, named, origin[count:], count, askew),
    )


def _in_box(file: MeshFile) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The points, with those that rounding took off a side put back; the box; and any note."""
    corners, axes = file.points[np.unique(file.cells[:, : CELLS[file.cell][1]])], file.axes
    box = np.array([corners.min(axis=0), corners.max(axis=0)])
    if not (box[0, axes] < box[1, axes]).all():
        raise InputError("the mesh's cells have no area or volume: check its coordinates")
    x = np.tile(box[0], (len(file.points), 1))
    x[:, axes] = rounding.snapped(file.points[:, axes], file.cells, box[:, axes])
    moves = np.abs(x - file.points)[:, axes].max(axis=1)
    count = np.count_nonzero(moves > 1e-9 * np.ptp(box, axis=0).max())
    note = f"{counted(count, 'node')} put on the sides, from up to {moves.max():.1e} away"
    return x, box[:, axes], [note] * bool(count)


def _askew(file: MeshFile, x: np.ndarray, box: np.ndarray) -> str | None:
    if not (miss := rounding.near_miss(x[:, file.axes], file.cells[:, : CELLS[file.cell][1]], box)):
        return None
    return (
        f"the node at {describe(x[miss[0], file.axes])} lies {miss[2]:.1e} off {SIDES[miss[1]]}, "
        "which is more than rounding, so its facets are not on that side: put the sides' nodes "
        "exactly on the box"
    )


def _material(where: str, file: MeshFile, request: Request) -> tuple[np.ndarray, bool, list[str]]:
    for flag in ("cells", "size", "shape", "layer", "crop", "axes"):
        if getattr(request, flag) is not None:
            raise InputError(
                f"{option(flag)} is for coefficient files, and this is a mesh: leave it out"
            )
    if file.material is None:
        of_cells = [group for group in file.groups if group.dim == file.dim]
        notes = [file.note, f"groups {groups.listed(of_cells)}"]
        material = groups.cell_material(where, file, request.rows(file.axes), request.quantity)
        material, nodal = material.reshape(len(file.cells), -1)[:, : 3 - file.flat], False
    else:
        notes, (_, material, nodal) = [file.note, file.material.note], file.material
    if request.as_voxels and not nodal and (material.any(axis=1) & ~material.all(axis=1)).any():
        raise InputError(
            f"{where}: {request.quantity.symbol} is zero along some axis and not along the others, "
            "which seals only on a grid: give that component a small positive value, or give the "
            "medium as a grid"
        )
    return material if nodal else layout.without_zero_components(material, notes), nodal, notes


def _place(
    name: str, file: MeshFile, x: np.ndarray, box: np.ndarray
) -> tuple[tuple[int, int] | None, np.ndarray | None]:
    """The side of the box that a condition lies on, if any, and a mask of its points."""
    if found := groups.find(file.groups, file.dim, name):
        held = np.isin(np.arange(len(x)), groups.points_of(file, found))
        sides = (divmod(number, 2) for number in range(box.size))
        return next((side for side in sides if on_side(x[held], box, side).all()), None), held
    side = named_place(name, box.shape[1], f", or a group: {groups.listed(file.groups)}").side
    return side, None if side is None else on_side(x, box, side)


def _idle_groups(
    names: list[str], file: MeshFile, cells: np.ndarray
) -> tuple[list[str], list[str]]:
    """A note of the lower groups that no condition uses, and a remark on each that lies inside."""
    from edgems.io.meshes import adjacency

    used = {group[:2] for name in names for group in groups.find(file.groups, file.dim, name)}
    lower = [group for group in file.groups if group.dim < file.dim and (group.tag or group.name)]
    idle = [group for group in lower if group[:2] not in used]
    unused = f"{'unused ' * bool(names)}lower-dimensional groups {groups.listed(idle)}"
    return [unused] * bool(idle), [
        f"the {group.dim}-D group {group} lies inside the mesh and has no effect, as only cells "
        "conduct: mesh a fracture or a barrier as thin cells"
        for group in idle[:40]
        if any(adjacency.lie_inside(cells, file.cell, block) for block in group.elements)
    ]
