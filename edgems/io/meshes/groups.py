"""A mesh file's physical groups, by name or number."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from edgems.exceptions import InputError
from edgems.io.decoding import number_range
from edgems.io.meshes.mesh_file import Group, MeshFile
from edgems.io.request import EVERY, KAPPA, Quantity, Value
from edgems.text import option


def listed(groups: Sequence[Group]) -> str:
    return ", ".join(map(str, groups[:40])) + ", …" * (len(groups) > 40) if groups else "none"


def _matching(groups: Sequence[Group], key: str) -> list[Group]:
    """By name; else by number, whose sign in gmsh only turns an entity over; else by any case."""
    named = [group for group in groups if group.name == key]
    if not named and re.fullmatch(r"[+-]?[0-9]{1,18}", key):
        named = [group for group in groups if abs(group.tag) == abs(int(key))]
        exact = [group for group in named if group.tag == int(key)]
        return exact if exact and any(group.name for group in named) else named
    return named or [g for g in groups if (g.name or "").strip().lower() == key.strip().lower()]


def _by_short_name(groups: Sequence[Group], key: str) -> list[Group]:
    found = [g for g in groups if g.short_name and g.short_name.lower() == key.strip().lower()]
    if len(names := dict.fromkeys(str(group.name) for group in found)) > 1:
        raise InputError(f"{key!r} may be {' or '.join(list(names)[:40])}: give its whole name")
    return found


def _named(groups: Sequence[Group], key: str) -> list[Group]:
    return _matching(groups, key) or _by_short_name(groups, key)


def _among(groups: Sequence[Group], key: str) -> list[Group]:
    least, most = number_range(key) or (1, 0)
    return _named(groups, key) or [group for group in groups if least <= abs(group.tag) <= most]


def _by_cell(
    where: str, file: MeshFile, flag: str, given: Sequence[tuple[str, Value]]
) -> np.ndarray:
    """A value for each cell, or NaN. A group of its own goes before a range."""
    groups = [group for group in file.groups if group.dim == file.dim]
    # By tag, the weakest claim first. A name in another case, say, is not exact.
    for_all, ranged, named, exact = (dict[int, Value]() for _ in range(4))
    for key, value in given:
        if not (found := _among(groups, key)):
            lower = _among(file.groups, key)
            why = (
                f" (that one is {lower[0].dim}-D, and only cells hold a material)" if lower else ""
            )
            raise InputError(
                f"{where} has no cell group {key!r}{why}: its groups are {listed(groups)}"
            )
        by_name = _named(groups, key)
        for group in found:
            if not by_name:
                values = for_all if key == EVERY else ranged
            else:
                values = exact if key in (group.name, str(group.tag)) else named
            if values.setdefault(group.tag, value) != value and values is not named:
                twice = f"group {group} is given two values: keep one"
                overlap = f"the range {key} overlaps another: both ends count"
                raise InputError(f"{option(flag)}: {overlap if values is ranged else twice}")
    result = np.full((len(file.cells), *np.shape(given[0][1] if given else 0)), np.nan)
    for values in (for_all, ranged, named | exact):
        done = np.zeros(len(result), bool)
        for group in (group for group in groups if group.tag in values):
            if (result[group.members[done[group.members]]] != values[group.tag]).any():
                raise InputError(
                    f"{where}: group {group} shares cells with a group of another "
                    f"value: give {option(flag)} for one of them only"
                )
            result[group.members], done[group.members] = values[group.tag], True
    return result


def _lacking(file: MeshFile, cells: np.ndarray) -> list[Group]:
    return [g for g in file.groups if g.dim == file.dim and cells[g.members].any()]


def cell_material(
    where: str, file: MeshFile, given: Sequence[tuple[str, Value]], of: Quantity = KAPPA
) -> np.ndarray:
    """κ or E for each cell. With no groups it is 1, unless group 0 is given another value."""
    groups = [group for group in file.groups if group.dim == file.dim]
    if not given and [(group.tag, group.name) for group in groups] == [(0, None)]:
        return np.ones(len(file.cells))
    material = _by_cell(where, file, of.option, given)
    if bare := _lacking(file, np.isnan(material)):
        raise InputError(
            f"{where}: no {of.symbol} for the cells of {listed(bare)}: give "
            f"{option(of.option, {'GROUP': 'VALUE'})}; the cell groups are {listed(groups)}"
        )
    if not material.any():
        raise InputError(f"{where}: every cell has {of.symbol} = 0")
    return material


def cell_poisson(
    where: str, file: MeshFile, given: Sequence[tuple[str, float]], solid: np.ndarray
) -> np.ndarray:
    """Poisson's ratio for each cell of the mask ``solid``."""
    ratios = _by_cell(where, file, "poisson", given)
    if bare := _lacking(file, np.isnan(ratios) & solid):
        raise InputError(
            f"{where}: no Poisson's ratio for the cells of {listed(bare)}: give "
            f"{option('poisson', {'GROUP': 'NU'})}; '..' stands for all the rest"
        )
    return ratios[solid]


def cell_tags(file: MeshFile, given: Sequence[tuple[str, Value]]) -> np.ndarray | None:
    """Each cell's group, if there are any. Of several, one that is ``given`` a κ, and the least."""
    groups = [g for g in file.groups if g.dim == file.dim and abs(g.tag) < 2**31]
    if not any(group.tag or group.name for group in groups):
        return None
    named = {group.tag for key, _ in given for group in _among(groups, key)}
    tags = np.zeros(len(file.cells), dtype=np.int32)
    for group in sorted(groups, key=lambda group: (group.tag in named, -len(group.members))):
        tags[group.members] = group.tag
    return tags


def find(groups: Sequence[Group], top: int, key: str) -> list[Group]:
    """The groups that a condition names. Facets go before edges, points and cells."""
    for search, dim in product((_matching, _by_short_name), (*range(top - 1, -1, -1), top)):
        if found := search([group for group in groups if group.dim == dim], key):
            return found
    return []


def points_of(file: MeshFile, groups: list[Group]) -> np.ndarray:
    """The points of some groups of one dimension."""
    members = np.concatenate([group.members for group in groups])
    return np.unique(file.cells[members] if groups[0].dim == file.dim else members)
