"""Taking the cells of κ = 0 out of a user's mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems import rounding
from edgems.compat import cell_nodes, coordinate_map
from edgems.exceptions import InputError
from edgems.io.meshes import meshing
from edgems.runtime.parallel import together
from edgems.sampling import file_box, with_file_box


def without_voids(kappa: fem.Function) -> fem.Function:
    """κ on a mesh of its other cells, joined only through facets, if it has any voids. Collective.

    Rank 0 gathers the mesh for that.
    """
    V, domain = kappa.function_space, kappa.function_space.mesh
    comm, topology = domain.comm, domain.topology
    dofs = V.dofmap.list[: topology.index_map(topology.dim).size_local]
    values = kappa.x.array.real.reshape(-1, V.dofmap.bs)
    if dofs.shape[1] > 1 or not comm.allreduce(not values.any(axis=1).all(), op=MPI.LOR):
        return kappa
    from edgems.io.meshes import adjacency  # with SciPy modules that are slow to load

    geometry, nodes = domain.geometry, cell_nodes(domain)[: len(dofs)]
    numbers = geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    x = geometry.x[: geometry.index_map().size_local, : geometry.dim]
    parts, cells, box = comm.gather((numbers, x, values[dofs[:, 0]])), None, None
    with together(comm):
        if parts:
            numbers, x, values = map(np.concatenate, zip(*parts, strict=True))
            if not (kept := values.any(axis=1)).any():
                raise InputError("κ is zero everywhere")
            axes = np.ptp(x, axis=0) > 0
            box = np.array([x.min(axis=0), x.max(axis=0)])[:, axes]
            x[:, axes] = rounding.snapped(x[:, axes], numbers, box)  # a thin void is still there
            suspects = np.isin(np.arange(len(x)), numbers[~kept])
            numbers, origin = adjacency.split_points(numbers[kept], topology.cell_name(), suspects)
            shape = topology.cell_name(), coordinate_map(domain).degree
            values = values[kept].reshape(-1, *(kappa.ufl_shape or (1,)))
            cells = meshing.Cells(*shape, numbers, x[origin], values, False, kept[kept])
    conducting = meshing.mesh_cells(comm, cells).material
    stated = file_box(domain)
    return with_file_box(conducting, comm.bcast(box) if stated is None else stated)
