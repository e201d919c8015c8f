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

    def of_groups(self, groups: Sequence[Group]) -> np.ndarray:
        """Of groups of points or edges, the boundary's facets that have no other vertex."""
        near = np.isin(self._points, np.concatenate([g.members for g in groups])).all(axis=1)
        if groups[0].dim < self._dim:
            facets = self._exterior()
            return facets[near[facets]]
        facets, width = np.flatnonzero(near).astype(np.int32), self._points.shape[1]
        elements = [np.sort(e, axis=1) for g in groups for e in g.elements if e.shape[1] == width]
        rows = np.concatenate([self._points[facets], *elements])
        number = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        return facets[np.isin(number[: len(facets)], number[len(facets) :])]

    def tags(self, groups: Sequence[Group]) -> mesh.MeshTags | None:
        """A facet in several groups takes the tag of the smallest."""
        groups = [g for g in groups if g.dim == self._dim and (g.tag or g.name)]
        if not groups:
            return None
        values = np.full(len(self._points), unset := 2**31, dtype=np.int64)
        for group in sorted(groups, key=lambda group: -len(group.members)):
            values[self.of_groups([group])] = group.tag
        facets = np.flatnonzero(np.abs(values) < unset).astype(np.int32)
        return mesh.meshtags(self._mesh, self._dim, facets, values[facets].astype(np.int32))
