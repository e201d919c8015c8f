"""Distributed dolfinx meshes, with κ, from grids and mesh files."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from edgems.compat import cell_nodes, mesh_as_given
from edgems.io.array_checks import check_shape
from edgems.io.arrays.layout import Grid, refuse_all_inactive
from edgems.io.meshes import voxels
from edgems.runtime import memory
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import private_comm
from edgems.text import option, times

# The least that the mesh and a default solve take for each active cell of a grid.
_BYTES_A_CELL = {2: 450, 3: 800}


class Meshed(NamedTuple):
    """κ, and a mask of the local cells that meet others of high κ only at an edge or corner."""

    material: fem.Function
    contacts: np.ndarray
    tags: np.ndarray | None  # of the local cells
    poisson: fem.Function | None = None  # if κ is Young's modulus


class Cells(NamedTuple):
    """An unstructured mesh in dolfinx's order, with values as in `mesh_file.Stored`."""

    cell: str
    degree: int
    nodes: np.ndarray
    points: np.ndarray
    material: np.ndarray
    nodal: bool
    contacts: np.ndarray
    tags: np.ndarray | None = None
    poisson: np.ndarray | None = None


def resample(comm: MPI.Comm, grid: Grid, cells: tuple[int, ...] | None) -> Grid:
    """The grid's own cells, or ``cells`` even ones, if there is room for them. Collective."""
    shape, dim = grid.counts(cells), len(grid.lines)
    share = np.count_nonzero((grid.table[:, 0] > 0)[grid.codes]) / grid.codes.size
    need = math.prod(shape) * (share * _BYTES_A_CELL[dim] / comm.size + 40)
    memory.require(
        comm,
        need,
        f"a grid of {times(shape)} cells",
        f"ask for fewer {option('cells')}, or {option('crop')}",
    )
    check_shape(option("cells"), shape)
    if cells is None:
        return grid
    lines, source = zip(*grid.resampling(cells), strict=True)
    grid = replace(grid, lines=list(lines), codes=grid.codes[np.ix_(*source[::-1])])
    if not grid.material.any():
        refuse_all_inactive()
    return grid


def mesh_grid(comm: MPI.Comm, grid: Grid) -> Meshed:
    """Quadrilaterals or hexahedra where κ is not zero, joined only through faces. Collective.

    Each rank makes a slab of the cells, and dolfinx partitions them.
    """
    lines, kept = grid.lines, grid.material[..., 0] > 0
    cell = "quadrilateral" if kept.ndim == 2 else "hexahedron"
    material = grid.material.reshape(kept.size, -1)
    contacts = voxels.corner_contacts(grid.material.max(axis=-1)).ravel()

    def tags(cells: np.ndarray) -> np.ndarray | None:
        return None if grid.labels is None else grid.labels[grid.codes.ravel()[cells]]

    if comm.size == 1 and kept.all():
        domain, cells = _whole_box(comm, lines, cell)
        return Meshed(_function(domain, material[cells]), contacts[cells], tags(cells))
    cells = _slab(comm, np.flatnonzero(kept))
    copies, nodes = voxels.split_nodes(kept, cells)
    at = _slab(comm, np.repeat(np.arange(len(copies)), copies))
    index = np.unravel_index(at, [n + 1 for n in kept.shape])[::-1]
    points = np.column_stack([axis[i] for axis, i in zip(lines, index, strict=True)])
    if comm.size == 1:
        domain = mesh_as_given(comm, nodes, _geometry(cell, 1, kept.ndim), points)
        return Meshed(_function(domain, material[cells]), contacts[cells], tags(cells))
    mine = Cells(cell, 1, nodes, points, material[cells], False, contacts[cells], tags(cells))
    return _distribute(comm, mine)


def _whole_box(comm: MPI.Comm, lines: list[np.ndarray], cell: str) -> tuple[mesh.Mesh, np.ndarray]:
    """The mesh on one rank, and each cell's place in the grid.

    dolfinx's generator takes half the time of `create_mesh`.
    """
    shape = [len(axis) - 1 for axis in lines]
    create = mesh.create_unit_square if len(shape) == 2 else mesh.create_unit_cube
    domain = create(comm, *shape, mesh.to_type(cell))
    x, first = domain.geometry.x, cell_nodes(domain)[:, 0]
    index = [np.rint(x[:, axis] * n).astype(np.int64) for axis, n in enumerate(shape)]
    for axis, i in enumerate(index):
        x[:, axis] = lines[axis][i]
    return domain, np.ravel_multi_index([i[first] for i in index[::-1]], shape[::-1])


def _slab(comm: MPI.Comm, items: np.ndarray) -> np.ndarray:
    """This rank's share."""
    return np.array_split(items, comm.size)[comm.rank]


def mesh_cells(comm: MPI.Comm, cells: Cells | None, ordered: bool = False) -> Meshed:
    """The mesh of cells that rank 0 holds. Collective.

    One rank keeps ``ordered`` cells as they are. They must be straight, and use all the points.
    """
    if ordered and cells and comm.size == 1:
        geometry = _geometry(cells.cell, 1, cells.points.shape[1])
        domain = mesh_as_given(comm, cells.nodes, geometry, cells.points)
        return Meshed(_function(domain, cells.material), cells.contacts, cells.tags)
    empty: list[Any] = [v[:0] if isinstance(v, np.ndarray) else v for v in cells or ()]
    none = Cells(*comm.bcast(empty))
    return _distribute(comm, cells or none)


def _geometry(cell: str, degree: int, dim: int) -> ufl.Mesh:
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    return ufl.Mesh(basix.ufl.element("Lagrange", cell, degree, variant, shape=(dim,)))


def _distribute(comm: MPI.Comm, cells: Cells) -> Meshed:
    geometry = _geometry(cells.cell, cells.degree, cells.points.shape[1])
    domain = mesh.create_mesh(comm, np.asarray(cells.nodes, np.int64), geometry, cells.points)
    original = np.array(domain.topology.original_cell_index)
    halo = Halo(private_comm(domain.comm), len(cells.nodes), original[:0]).including(original)
    places = halo.to_local(original)
    material, contacts = (halo.gather(v)[places] for v in (cells.material, cells.contacts))
    tags, ratios = (v if v is None else halo.gather(v)[places] for v in (cells.tags, cells.poisson))
    poisson = None if ratios is None else _function(domain, ratios[:, None], name="poisson")
    return Meshed(_function(domain, material, cells.nodal), contacts, tags, poisson)


def _function(
    domain: mesh.Mesh, material: np.ndarray, nodal: bool = False, name: str = "kappa"
) -> fem.Function:
    components = () if nodal or material.shape[1:] == (1,) else material.shape[1:]
    space = fem.functionspace(domain, ("Lagrange", 1) if nodal else ("DG", 0, components))
    function, dofs = fem.Function(space, name=name), space.dofmap.list
    values = function.x.array.reshape(-1, space.dofmap.bs)
    values[dofs.ravel()] = material.reshape(-1, space.dofmap.bs)
    return function
