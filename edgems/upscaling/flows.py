"""A flow along each axis through some boxes, and the tensors that their energies give."""

import warnings
from itertools import combinations
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem

from edgems.decomposition.choice import Coarse
from edgems.exceptions import ConvergenceWarning, InputError
from edgems.operator import Operator
from edgems.problem import MultiscaleProblem, engine_of
from edgems.runtime.parallel import allreduce
from edgems.runtime.progress import track
from edgems.text import SIDES
from edgems.upscaling.darcy import times_kappa
from edgems.upscaling.sides import Sides

_ROUNDING = 1e-13  # of a sum of energies


class Upscaled(NamedTuple):
    """K[i, j] = a(uᵢ, uⱼ) / volume, for each box.

    Attributes:
        estimate: The largest relative error of a diagonal entry. A solution's energy exceeds the
            fine one's by that of its error, so this is the square of a solve's estimate.
        energies: Owned cells × axes.
    """

    tensors: np.ndarray
    estimate: float
    iterations: list[int]
    energies: np.ndarray
    sides: Sides
    operator: Operator


def upscale(
    kappa: fem.Function,
    spans: list[np.ndarray] | None,
    linear: bool,
    rtol: float,
    coarse: Coarse = None,
) -> Upscaled:
    """``spans`` is as in `Sides`, or None for the mesh's bounding box. Collective.

    The directions share the condensation, and every neighbourhood whose conditions are the same.
    """
    V = fem.functionspace(kappa.function_space.mesh, ("Lagrange", 1))
    a = ufl.inner(times_kappa(kappa, ufl.grad(ufl.TrialFunction(V))), ufl.grad(ufl.TestFunction(V)))
    data = fem.Function(V)
    problem = MultiscaleProblem(a * ufl.dx, np.zeros_like(data.x.array), coarse=coarse)
    engine = engine_of(problem)
    operator, space = engine.operator, engine.operator.space
    if space.dim != V.mesh.topology.dim:
        raise InputError("the mesh is a curved or tilted surface: it must fill a box")
    sides = Sides(space, spans or list(np.column_stack([space.lower, space.upper])[:, None]))
    if spans is None and not (reached := sides.touched.any(axis=0).ravel()).all():
        raise InputError(
            f"the mesh has no facet on {SIDES[reached.argmin()]} of its bounding box: an "
            "effective tensor is that of a box, so cut one out of the medium"
        )
    engine.settings = engine.settings._replace(spare=sides.spare[: space.halo.owned])

    def by_box(energies: np.ndarray) -> np.ndarray:
        return allreduce(space.comm, np.bincount(sides.of_cell, energies, len(sides.volumes)))

    def solve(tolerance: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Also the cells' energies, and by how much the weakest box may magnify the error."""
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            u = problem.solve(rtol=tolerance).x.array.real * sides.flowing(axis, linear)
        iterations[axis] += problem.iterations or 0
        cells = np.maximum(operator.elements.energies(u[:, None])[:, 0], 0.0)
        boxes = by_box(cells)
        return u, cells, boxes.sum() / boxes.min(where=boxes > 0, initial=np.inf)

    flows, energies, iterations, estimate = [], [], [0] * space.dim, _ROUNDING
    for axis in track(range(space.dim), "directions"):
        held, data.x.array[:] = sides.conditions(axis, linear)
        problem.bcs = [fem.dirichletbc(data, np.flatnonzero(held).astype(np.int32))]
        u, cells, spread = solve(rtol)
        if problem.converged and (problem.estimate or 0.0) ** 2 * spread > rtol**2:
            u, cells, spread = solve(0.9 * rtol / spread**0.5)
        estimate = max(estimate, (problem.estimate or 0.0) ** 2 * spread)
        flows.append(u)
        energies.append(cells)
    if estimate > max(rtol**2, _ROUNDING):
        message = (
            f"rounding or the step limit left the tensor an estimated error of {estimate:.1e}, "
            f"short of rtol² = {rtol**2:.1e}: ask for less, or lower the contrast"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    tensors = np.zeros((len(sides.volumes), space.dim, space.dim))
    for i, cells in enumerate(energies):
        tensors[:, i, i] = by_box(cells)
    for i, j in combinations(range(space.dim), 2) if linear else ():
        both = operator.elements.energies(
            np.column_stack([flows[i] + flows[j], flows[i] - flows[j]])
        )
        tensors[:, i, j] = tensors[:, j, i] = by_box(both @ [0.25, -0.25])
    tensors /= sides.volumes[:, None, None]
    return Upscaled(tensors, estimate, iterations, np.column_stack(energies), sides, operator)
