"""Distributed dolfinx meshes, with κ, from grids and mesh files."""

import math

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh

from edgems.exceptions import InputError
from edgems.io.field import check_shape
from edgems.io.layout import Grid
from edgems.io.mesh_file import MeshFile
from edgems.runtime import memory
from edgems.runtime.halo import Halo
from edgems.runtime.parallel import private_comm, together
from edgems.sampling import locate
from edgems.text import times

# The least that the mesh and a default solve take for each cell of a grid.
_BYTES_A_CELL = {2: 700, 3: 6000}


def mesh_grid(comm: MPI.Comm, grid: Grid, cells: tuple[int, ...] | None) -> fem.Function:
    """κ on quadrilaterals or hexahedra: the grid's own, or ``cells`` even ones. Collective.

    Each rank makes a slab of the cells, and dolfinx partitions them.
    """
    dim = len(grid.lines)
    if cells is not None and len(cells) not in (1, dim):
        raise InputError(f"--cells has {len(cells)} counts, and the field is {dim}-D")
    shape = tuple(len(axis) - 1 for axis in grid.lines) if cells is None else (cells * dim)[:dim]
    need = math.prod(shape) * _BYTES_A_CELL[dim] / comm.size
    memory.require(comm, need, f"a grid of {times(shape)} cells", "ask for fewer --cells")
    check_shape("--cells", shape)
    lines = grid.lines
    if cells is not None:
        lines = [np.linspace(0, axis[-1], n + 1) for axis, n in zip(lines, shape, strict=True)]
    index = _slab(comm, shape)
    source = [
        locate(given, (axis[1:] + axis[:-1]) / 2)[i]
        for given, axis, i in zip(grid.lines, lines, index, strict=True)
    ]
    kappa = grid.kappa[tuple(source[::-1])]
    kept = kappa[:, 0] > 0
    if not comm.allreduce(kept.sum()):
        raise InputError("every cell of this grid falls on an inactive one: ask for more --cells")
    cell = "quadrilateral" if dim == 2 else "hexahedron"
    if comm.size == 1 and kept.all():
        return _whole_box(comm, lines, cell, kappa)
    nodes = tuple(n + 1 for n in shape)
    points = np.column_stack([axis[i] for axis, i in zip(lines, _slab(comm, nodes), strict=True)])
    corners = np.ravel_multi_index(np.indices((2,) * dim).reshape(dim, -1), nodes[::-1])
    first = np.ravel_multi_index([i[kept] for i in index[::-1]], nodes[::-1])
    return _on_cells(_create(comm, first[:, None] + corners, points, cell, 1), kappa[kept])


def _whole_box(
    comm: MPI.Comm, lines: list[np.ndarray], cell: str, kappa: np.ndarray
) -> fem.Function:
    """On one rank, by dolfinx's generator, which takes half the time of `create_mesh`."""
    shape = [len(axis) - 1 for axis in lines]
    create = mesh.create_unit_square if len(shape) == 2 else mesh.create_unit_cube
    domain = create(comm, *shape, mesh.to_type(cell))
    x, first = domain.geometry.x, domain.geometry.dofmaps[0][:, 0]
    index = [np.rint(x[:, axis] * n).astype(np.int64) for axis, n in enumerate(shape)]
    for axis, i in enumerate(index):
        x[:, axis] = lines[axis][i]
    return _function(
        domain, kappa[np.ravel_multi_index([i[first] for i in index[::-1]], shape[::-1])]
    )


def _slab(comm: MPI.Comm, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """This rank's share of a grid's indices, x first and fastest."""
    start, end = (math.prod(shape) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    return np.unravel_index(np.arange(start, end), shape[::-1])[::-1]


def mesh_file(comm: MPI.Comm, file: MeshFile | None, kappa: np.ndarray | None) -> fem.Function:
    """κ on the mesh of a file, both given on rank 0. Cells with κ = 0 are left out. Collective."""
    kind = None
    with together(comm):
        if file is not None and kappa is not None:
            flat = file.dim == 2 and np.ptp(file.points[:, 2]) <= 1e-12 * np.ptp(file.points)
            permute = cpp.io.perm_gmsh if file.ordering == "gmsh" else cpp.io.perm_vtk
            order = permute(mesh.to_type(file.cell), file.cells.shape[1])
            cells, values = file.cells[kappa > 0][:, order], kappa[kappa > 0, None]
            points = file.points[:, : 2 if flat else 3]
            kind = file.cell, file.degree, cells.shape[1], points.shape[1]
    cell, degree, width, dim = comm.bcast(kind)
    if file is None:
        cells, points, values = np.empty((0, width), np.int64), np.empty((0, dim)), np.empty((0, 1))
    return _on_cells(_create(comm, cells, points, cell, degree), values)


def _create(
    comm: MPI.Comm, cells: np.ndarray, points: np.ndarray, cell: str, degree: int
) -> mesh.Mesh:
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element("Lagrange", cell, degree, variant, shape=(points.shape[1],))
    return mesh.create_mesh(comm, cells, ufl.Mesh(element), points)


def _on_cells(domain: mesh.Mesh, kappa: np.ndarray) -> fem.Function:
    """κ, given for the cells that this rank passed to dolfinx, where they now lie."""
    original = np.array(domain.topology.original_cell_index)
    halo = Halo(private_comm(domain.comm), len(kappa), original[:0]).including(original)
    return _function(domain, halo.gather(kappa)[halo.to_local(original)])


def _function(domain: mesh.Mesh, kappa: np.ndarray) -> fem.Function:
    components = () if kappa.shape[1] == 1 else (kappa.shape[1],)
    function = fem.Function(fem.functionspace(domain, ("DG", 0, components)), name="kappa")
    function.x.array.reshape(-1, kappa.shape[1])[function.function_space.dofmap.list[:, 0]] = kappa
    return function
