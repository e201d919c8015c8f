"""Facet groups that are kept in a file of their own."""

from pathlib import Path

import numpy as np

from edgems.exceptions import InputError
from edgems.io.meshes.mesh_file import MeshFile
from edgems.io.meshes.splitting import as_facets_of
from edgems.text import describe, option


def add_groups(mesh: MeshFile, facets: MeshFile, path: Path) -> None:
    """They take the place of the mesh's own of the same numbers. Points are matched by position."""
    groups = [g for g in facets.groups if g.dim == mesh.dim - 1 and (g.tag or g.name)]
    if not groups:
        raise InputError(f"{option('facets')}: {path} has no groups of {mesh.dim - 1}-D elements")
    if facets.dim < mesh.dim:  # then they are its cells
        groups = [g._replace(members=np.unique(facets.cells[g.members])) for g in groups]
    number = _matched(mesh, facets, np.unique(np.concatenate([g.members for g in groups])), path)
    taken = {group[:2] for group in groups}
    mesh.groups = [group for group in mesh.groups if group[:2] not in taken] + [
        g._replace(
            members=number[g.members],
            elements=tuple(as_facets_of(mesh.cell, number[e]) for e in g.elements),
        )
        for g in groups
    ]
    mesh.note += f", with the facets of {path.name}"


def _matched(mesh: MeshFile, facets: MeshFile, used: np.ndarray, path: Path) -> np.ndarray:
    """The mesh's point for each of the facet file's that is ``used``."""
    number = np.arange(len(facets.points))
    if np.array_equal(mesh.points, facets.points):
        return number
    from scipy.spatial import KDTree  # slow to load

    own = np.unique(mesh.cells)
    gaps, nearest = KDTree(mesh.points[own]).query(facets.points[used])
    if gaps.max() > 1e-6 * np.ptp(mesh.points, axis=0).max():
        raise InputError(
            f"{option('facets')}: {path} has a point at "
            f"{describe(facets.points[used[gaps.argmax()]])}, where the mesh has none: give the "
            "facets of this mesh"
        )
    number[used] = own[nearest]
    return number
