"""The field under each loading of a mesh, and the tensor that their energies give."""

from itertools import permutations
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.operator import Operator
from edgems.operator.fine_space import FineSpace
from edgems.runtime.progress import stages
from edgems.sampling import GridMesh, bounding_box, file_box
from edgems.upscaling import elasticity
from edgems.upscaling.cell_problem import ROUNDING, CellProblem, Effective
from edgems.upscaling.darcy import times_kappa
from edgems.upscaling.meshed.index_sides import IndexSides
from edgems.upscaling.meshed.sides import HeldSides, MirroredSides, PeriodicSides, Sides
from edgems.upscaling.meshed.solvers import CellSolver


class Response(NamedTuple):
    """With the ``fields`` by loading, and their ``energies`` as owned cells × loadings."""

    effective: Effective
    fields: dict[int, fem.Function]
    energies: np.ndarray
    sides: Sides
    operator: Operator


def respond(material: fem.Function, poisson: fem.Function | None, problem: CellProblem) -> Response:
    """In the file's box, or else the mesh's. The ``material`` is κ, or E. Collective."""
    domain = material.function_space.mesh
    widths = np.ptp(bounding_box(domain), axis=0)
    axes = np.flatnonzero(widths > 1e-12 * widths.max()).tolist()
    if len(axes) > domain.topology.dim:
        raise InputError("the mesh is a curved or tilted surface: it must fill a box")
    periodic = "".join("xyz"[axis] for axis in axes) if problem.boundary == "periodic" else None
    operator = Operator(
        _form(material, poisson, axes, problem.unlocked), [], None, None, periodic=periodic
    )
    space, box = operator.space, file_box(domain)
    sides = _sides_of(space, box, problem)
    added = problem.boundary in ("periodic", "mirror")
    solver, gradients = CellSolver(operator, added), problem.gradients(sides.reach.spans)
    count, component = gradients.shape[1], np.arange(space.halo.size) % space.block_size
    energies, parts = np.zeros((len(space.dofmap), count)), sides.part[space.vertices[:, 0]]
    fields: dict[int, fem.Function] = {}

    def to(rtol: float) -> Effective:
        tensors, crossing = np.zeros((len(sides.volumes), count, count)), np.zeros(count)
        iterations, estimate = [0] * count, ROUNDING
        for i in stages(problem.loadings, "strains" if problem.elastic else "flows"):
            even = np.einsum("ia,ia->i", gradients[sides.part, i, component], sides.offsets)
            idle = ~gradients[:, i].any(axis=(1, 2))[sides.part]
            fields[i], cells, error, iterations[i] = solver.solve(sides.held(i), even, idle, rtol)
            through = 0.0 if problem.elastic else cells @ sides.reach.crossing[parts, i]
            tensors[:, i, i], crossing[i] = (
                sides.by_block(cells, parts),
                space.comm.allreduce(through),
            )
            energies[:, i], total = cells, tensors[:, i, i].sum()
            estimate = max(estimate, float(error / (total or np.inf)))
        if problem.couples:
            u = np.column_stack([field.x.array.real[space.in_V] for field in fields.values()])
            loads = operator.elements.product(u).real
            for (a, i), (b, j) in permutations(enumerate(problem.loadings), 2):
                # Between mirrors, a shear has conditions of its own.
                if problem.boundary != "mirror" or max(i, j) < space.dim:
                    tensors[:, [i, j], [j, i]] += (
                        sides.by_block(u[:, a] * loads[:, b], sides.part)[:, None] / 2
                    )
        means = tensors / sides.volumes[:, None, None], crossing / sides.volumes[0]
        return Effective(*means, estimate, iterations, space.size)

    return Response(problem.settled(to, sides.reach.spans), fields, energies, sides, operator)


def gradient(u: Any, axes: list[int]) -> Any:
    """Of a displacement, along the axes that its mesh spans."""
    return ufl.as_matrix([[u[a].dx(axis) for axis in axes] for a in range(len(axes))])


def _form(
    material: fem.Function, poisson: fem.Function | None, axes: list[int], unlocked: bool
) -> ufl.Form:
    """An ``unlocked`` stiffness has degree 2, and the part of λ beyond 2μ on a coarser rule."""
    domain, shape = material.function_space.mesh, () if poisson is None else (len(axes),)
    V = fem.functionspace(domain, ("Lagrange", 1 + unlocked, shape))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if poisson is None:
        return ufl.inner(times_kappa(material, ufl.grad(u)), ufl.grad(v)) * ufl.dx
    (lam, mu), strains = elasticity.lame(poisson), [ufl.sym(gradient(w, axes)) for w in (u, v)]
    shear, swelling = 2 * mu * ufl.inner(*strains), ufl.inner(*map(ufl.tr, strains))
    # On curved cells the coarser rule would not hold an even stress.
    if not unlocked or domain.ufl_domain().ufl_coordinate_element().degree > 1:
        return material * (shear + lam * swelling) * ufl.dx
    capped = ufl.min_value(ufl.real(lam), ufl.real(2 * mu))
    full, coarser = (2, 1) if domain.ufl_cell().is_simplex else (5, 3)
    form = material * (shear + capped * swelling) * ufl.dx(degree=full)
    return form + material * (lam - capped) * swelling * ufl.dx(degree=coarser)


def _sides_of(space: FineSpace, box: np.ndarray | None, problem: CellProblem) -> Sides:
    if problem.boundary == "mirror":
        return MirroredSides(space, box, problem)
    periodic = problem.boundary == "periodic"
    if isinstance(space.V.mesh, GridMesh) and not periodic:
        return IndexSides(space, problem.couples)
    return PeriodicSides(space, box) if periodic else HeldSides(space, box, problem.couples)
