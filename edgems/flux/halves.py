"""Which half of a facet lies opposite each, and the reference cell's facets."""

from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.kernels import fluxes
from edgems.operator.fine_space import FineSpace
from edgems.runtime.halo import Halo


class Halves:
    """They are numbered cell after cell. Collective.

    Attributes:
        halo: The owned halves, and those opposite.
        opposite: For each owned half, a row of that; its own on the boundary.
        exterior: The halves that ``ds`` runs over.
        boundary: Those of them that no periodic seam closes.
        normals: The reference facets' outward ones, times their areas.
    """

    def __init__(self, space: FineSpace) -> None:
        self.space, topology, self.cell = space, space.V.mesh.topology, space.V.mesh.basix_cell()
        self.corners = np.array(basix.topology(self.cell)[-2])
        self.middles = basix.geometry(self.cell)[self.corners].mean(axis=1)
        self.normals = basix.cell.facet_outward_normals(self.cell)
        jacobians = basix.cell.facet_jacobians(self.cell)
        areas = np.sqrt(np.linalg.det(jacobians.mT @ jacobians))
        self.normals *= (areas * basix.cell.facet_reference_volumes(self.cell))[:, None]
        self.shape = len(space.dofmap), len(self.corners)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        self.halo = Halo(space.comm, self.shape[0] * self.shape[1], np.empty(0, np.int64))
        facets = topology.connectivity(topology.dim, topology.dim - 1).array[: self.halo.owned]
        index_map, start = topology.index_map(topology.dim - 1), self.halo.start
        shared = Halo(space.comm, index_map.size_local, index_map.ghosts)
        # Each facet sums its halves' numbers, counted from 1, and each half takes its own off.
        totals, other = np.zeros(shared.size, np.int64), np.empty(len(facets), np.int64)
        fluxes.pair_up(facets, start, totals, other[:0])
        fluxes.pair_up(facets, start, shared.gather(shared.reduce(totals)), other)
        self.exterior = np.flatnonzero(other < 0)
        for ours, theirs in (space.facing.T, space.facing.T[::-1]):
            mine = (ours >= start) & (ours < start + len(other))
            other[ours[mine] - start] = theirs[mine]
        self.boundary = self.exterior[other[self.exterior] < 0]
        other[self.boundary] = start + self.boundary
        self.halo = self.halo.including(other) if self.halo.shared else self.halo
        self.opposite = self.halo.to_local(other) if self.halo.shared else other.astype(np.int32)

    def entities(self, halves: np.ndarray) -> np.ndarray:
        """Their rows of (cell, local facet), as dolfinx lists facets."""
        return np.column_stack(np.divmod(halves, self.shape[1])).astype(np.int32)

    def vertices(self, halves: np.ndarray) -> np.ndarray:
        """Their dofs."""
        cells, facets = np.divmod(halves, self.shape[1])
        return self.space.dofmap[cells[:, None], self.corners[facets]]

    @cached_property
    def element(self) -> basix.finite_element.FiniteElement:
        return basix.create_element(basix.ElementFamily.RT, self.cell, 1)

    @cached_property
    def unit_flows(self) -> np.ndarray:
        """Of each of the `element`'s functions, out through its own facet."""
        return np.einsum("ffa,fa->f", self.element.tabulate(0, self.middles)[0], self.normals)

    @cached_property
    def _numbered(self) -> tuple[fem.FunctionSpace, np.ndarray]:
        """The Raviart–Thomas space, and each half's dof for a unit outflow from an upright cell."""
        domain = self.space.V.mesh
        if domain.geometry.dim != domain.topology.dim:
            raise InputError(
                "a surface in 3-D has no orientation for a Raviart–Thomas flux: give the mesh two "
                "coordinates"
            )
        W = fem.functionspace(domain, basix.ufl.wrap_element(self.element))
        domain.topology.create_entity_permutations()
        dofs = np.tile(1 / self.unit_flows, self.shape[0])
        if len(dofs):
            W.element.T_apply(dofs, domain.topology.get_cell_permutation_info()[: self.shape[0]], 1)
        return W, dofs.reshape(self.shape)

    def function(self, flows: np.ndarray, jacobians: np.ndarray) -> fem.Function:
        """The Raviart–Thomas field of these flows, given the sign of each cell's Jacobian."""
        (W, units), index_map = self._numbered, self._numbered[0].dofmap.index_map
        q, halo = (
            fem.Function(W, name="flux"),
            Halo(self.space.comm, index_map.size_local, index_map.ghosts),
        )
        values = np.full(halo.size, -np.inf)  # a facet's owner need not own a cell beside it
        values[W.dofmap.list[: len(flows)]] = np.einsum(
            "cf,cf,c->cf", flows, units, np.sign(jacobians)
        )
        q.x.array[:] = halo.gather(halo.reduce(values, MPI.MAX))
        return q
