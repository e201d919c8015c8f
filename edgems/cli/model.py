"""From INPUT and its flags to UFL forms and boundary conditions."""

from argparse import Namespace
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem

from edgems.cli.conditions import Condition, dirichlet
from edgems.io import to_mesh
from edgems.io.options import dtype_name
from edgems.io.pores import Holding
from edgems.io.request import FLAGS, Request
from edgems.operator.fine_space import FineSpace
from edgems.upscaling.darcy import times_kappa


@dataclass
class Model:
    """A problem as the command poses it.

    Attributes:
        bcs: Those of `conditions`, then one on every dof if those hold none.
        box: As in `conducting.Outline`.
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

    @property
    def sealed(self) -> bool:
        """Whether no path joins the conditions, so that every dof is held."""
        return len(self.bcs) > len(self.conditions)


def request_of(arguments: Namespace) -> Request:
    request = Request(*(getattr(arguments, name) for name in FLAGS))
    return request._replace(kappa=tuple(request.kappa), dtype=dtype_name(request.dtype))


def load(arguments: Namespace, comm: MPI.Comm) -> Model:
    """Rank 0 reads the file. Collective."""
    holding = Holding(dict(arguments.dirichlet), bool(arguments.source))
    kappa, contacts, _, _, outline, summary = to_mesh.load(
        comm, arguments.input, request_of(arguments), holding
    )
    domain = kappa.function_space.mesh
    V = fem.functionspace(domain, ("Lagrange", 1))
    space = FineSpace(V)
    conditions = dirichlet(space, outline.box, outline.places, holding.values)
    bcs = [condition.bc for condition in conditions.values()]
    if outline.sealed:
        bcs.append(fem.dirichletbc(scalar(0), np.arange(space.halo.size, dtype=np.int32), V))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(times_kappa(kappa, ufl.grad(u)), ufl.grad(v)) * ufl.dx
    L = ufl.inner(fem.Constant(domain, scalar(arguments.source)), v) * ufl.dx
    return Model(
        a, L, conditions, bcs, kappa, space, outline.box, contacts, summary, outline.remarks
    )
