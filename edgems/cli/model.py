"""From INPUT and its flags to UFL forms and boundary conditions."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from edgems import gallery
from edgems.exceptions import InputError
from edgems.fine.space import FineSpace
from edgems.io import groups, layout, meshing
from edgems.io.field import Field, Request, times
from edgems.io.mesh_file import MeshFile
from edgems.io.read import read
from edgems.runtime.parallel import allreduce, on_root, together

SIDES = "xmin", "xmax", "ymin", "ymax", "zmin", "zmax"


@dataclass
class Model:
    """A problem as the command poses it."""

    a: ufl.Form
    L: ufl.Form
    conditions: dict[str, tuple[float, fem.DirichletBC]]
    kappa: fem.Function
    space: FineSpace
    summary: list[tuple[str, str]]

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        return [bc for _, bc in self.conditions.values()]


def load(arguments: Namespace, comm: MPI.Comm) -> Model:
    """Rank 0 reads the file. Collective."""
    with together(comm):
        content = _read(arguments) if comm.rank == 0 else None
    points: dict[str, np.ndarray | None] = {}
    if comm.bcast(isinstance(content, Field)):
        grid = on_root(comm, lambda: _lay_out(arguments, content))
        kappa, notes, others = meshing.mesh_grid(comm, grid, arguments.cells), grid.notes, ""
        is_box = bool(grid.kappa.all())
    else:
        file = content if isinstance(content, MeshFile) else None
        with together(comm):
            values, notes, others, points = _groups(arguments, file) if file else (None, [], "", {})
        notes, others, points = comm.bcast((notes, others, points))
        kappa, is_box = meshing.mesh_file(comm, file, values), False
    domain = kappa.function_space.mesh
    V = fem.functionspace(domain, ("Lagrange", 1))
    space = FineSpace(V)
    sides = SIDES[: 2 * domain.geometry.dim]
    given = arguments.dirichlet or [(name, 0.0) for name in (sides if is_box else ["boundary"])]
    conditions = {}
    fixed = np.zeros(space.halo.size, dtype=bool)
    for name, value in given:
        dofs = _dofs(space, name, points.get(name), sides, others)
        conditions[name] = value, fem.dirichletbc(value, dofs.astype(np.int32), V)
        fixed[dofs] = True
    if comm.allreduce(fixed.all(), op=MPI.LAND):
        raise InputError(
            "every dof lies on the Dirichlet boundary, as the mesh is one cell thick: name some "
            "sides with --dirichlet, or give more --cells (two counts make a thin field 2-D)"
        )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flux = ufl.elem_mult(kappa, ufl.grad(u)) if kappa.ufl_shape else kappa * ufl.grad(u)
    a, L = (
        ufl.inner(flux, ufl.grad(v)) * ufl.dx,
        fem.Constant(domain, arguments.source) * v * ufl.dx,
    )
    return Model(a, L, conditions, kappa, space, _describe(arguments.input, notes, space, kappa))


def _read(arguments: Namespace) -> Field | MeshFile:
    path, name = Path(arguments.input), arguments.input.lower().replace("-", "_")
    if path.exists():
        return read(path, Request(arguments.shape, arguments.variable))
    if name not in gallery.__all__:
        raise InputError(
            f"{arguments.input}: no such file, and no such gallery field "
            f"({', '.join(gallery.__all__)})"
        )
    return Field([getattr(gallery, name)()], ["gallery"])


def _lay_out(arguments: Namespace, field: Field | MeshFile | None) -> layout.Grid:
    assert isinstance(field, Field)
    counts = [len(given) for given in (arguments.size, arguments.cells) if len(given or ()) > 1]
    return layout.lay_out(
        arguments.input,
        field,
        size=arguments.size,
        layer=arguments.layer,
        labels=arguments.kappa,
        axes=counts[0] if counts else None,
    )


def _groups(
    arguments: Namespace, file: MeshFile
) -> tuple[np.ndarray, list[str], str, dict[str, np.ndarray | None]]:
    """κ by cell, notes, the groups that --dirichlet may name, and the points of those it does."""
    for flag in ("cells", "size", "shape", "layer"):
        if getattr(arguments, flag) is not None:
            raise InputError(f"--{flag} is for coefficient files, and this is a mesh: leave it out")
    kappa = groups.cell_kappa(arguments.input, file, arguments.kappa)
    notes = [file.note, f"groups {groups.listed([g for g in file.groups if g.dim == file.dim])}"]
    if left_out := (kappa == 0).sum():
        notes.append(f"{left_out:,} zero-permeability cells left out")
    points = {name: groups.group_points(file, name) for name, _ in arguments.dirichlet}
    return kappa, notes, f", or a group: {groups.listed(file.groups)}", points


def _dofs(
    space: FineSpace, name: str, points: np.ndarray | None, sides: tuple[str, ...], others: str
) -> np.ndarray:
    V, domain = space.V, space.V.mesh
    if points is not None:
        nodes = domain.geometry.dofmaps[0][:, : V.dofmap.list.shape[1]]
        dofs = np.unique(
            V.dofmap.list[np.isin(domain.geometry.input_global_indices, points)[nodes]]
        )
    elif name == "boundary":
        dim = domain.topology.dim
        domain.topology.create_connectivity(dim - 1, dim)
        dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(domain.topology))
    elif name.lower() in sides[: 2 * space.dim]:
        axis, upper = divmod(sides.index(name.lower()), 2)
        distance = np.abs(space.x[:, axis] - (space.upper if upper else space.lower)[axis])
        dofs = np.flatnonzero(distance <= 1e-9 * (space.upper - space.lower)[axis])
    else:
        raise InputError(
            f"--dirichlet: unknown side {name!r}: use {', '.join(sides)}, boundary{others}"
        )
    if not space.comm.allreduce(len(dofs)):
        raise InputError(f"--dirichlet: the group {name!r} does not touch the cells of the mesh")
    return dofs


def _describe(
    name: str, notes: list[str], space: FineSpace, kappa: fem.Function
) -> list[tuple[str, str]]:
    values = kappa.x.array.reshape(-1, kappa.function_space.dofmap.bs)
    low = allreduce(space.comm, values.min(axis=0, initial=np.inf), MPI.MIN)
    high = allreduce(space.comm, values.max(axis=0, initial=0.0), MPI.MAX)
    ranges = [f"{a:.6g} to {b:.6g}" for a, b in zip(low, high, strict=True)]
    if len(ranges) > 1:
        ranges = [f"k{axis} {text}" for axis, text in zip("xyz", ranges, strict=False)]
    box = tuple(f"[{a:.6g}, {b:.6g}]" for a, b in zip(space.lower, space.upper, strict=True))
    return [
        ("input", f"{name} ({'; '.join(notes)})"),
        ("mesh", f"{space.cells:,} {space.V.mesh.topology.cell_name()} cells in {times(box)}"),
        ("κ", ", ".join(ranges)),
    ]
