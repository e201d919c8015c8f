"""A mesh file's physical groups, by name or number."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from edgems.exceptions import InputError
from edgems.io.meshes.mesh_file import Group, MeshFile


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


def _among(groups: Sequence[Group], key: str) -> list[Group]:
    return _matching(groups, key) or _by_short_name(groups, key)


def cell_kappa(where: str, file: MeshFile, given: list[tuple[str, float]]) -> np.ndarray:
    """κ for each cell. A mesh with no groups has κ = 1 unless group 0 is given another."""
    groups = [group for group in file.groups if group.dim == file.dim]
    if not given and [(group.tag, group.name) for group in groups] == [(0, None)]:
        return np.ones(len(file.cells))
    values: dict[int, float] = {}
    for key, value in given:
        if not (found := _among(groups, key)):
            lower = _among(file.groups, key)
            why = f" (that one is {lower[0].dim}-D, and only cells conduct)" if lower else ""
            raise InputError(
                f"{where} has no cell group {key!r}{why}: its groups are {listed(groups)}"
            )
        for group in found:
            if group.tag not in values or key in (group.name, str(group.tag)):
                values[group.tag] = value
    kappa = np.full(len(file.cells), np.nan)
    for group in groups:
        if group.tag in values:
            before = kappa[group.members]
            if (before[~np.isnan(before)] != values[group.tag]).any():
                raise InputError(
                    f"{where}: group {group} shares cells with a group of another κ: give "
                    "--kappa for one of them only"
                )
            kappa[group.members] = values[group.tag]
    if bare := [group for group in groups if np.isnan(kappa[group.members]).any()]:
        raise InputError(
            f"{where}: no κ for the cells of {listed(bare)}: give --kappa GROUP=VALUE; the cell "
            f"groups are {listed(groups)}"
        )
    if not kappa.any():
        raise InputError(f"{where}: every cell has κ = 0")
    return kappa


def cell_tags(file: MeshFile, given: list[tuple[str, float]]) -> np.ndarray | None:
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
