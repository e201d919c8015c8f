"""From INPUT and its flags to UFL forms and boundary conditions."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem

from edgems import gallery
from edgems.cli import medium
from edgems.cli.conditions import Condition, dirichlet
from edgems.exceptions import InputError
from edgems.io.arrays import layout
from edgems.io.field import Field, Request
from edgems.io.meshes import meshing
from edgems.io.meshes.mesh_file import MeshFile
from edgems.io.read import read
from edgems.runtime.parallel import allreduce, on_root, together
from edgems.space import FineSpace
from edgems.text import times


@dataclass
class Model:
    """A problem as the command poses it.

    Attributes:
        bcs: Those of `conditions`, then one on every dof if those hold none.
        box: As in `medium.Outline`.
        contacts: As in `meshing.Meshed`.
        remarks: What the user may not have meant.
    """

    a: ufl.Form
    L: ufl.Form
    conditions: dict[str, Condition]
    bcs: list[fem.DirichletBC]
    kappa: fem.Function
    space: FineSpace
    box: np.ndarray
    contacts: np.ndarray
    summary: list[tuple[str, str]]
    remarks: list[str]


def load(arguments: Namespace, comm: MPI.Comm) -> Model:
    """Rank 0 reads the file. Collective."""
    with together(comm):
        content = _read(arguments) if comm.rank == 0 else None
    if comm.bcast(isinstance(content, Field)):
        grid = on_root(comm, lambda: _lay_out(arguments, content))
        (kappa, contacts), outline = medium.of_grid(arguments, comm, grid)
    else:
        with together(comm):
            ours = isinstance(content, MeshFile) and medium.of_mesh_file(arguments, content)
        outline = comm.bcast(ours and ours[1])
        kappa, contacts = meshing.mesh_cells(comm, ours[0] if ours else None)
    domain = kappa.function_space.mesh
    V = fem.functionspace(domain, ("Lagrange", 1))
    space = FineSpace(V)
    conditions = dirichlet(space, outline.box, outline.places, dict(arguments.dirichlet))
    bcs = [condition.bc for condition in conditions.values()]
    if outline.sealed:
        bcs.append(fem.dirichletbc(scalar(0), np.arange(space.halo.size, dtype=np.int32), V))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flux = ufl.elem_mult(kappa, ufl.grad(u)) if kappa.ufl_shape else kappa * ufl.grad(u)
    a = ufl.inner(flux, ufl.grad(v)) * ufl.dx
    L = ufl.inner(fem.Constant(domain, scalar(arguments.source)), v) * ufl.dx
    summary = _describe(arguments.input, outline, space, kappa)
    return Model(
        a, L, conditions, bcs, kappa, space, outline.box, contacts, summary, outline.remarks
    )


def _read(arguments: Namespace) -> Field | MeshFile:
    path, name = Path(arguments.input), arguments.input.lower().replace("-", "_")
    request = Request(arguments.shape, arguments.variable, bool(arguments.kappa))
    if path.exists():
        return read(path, request)
    if name not in gallery.__all__:
        raise InputError(
            f"{arguments.input}: no such file, and no such gallery field "
            f"({', '.join(gallery.__all__)})"
        )
    request.refuse_variable(name, "a gallery field")
    if request.shape is not None:
        raise InputError("--shape is for a flat file: a gallery field's grid is set by --cells")
    return Field([getattr(gallery, name)()], ["gallery"], is_kappa=True)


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


def _describe(
    name: str, outline: medium.Outline, space: FineSpace, kappa: fem.Function
) -> list[tuple[str, str]]:
    values = kappa.x.array.real.reshape(-1, kappa.function_space.dofmap.bs)
    low = allreduce(space.comm, values.min(axis=0, initial=np.inf), MPI.MIN)
    high = allreduce(space.comm, values.max(axis=0, initial=0.0), MPI.MAX)
    ranges = [f"{a:.6g} to {b:.6g}" for a, b in zip(low, high, strict=True)]
    if len(ranges) > 1:
        ranges = [f"k{axis} {text}" for axis, text in zip("xyz", ranges, strict=False)]
    box = tuple(f"[{a:.6g}, {b:.6g}]" for a, b in outline.box.T)
    return [
        ("input", f"{name} ({'; '.join(outline.notes)})"),
        ("mesh", f"{space.cells:,} {space.V.mesh.topology.cell_name()} cells in {times(box)}"),
        ("κ", ", ".join(ranges)),
    ]
