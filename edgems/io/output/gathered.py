"""A mesh and its Functions as plain arrays on rank 0. The painter reads them without MPI."""

from typing import Any, NamedTuple

import numpy as np

# VTK's linear types and their vertex order. dolfinx.plot gives Lagrange cells, which draw slowly.
_VTK_CELLS = {
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}


class Gathered(NamedTuple):
    kind: int
    cells: np.ndarray
    x: np.ndarray
    data: dict[str, tuple[bool, np.ndarray]]  # whether nodal, and the values

    def to_pyvista(self) -> Any:
        import pyvista

        grid = pyvista.UnstructuredGrid({self.kind: self.cells}, self.x)
        for name, (nodal, values) in self.data.items():
            store = grid.point_data if nodal else grid.cell_data
            store[name] = values[:, 0] if values.shape[1] == 1 else values
        return grid


def gather(functions: dict[str, Any]) -> Gathered | None:
    """Functions of degree 0 or 1 on one mesh; None on other ranks than 0. Collective."""
    from dolfinx import fem

    spaces = [function.function_space for function in functions.values()]
    nodal = [space.dofmap.list.shape[1] > 1 for space in spaces]
    domain = spaces[0].mesh
    V = spaces[nodal.index(True)] if any(nodal) else fem.functionspace(domain, ("Lagrange", 1))
    index_map, owned = V.dofmap.index_map, domain.topology.index_map(domain.topology.dim).size_local
    kind, corners = _VTK_CELLS[domain.topology.cell_name()]
    numbers = index_map.local_to_global(V.dofmap.list[:owned, corners].ravel())
    points = slice(index_map.size_local)
    arrays = [numbers.reshape(-1, len(corners)), V.tabulate_dof_coordinates()[points]]
    for function, space, on_points in zip(functions.values(), spaces, nodal, strict=True):
        values = function.x.array.real.reshape(-1, space.dofmap.bs)
        arrays.append(values[points if on_points else space.dofmap.list[:owned, 0]])
    parts = [arrays] if domain.comm.size == 1 else domain.comm.gather(arrays)
    if domain.comm.rank != 0:
        return None
    cells, x, *data = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Gathered(
        kind, cells, x, dict(zip(functions, zip(nodal, data, strict=True), strict=True))
    )
