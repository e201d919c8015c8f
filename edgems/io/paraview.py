"""u and κ for ParaView."""

from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import fem, io, plot

from edgems.exceptions import InputError
from edgems.io.output import check_target, staged
from edgems.runtime.parallel import together


def check_name(path: Path) -> None:
    check_target(path, (".xdmf", ".pvd", ".vtu", ".vtk"))
    if path.suffix.lower() == ".xdmf" and ":" in path.name:
        raise InputError(f"cannot write {path}: XDMF cannot refer to a name with ':' in it")


def write(path: Path, u: fem.Function, kappa: fem.Function) -> None:
    """.xdmf and .pvd are written in parallel; .vtu and .vtk gather on rank 0. Collective."""
    domain, suffix = u.function_space.mesh, path.suffix.lower()
    with staged(domain.comm, path) as target:
        if suffix in (".vtu", ".vtk"):
            grid = gather(domain, {"u": u, "kappa": kappa})
            with together(domain.comm):
                if grid is not None:
                    grid.save(target)
            return
        if (degree := domain.geometry.cmaps[0].degree) > 1:  # the writers want the mesh's degree
            u, linear = fem.Function(fem.functionspace(domain, ("Lagrange", degree)), name="u"), u
            u.interpolate(linear)
        if suffix == ".pvd":
            with io.VTKFile(domain.comm, target, "w") as file:
                file.write_function([u, kappa])
            return
        with io.XDMFFile(domain.comm, target, "w") as file:
            file.write_mesh(domain)
            file.write_function(u)
            file.write_function(kappa)


def gather(domain: Any, functions: dict[str, fem.Function]) -> Any:
    """On rank 0, a pyvista grid with these Functions of degree 0 or 1. Collective."""
    owned = domain.topology.index_map(domain.topology.dim).size_local
    spaces = [f.function_space for f in functions.values()]
    V = next((s for s in spaces if s.dofmap.list.shape[1] > 1), None)
    V = V or fem.functionspace(domain, ("Lagrange", 1))
    index_map, width = V.dofmap.index_map, V.dofmap.list.shape[1]
    topology, types, x = plot.vtk_mesh(V)
    local = topology.reshape(-1, width + 1)[:owned, 1:].astype(np.int32)
    numbers = index_map.local_to_global(local.ravel()).reshape(local.shape)
    arrays = [numbers, types[:owned], x[: index_map.size_local]]
    for function, space in zip(functions.values(), spaces, strict=True):
        values = function.x.array.reshape(-1, space.dofmap.bs)
        nodal = space.dofmap.list.shape[1] > 1
        arrays.append(
            values[: index_map.size_local] if nodal else values[space.dofmap.list[:owned, 0]]
        )
    parts = [arrays] if domain.comm.size == 1 else domain.comm.gather(arrays)
    if domain.comm.rank != 0:
        return None
    import pyvista

    cells, types, x, *data = (np.concatenate(part) for part in zip(*parts, strict=True))
    kind = int(types[0])
    # dolfinx calls even linear cells arbitrary-order Lagrange cells, which VTK draws slowly.
    grid = pyvista.UnstructuredGrid({{69: 5, 70: 9, 71: 10, 72: 12}.get(kind, kind): cells}, x)
    for name, space, values in zip(functions, spaces, data, strict=True):
        store = grid.point_data if space.dofmap.list.shape[1] > 1 else grid.cell_data
        store[name] = values[:, 0] if values.shape[1] == 1 else values
    return grid
