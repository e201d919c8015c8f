"""From INPUT and its flags to UFL forms and boundary conditions."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from edgems import gallery
from edgems.cli.conditions import Condition, dirichlet, whole_boundary
from edgems.exceptions import InputError
from edgems.fine.space import FineSpace
from edgems.io import groups, layout, meshing
from edgems.io.cell_data import stored_kappa
from edgems.io.field import Field, Request
from edgems.io.mesh_file import MeshFile
from edgems.io.read import read
from edgems.runtime.parallel import allreduce, on_root, together
from edgems.text import times


@dataclass
class Model:
    """A problem as the command poses it."""

    a: ufl.Form
    L: ufl.Form
    conditions: dict[str, Condition]
    kappa: fem.Function
    space: FineSpace
    summary: list[tuple[str, str]]

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        return [condition.bc for condition in self.conditions.values()]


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
    given = arguments.dirichlet or [(name, 0.0) for name in whole_boundary(space, is_box)]
    conditions = dirichlet(space, given, points, others)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flux = ufl.elem_mult(kappa, ufl.grad(u)) if kappa.ufl_shape else kappa * ufl.grad(u)
    a = ufl.inner(flux, ufl.grad(v)) * ufl.dx
    L = fem.Constant(domain, arguments.source) * v * ufl.dx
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
    stored = None if arguments.kappa else stored_kappa(arguments.input, file, arguments.variable)
    if stored:
        kappa, notes = stored[1], [file.note, f"cell data {stored[0]!r}"]
    else:
        kappa = groups.cell_kappa(arguments.input, file, arguments.kappa)
        of_cells = [group for group in file.groups if group.dim == file.dim]
        notes = [file.note, f"groups {groups.listed(of_cells)}"]
    if left_out := (kappa == 0).sum():
        notes.append(f"{left_out:,} zero-permeability cells left out")
    points = {name: groups.group_points(file, name) for name, _ in arguments.dirichlet}
    return kappa, notes, f", or a group: {groups.listed(file.groups)}", points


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
