"""Abaqus's surfaces. A member is one number: an element's place times `_SIDES`, plus a side."""

import re
from collections.abc import Callable
from functools import reduce

import numpy as np

from edgems.io.meshes.abaqus_cards import Card
from edgems.io.meshes.abaqus_scopes import NONE, Scope
from edgems.io.meshes.listing import Listing
from edgems.io.meshes.mesh_file import CELLS, FACES, Block

_SIDES = 8
_WHOLE = _SIDES - 1  # the side that is a shell element itself
_OPERATIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}
_LINE = re.compile(r"^[ \t]*([^,\s][^,\n]*)(?:,[ \t]*([^,\s]*))?", re.M)


def first_fields(card: Card) -> str:
    return re.sub(",.*", "", card.data)


def members(card: Card, scope: Scope, listing: Listing) -> np.ndarray:
    """Lines of an element or a set, and a side such as S1. With no side, their free faces."""
    lines = np.array(_LINE.findall(card.data.replace('"', "").upper())).reshape(-1, 2)
    found, dims = [NONE], listing.dimensions()
    for side in np.unique(lines[:, 1]).tolist():
        elements = scope.listed(card, "ELSET", "\n".join(lines[lines[:, 1] == side, 0]))
        if re.fullmatch("[SE][1-6]", side):
            found.append(elements * _SIDES + int(side[1]) - 1)
        elif side in ("", "SPOS", "SNEG"):
            skin = dims[elements] < dims.max(initial=0)
            found.append(elements[skin] * _SIDES + _WHOLE)
            if not side:
                free = _free(listing)
                found.append(free[np.isin(free // _SIDES, elements[~skin])])
    return np.concatenate(found)


def combined(card: Card, scope: Scope) -> tuple[str, np.ndarray] | None:
    """The kind and the members of a surface that is made of others, if those were read."""
    names = [name for name in re.split("[,\n]", card.data) if name.strip(' \t"')]
    operation = card.in_full(card.options["COMBINE"] or "UNION", _OPERATIONS)
    if operation not in _OPERATIONS:
        raise card.error(f"has COMBINE={operation}: use {', '.join(_OPERATIONS)}")
    for kind in ("SURFACE", "NODE SURFACE"):
        parts = [part for name in names if (part := scope.find(kind, name)) is not None]
        if len(parts) == len(names) > 0:
            return kind, reduce(_OPERATIONS[operation], parts)
    return None


def blocks(listing: Listing, surface: np.ndarray) -> list[Block]:
    found, (elements, sides) = [], np.divmod(surface, _SIDES)
    for side in np.unique(sides).tolist():
        for block in listing.at(elements[sides == side]):
            if side == _WHOLE:
                found.append(block)
            for face in FACES.get(block.cell, [])[side : side + 1]:
                cell = ("interval", "triangle", "quadrilateral")[len(face) - 2]
                found.append(Block(cell, 1, block.nodes[:, face], ()))
    return found


def _free(listing: Listing) -> np.ndarray:
    """The faces that only one cell has."""
    codes, faces = [NONE], [NONE.reshape(0, 4)]
    start, dim = 0, listing.dimensions().max(initial=0)
    for block in listing.blocks:
        elements, start = start + np.arange(len(block.nodes)), start + len(block.nodes)
        for side, face in enumerate(FACES.get(block.cell, []) * int(CELLS[block.cell][0] == dim)):
            codes.append(elements * _SIDES + side)
            faces.append(np.pad(block.nodes[:, face] + 1, ((0, 0), (0, 4 - len(face)))))
    rows = np.sort(np.concatenate(faces))
    _, first, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    return np.concatenate(codes)[first[counts == 1]]
