"""Small problems, and plain dolfinx as the independent truth."""

import io
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem

import edgems

ROOT = Path(__file__).parents[1]
CELLS = "triangle", "quadrilateral", "tetrahedron", "hexahedron"
FORMULATIONS = "skeleton", "paper"
SCALAR = default_scalar_type
COMPLEX = np.dtype(SCALAR).kind == "c"


class Setup(NamedTuple):
    a: ufl.Form
    L: ufl.Form
    bcs: list
    kappa: fem.Function
    V: fem.FunctionSpace

    def problem(self, **options):
        return edgems.MultiscaleProblem(self.a, self.L, bcs=self.bcs, **options)


def box(n, cell="quadrilateral", size=1.0, comm=MPI.COMM_WORLD, **options):
    kind = mesh.CellType[cell]
    dim = 2 if cell in CELLS[:2] else 3
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    counts = [n] * dim if np.ndim(n) == 0 else list(n)
    return create(comm, [np.zeros(dim), np.ones(dim) * size], counts, kind, **options)


def distort(domain):
    """Bend a unit box's inside, so that it is no grid and its cells are no translates."""
    x, dim = domain.geometry.x, domain.geometry.dim
    bump = np.prod(np.sin(np.pi * x[:, :dim]), axis=1)
    x[:, :dim] += 0.05 * bump[:, None] * np.cos(5 * x[:, :dim][:, ::-1])
    return domain


def rough(dim, contrast=1e4, cells=None, seed=1):
    shape = (cells or (16 if dim == 2 else 6),) * dim
    return contrast ** np.random.default_rng(seed).uniform(size=shape)


def boundary_dofs(V):
    domain, dim = V.mesh, V.mesh.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    return fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(domain.topology))


def side(V, axis, at):
    return fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[axis], at))


def diffusion(domain, values=None):
    """−∇·(κ∇u) = 1, with u = 0 on the boundary."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    kappa = edgems.sample(rough(domain.topology.dim) if values is None else values, domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(fem.Constant(domain, SCALAR(1)), v) * ufl.dx
    return Setup(a, L, [fem.dirichletbc(SCALAR(0), boundary_dofs(V), V)], kappa, V)


def convected(domain):
    """The same, with a flow along x."""
    setup = diffusion(domain)
    v, u = setup.a.arguments()
    return setup._replace(a=setup.a + fem.Constant(domain, 20.0) * u.dx(0) * v * ufl.dx)


def direct(setup):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(
        setup.a, setup.L, bcs=setup.bcs, petsc_options=options, petsc_options_prefix="truth_"
    )
    return problem.solve()


def integrate(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def energy(a, u):
    return integrate(ufl.action(ufl.action(a, u), u))


def distance(a, u, truth):
    """The relative energy error."""
    error = u.copy()
    error.x.array[:] -= truth.x.array
    return abs(energy(a, error) / energy(a, truth)) ** 0.5


def position_order(V):
    """Sorts the dofs of all ranks."""
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    x = np.concatenate(V.mesh.comm.allgather(x)).repeat(V.dofmap.bs, axis=0)
    return np.lexsort((np.sqrt(2) * x / (np.ptp(x, axis=0) + 1e-300)).round(8).T)


def by_position(u):
    V = u.function_space
    owned = u.x.array[: V.dofmap.index_map.size_local * V.dofmap.bs]
    return np.concatenate(V.mesh.comm.allgather(owned))[position_order(V)].tolist()


def saved(save, *args, **kwargs):
    """The bytes that ``save(file, ...)`` writes."""
    stream = io.BytesIO()
    save(stream, *args, **kwargs)
    return stream.getvalue()


def gmsh_writes_med():
    """Some of conda-forge's builds of gmsh do not."""
    import gmsh

    gmsh.initialize(["", "-v", "0"], interruptible=False)
    try:
        return "Med" in gmsh.option.getString("General.BuildOptions").split()
    finally:
        gmsh.finalize()


def generate(script, path, dim, h, **options):
    """Mesh one of the project's gmsh scripts."""
    import gmsh

    gmsh.initialize(["", "-setnumber", "h", str(h), "-v", "0"], interruptible=False)
    try:
        gmsh.open(str(ROOT / "meshes" / f"{script}.geo"))
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def marked(values, **marks):
    """Parameters for pytest. Each keyword is a mark, and lists the values that get it."""
    return [
        pytest.param(x, marks=[getattr(pytest.mark, name) for name in marks if x in marks[name]])
        for x in values
    ]
