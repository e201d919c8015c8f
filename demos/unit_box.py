"""What the demos share: −∇·(κ∇u) = f on the unit box, with u = 0 on its boundary."""

from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import edgems

OUT = Path("out")


class Diffusion(NamedTuple):
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    kappa: fem.Function
    V: fem.FunctionSpace


def diffusion(values: np.ndarray, cells: int) -> Diffusion:
    """Q1 elements, κ sampled from an array, and f = 1."""
    dim = values.ndim
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    cell = mesh.CellType.quadrilateral if dim == 2 else mesh.CellType.hexahedron
    domain = create(MPI.COMM_WORLD, *[cells] * dim, cell)
    V = fem.functionspace(domain, ("Lagrange", 1))
    kappa = edgems.sample(values, domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:dim] - 0.5).max(0), 0.5))
    a = ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx
    zero = fem.dirichletbc(default_scalar_type(0), edge, V)
    return Diffusion(a, ufl.conj(v) * ufl.dx, [zero], kappa, V)


def pressure_drop(domain: mesh.Mesh, values: np.ndarray) -> edgems.MultiscaleProblem:
    """u = 1 on xmin and 0 on xmax, with no source, for κ by cell."""
    V, kappa = (
        fem.functionspace(domain, ("Lagrange", 1)),
        fem.Function(fem.functionspace(domain, ("DG", 0))),
    )
    kappa.x.array[:] = values
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ends = [fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)]
    bcs = [fem.dirichletbc(default_scalar_type(1 - at), dofs, V) for at, dofs in enumerate(ends)]
    a = ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx
    return edgems.MultiscaleProblem(a, ufl.ZeroBaseForm((v,)), bcs)


def wells_at(V: fem.FunctionSpace, places: np.ndarray, radius: float) -> list[ufl.Form]:
    """Gaussian sources of unit rate. Their places are Constants, so they share one kernel."""
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    offsets = [x - fem.Constant(V.mesh, place.copy()) for place in places]
    hills = [ufl.exp(-ufl.dot(d, d) / radius**2) / (np.pi * radius**2) for d in offsets]
    return [hill * v * ufl.dx(degree=3) for hill in hills]


def generate(
    script: str, h: float, order: int = 1, path: Path | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Any:
    """The mesh and the tags of one of the plane gmsh scripts in meshes/, saved to any ``path``."""
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(["", "-setnumber", "h", str(h), "-v", "0"], interruptible=False)
    try:
        if comm.rank == 0:
            gmsh.open(str(Path(__file__).parents[1] / "meshes" / f"{script}.geo"))
            gmsh.model.mesh.generate(2)
            gmsh.model.mesh.setOrder(order)
            if path:
                gmsh.write(str(path))
        return model_to_mesh(gmsh.model, comm, 0, gdim=2)
    finally:
        gmsh.finalize()


def integral(form: fem.Form) -> float:
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form))


def file_in(folder: Path, name: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def say(text: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)
