"""A distributed mesh's facets, by the points of the file that it was read from."""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import mesh

from edgems.io.meshes.mesh_file import CELLS, Group
from edgems.io.places import on_side
from edgems.sampling import bounding_box


class Facets:
    """Collective. The points from ``first_copy`` on are ``copies`` of the file's."""

    def __init__(self, domain: mesh.Mesh, copies: np.ndarray, first_copy: int) -> None:
        self._mesh, self._copies, self._first_copy = domain, copies, first_copy
        self._dim = domain.topology.dim - 1

    @cached_property
    def _nodes(self) -> np.ndarray:
        """Facets × their vertices, as rows of the geometry."""
        topology = self._mesh.topology
        topology.create_connectivity(self._dim, self._dim + 1)
        count = topology.connectivity(self._dim, self._dim + 1).num_nodes
        vertices = 2 if self._dim == 1 else CELLS[topology.cell_name()][1] // 4 + 2
        every = np.arange(count, dtype=np.int32)
        return mesh.entities_to_geometry(self._mesh, self._dim, every)[:, :vertices]

    @cached_property
    def _points(self) -> np.ndarray:
        """The same, as points of the file, ascending."""
        points = np.array(self._mesh.geometry.input_global_indices)
        if len(self._copies):
            copied = points >= self._first_copy
            points[copied] = self._copies[points[copied] - self._first_copy]
        return np.sort(points[self._nodes], axis=1)

    def _exterior(self) -> np.ndarray:
        self._mesh.topology.create_connectivity(self._dim, self._dim + 1)
        return mesh.exterior_facet_indices(self._mesh.topology)

    def outside(self, box: np.ndarray, side: tuple[int, int] | None) -> np.ndarray:
        """Those on the boundary, or on one side of the box."""
        facets, x = self._exterior(), self._mesh.geometry.x
        if side is None:
            return facets
        extent = np.ptp(bounding_box(self._mesh), axis=0)
        axes = np.sort(np.argsort(-extent)[: box.shape[1]])  # a plane may lie along any two
        return facets[on_side(x[:, axes], box, side)[self._nodes[facets]].all(axis=1)]

    def of_cells(self, chosen: np.ndarray) -> np.ndarray:
        """From a mask of the local cells × their facets."""
        topology = self._mesh.topology
        topology.create_connectivity(self._dim, self._dim + 1)
        return np.unique(topology.connectivity(self._dim + 1, self._dim).array[chosen.ravel()])

    def of_groups(self, groups: Sequence[Group]) -> np.ndarray:
        """Of groups of points or edges, the boundary's facets that have no other vertex."""
        if groups[0].dim == self._dim:
            return np.flatnonzero(self._last_group(groups) >= 0).astype(np.int32)
        facets, members = self._exterior(), np.concatenate([g.members for g in groups])
        return facets[np.isin(self._points[facets], members).all(axis=1)]

    def _last_group(self, groups: Sequence[Group]) -> np.ndarray:
        """For each facet, the place of the last of these groups that has it, or −1."""
        near = np.isin(self._points, np.concatenate([g.members for g in groups])).all(axis=1)
        rows, places = [self._points[near]], [np.full(near.sum(), -1)]
        for place, group in enumerate(groups):
            for block in (e for e in group.elements if e.shape[1] == self._points.shape[1]):
                rows.append(np.sort(block, axis=1))
                places.append(np.full(len(block), place))
        keys = np.unique(np.concatenate(rows), axis=0, return_inverse=True)[1].ravel()
        last, result = np.full(len(keys), -1), np.full(len(near), -1)
        np.maximum.at(last, keys, np.concatenate(places))
        result[near] = last[keys[: len(rows[0])]]
        return result

    def tags(self, groups: Sequence[Group]) -> mesh.MeshTags | None:
        """A facet in several groups takes the tag of the smallest."""
        groups = [g for g in groups if g.dim == self._dim and (g.tag or g.name)]
        if not groups:
            return None
        groups.sort(key=lambda group: -len(group.members))
        none = 2**31  # which no tag of dolfinx's can be
        values = np.array([*(group.tag for group in groups), none])[self._last_group(groups)]
        facets = np.flatnonzero(np.abs(values) < none).astype(np.int32)
        return mesh.meshtags(self._mesh, self._dim, facets, values[facets].astype(np.int32))
