"""The fine space as plain arrays: cells, dofs, coordinates and connected parts."""

import ctypes
from collections.abc import Callable, Iterable
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from edgems.compat import cell_nodes, coordinate_map
from edgems.exceptions import InputError
from edgems.kernels import components, geometry
from edgems.kernels.components import flatten
from edgems.linalg.krylov import ratio
from edgems.operator.periodic import Images, find_images, periodic_axes
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import allreduce, private_comm, together
from edgems.text import describe


class FineSpace:
    """A Lagrange space on a mesh as it lies now. Collective.

    Each component at a node is a dof of its own, numbered as in a Function's array. But along the
    ``periodic`` axes, each image (see `periodic`) becomes a ghost of its master, and keeps its x.

    Attributes:
        halo: The local dofs.
        unmerged: Those of V, which has the images as dofs of their own.
        in_V: Where each local dof lies in a Function's array.
        period: By axis: the width of the mesh if it repeats, and else zero.
        facing: As in `periodic.Images`.
        shifts: Ghosts × axes: how many periods each lies from the dof that it copies.
        dofmap: The dofs of this rank's own cells.
        cell_nodes: The nodes of the mesh's geometry in each cell, ghost cells too.
        vertices: `dofmap`, cut down to one dof at each vertex.
        x: Coordinates of the local dofs, without any axis along which the mesh is flat.
    """

    def __init__(self, V: fem.FunctionSpace, periodic: str | None = None) -> None:
        mesh, index_map = V.mesh, V.dofmap.index_map
        self.V, self.comm = V, private_comm(mesh.comm)
        self.block_size = bs = V.dofmap.index_map_bs
        self.degree: int = V.ufl_element().degree
        self.simple = self.degree == bs == 1
        self.description = "vector-valued" if bs > 1 else f"of degree {self.degree}"
        self.halo = Halo(self.comm, bs * index_map.size_local, unrolled(index_map.ghosts, bs))
        self.unmerged, self.periodic = self.halo, periodic
        self.in_V: np.ndarray | slice = slice(None)
        self.size: int = bs * index_map.size_global
        cells = mesh.topology.index_map(mesh.topology.dim)
        self.cells: int = cells.size_global
        dofs, nodes = _writable(V.dofmap.list), cell_nodes(mesh)
        self.cell_nodes = dofs if np.array_equal(dofs, nodes) else nodes  # drops a needless copy
        self.dofmap = unrolled(dofs[: cells.size_local], bs)
        self._nodes = mesh.geometry.x.copy()
        where = dofs, self.cell_nodes, self._nodes, self.halo.size // bs
        at_vertices = self.degree == 1 and V.ufl_element().element_family == basix.ElementFamily.P
        if self.cell_nodes is dofs and at_vertices and len(self._nodes) == where[-1]:
            x = self._nodes
        elif at_vertices:
            x = geometry.coordinates(*where)
        else:
            x = geometry.push_forward(*where, _node_weights(V))
        low, high = geometry.bounds(x)
        low, high = allreduce(self.comm, low, MPI.MIN), allreduce(self.comm, high, MPI.MAX)
        self.axes = np.flatnonzero(high - low > 1e-12 * (high - low).max())
        if not np.isfinite([low, high]).all() or len(self.axes) < 2:
            raise InputError("the mesh is empty, flat or not finite: check its coordinates")
        self.dim = len(self.axes)
        self.x = x.take(self.axes, axis=1) if self.dim < 3 else x
        self.x = self.x.repeat(bs, axis=0) if bs > 1 else self.x
        self.lower, self.upper = low[self.axes], high[self.axes]
        self.period, self.facing = np.zeros(self.dim), np.empty((0, 2), np.int64)
        self.shifts = np.zeros((len(self.halo.ghosts), self.dim), np.int8)
        if periodic is not None and (wanted := periodic_axes(periodic, self.axes)).any():
            self._merge(wanted)
        count = len(basix.geometry(mesh.basix_cell()))
        self.vertices = np.ascontiguousarray(self.dofmap[:, : bs * count : bs])

    def _images(self, nodes: Halo, box: np.ndarray, wanted: np.ndarray) -> Images:
        return find_images(self.V, nodes, self.x[:: self.block_size], box, self.axes, wanted)

    def _merge(self, wanted: np.ndarray) -> None:
        bs, index_map = self.block_size, self.V.dofmap.index_map
        nodes = Halo(self.comm, index_map.size_local, index_map.ghosts)
        box = np.array([self.lower, self.upper])
        images = self._images(nodes, box, wanted)
        masters, self.facing = nodes.to_global(np.arange(nodes.size)), images.facing
        copied = np.isin(masters, images.nodes)
        which = np.searchsorted(images.nodes, masters[copied])
        shifts = np.zeros((nodes.size, self.dim), np.int8)
        masters[copied], shifts[copied] = images.masters[which], images.shifts[which]
        copied[nodes.owned :] = True
        order, owned = np.argsort(copied, kind="stable"), int(np.count_nonzero(~copied))
        ghosts = masters[order[owned:]]
        ghosts -= np.searchsorted(images.nodes, ghosts)  # the numbers close up
        self.halo = Halo(self.comm, bs * owned, unrolled(ghosts, bs))
        self.in_V, self.shifts = unrolled(order, bs), shifts[order[owned:]].repeat(bs, axis=0)
        self.dofmap = np.argsort(self.in_V).astype(np.int32)[self.dofmap]
        self.x, self.period = self.x[self.in_V], (box[1] - box[0]) * images.shifts.any(axis=0)

    def from_V(self, values: np.ndarray) -> np.ndarray:
        """From V's owned dofs to ours, with each image added to its master. Collective."""
        if self.halo is self.unmerged:
            return values
        local = np.zeros(self.halo.size, values.dtype)
        local[: len(values)] = values
        return self.halo.reduce(local[self.in_V])

    def first_place(self, dofs: np.ndarray) -> str | None:
        """For a message: where the first of some local dofs lies, by position. Collective."""
        first = self.x[dofs[np.lexsort(self.x[dofs].T[::-1])[:1]]].tolist()
        places = [x for some in self.comm.allgather(first) for x in some]
        return describe(min(places)) if places else None

    def moved(self) -> bool:
        """Whether the mesh's nodes have changed since. Collective."""
        same = np.array_equal(self._nodes, self.V.mesh.geometry.x)
        return self.comm.allreduce(not same, op=MPI.LOR)

    def locator(self, cells: np.ndarray) -> Callable[[int], np.ndarray]:
        """A function that gives where the dofs of ``cells[i]`` lie."""
        return lambda i: self.x[self.dofmap[cells[i]]]

    def inspect(
        self,
        chunks: Iterable[tuple[np.ndarray, np.ndarray]],
        check: Callable[[np.ndarray, Callable[[int], np.ndarray]], None],
    ) -> None:
        """Check each chunk of (cells, matrices), and raise on all ranks. Collective."""
        with together(self.comm):
            for cells, matrices in chunks:
                check(matrices, self.locator(cells))

    @cached_property
    def sample(self) -> np.ndarray:
        """Some thousands of cells, chosen by position, so that the ranks do not matter."""
        weights = 1e5 * np.sqrt([2.0, 3.0, 5.0])[: self.dim] / (self.upper - self.lower)
        scattered = self.x @ weights
        chosen = scattered - np.floor(scattered) <= 2000 / self.cells
        return np.flatnonzero(chosen[self.vertices[:, 0]])

    @cached_property
    def last_digit(self) -> float:
        """That of a coordinate over its cell's width, at its largest in the sample. Collective."""
        corners = self.x[self.dofmap[self.sample]]
        digits = ratio(np.spacing(np.abs(corners).max(axis=1)), np.ptp(corners, axis=1))
        return self.comm.allreduce(digits.max(initial=0.0), op=MPI.MAX)

    @cached_property
    def parts(self) -> tuple[int, np.ndarray]:
        """The number of connected parts, and the part of each owned dof. Collective."""
        return connected_parts(self.halo, self.dofmap)


def connected_parts(halo: Halo, dofmap: np.ndarray) -> tuple[int, np.ndarray]:
    """As `FineSpace.parts`. Collective."""
    components.join_cells(dofmap, parent := np.arange(halo.size, dtype=np.int32))
    count, labels = halo.components(flatten(parent))
    return count, labels[: halo.owned]


def unrolled(nodes: np.ndarray, block_size: int) -> np.ndarray:
    """With each node's dofs in its place."""
    if block_size == 1:
        return nodes
    dofs = nodes.repeat(block_size, axis=-1) * block_size
    dofs += np.tile(np.arange(block_size, dtype=dofs.dtype), nodes.shape[-1])
    return dofs


def _writable(array: np.ndarray) -> np.ndarray:
    """The same memory, as numba would compile again for a read-only view.

    Nothing writes to it, and it lives as long as the space that `FineSpace.V` holds.
    """
    if not array.size:
        return array.copy()
    pointer = array.ctypes.data_as(ctypes.POINTER(np.ctypeslib.as_ctypes_type(array.dtype)))
    return np.ctypeslib.as_array(pointer, array.shape)


def geometry_element(domain: Mesh) -> basix.finite_element.FiniteElement:
    """The element that maps the reference cell onto the mesh's cells."""
    cmap = coordinate_map(domain)
    shape = domain.basix_cell(), cmap.degree, basix.LagrangeVariant(cmap.variant)
    return basix.create_element(basix.ElementFamily.P, *shape)


def _node_weights(V: fem.FunctionSpace) -> np.ndarray:
    """The element's points × the nodes of the mesh's cells."""
    points = V.ufl_element().basix_element.points
    weights = geometry_element(V.mesh).tabulate(0, points)[0, :, :, 0]
    return np.where(np.abs(weights) > 1e-13, weights, 0.0)
