"""A flow along each axis through a mesh, and the tensor that their energies give."""

from itertools import combinations
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.operator import Operator
from edgems.runtime.parallel import allreduce
from edgems.runtime.progress import stages
from edgems.sampling import file_box
from edgems.text import SIDES
from edgems.upscaling.cell_problem import ROUNDING, CellProblem, Conduction
from edgems.upscaling.darcy import times_kappa
from edgems.upscaling.meshed.sides import Sides
from edgems.upscaling.meshed.solvers import Multiscale


class Flows(NamedTuple):
    """With the ``potentials`` by axis, and their ``energies`` as owned cells × axes."""

    conduction: Conduction
    potentials: dict[int, np.ndarray]
    energies: np.ndarray
    sides: Sides
    operator: Operator


def conduct(kappa: fem.Function, problem: CellProblem) -> Flows:
    """Through the file's box, or else the mesh's. Collective."""
    V = fem.functionspace(kappa.function_space.mesh, ("Lagrange", 1))
    a = ufl.inner(times_kappa(kappa, ufl.grad(ufl.TrialFunction(V))), ufl.grad(ufl.TestFunction(V)))
    operator = Operator(a * ufl.dx, [], None, None)
    space = operator.space
    if space.dim != V.mesh.topology.dim:
        raise InputError("the mesh is a curved or tilted surface: it must fill a box")
    sides = Sides(space, box := file_box(V.mesh))
    if box is None and not (reached := sides.touched.any(axis=0).ravel()).all():
        raise InputError(
            f"the mesh has no facet on {SIDES[reached.argmin()]} of its bounding box: an "
            "effective tensor is that of a box, so cut one out of the medium"
        )
    solver, (linear, directions, rtol), dim = Multiscale(operator), problem, space.dim
    potentials, iterations, estimate = {}, [0] * dim, ROUNDING
    tensor, crossing = np.zeros((dim, dim)), np.zeros(dim)
    energies = np.zeros((len(space.dofmap), dim))
    for axis in stages(directions, "flows"):
        u, error, iterations[axis] = solver.solve(*sides.conditions(axis, linear), rtol)
        potentials[axis] = u = u * sides.flowing(axis, linear)
        energies[:, axis] = cells = np.maximum(operator.elements.energies(u[:, None])[:, 0], 0.0)
        through = cells @ sides.crossing(axis)[sides.part[space.vertices[:, 0]]]
        tensor[axis, axis], crossing[axis] = allreduce(space.comm, [cells.sum(), through])
        estimate = max(estimate, float(error / (tensor[axis, axis] or np.inf)))
    for (i, u), (j, v) in combinations(potentials.items(), 2) if linear else ():
        both = operator.elements.energies(np.column_stack([u + v, u - v])).sum(axis=0)
        tensor[i, j] = tensor[j, i] = allreduce(space.comm, both) @ [0.25, -0.25]
    found = tensor[None] / sides.volume, crossing / sides.volume, estimate, iterations, space.size
    return Flows(Conduction(*found), potentials, energies, sides, operator)
