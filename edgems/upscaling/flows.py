"""A flow along each axis through some boxes, and the tensors that their energies give."""

import warnings
from itertools import combinations
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem

from edgems.exceptions import ConvergenceWarning, InputError
from edgems.operator import Operator
from edgems.runtime.parallel import allreduce
from edgems.runtime.progress import track
from edgems.sampling import file_box
from edgems.text import SIDES
from edgems.upscaling.darcy import times_kappa
from edgems.upscaling.sides import Sides
from edgems.upscaling.solvers import Direct, Multiscale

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
    direct: bool = False,
) -> Upscaled:
    """``spans`` is as in `Sides`, or None for the file's box, else the mesh's. Collective.

    ``direct`` suits many small boxes.
    """
    V = fem.functionspace(kappa.function_space.mesh, ("Lagrange", 1))
    a = ufl.inner(times_kappa(kappa, ufl.grad(ufl.TrialFunction(V))), ufl.grad(ufl.TestFunction(V)))
    operator = Operator(a * ufl.dx, [], None, None)
    space = operator.space
    if space.dim != V.mesh.topology.dim:
        raise InputError("the mesh is a curved or tilted surface: it must fill a box")
    if spans is None and (box := file_box(V.mesh)) is not None:
        spans = list(box.T[:, None])
    sides = Sides(space, spans)
    if spans is None and not (reached := sides.touched.any(axis=0).ravel()).all():
        raise InputError(
            f"the mesh has no facet on {SIDES[reached.argmin()]} of its bounding box: an "
            "effective tensor is that of a box, so cut one out of the medium"
        )
    solver = Direct(operator) if direct else Multiscale(operator)

    def by_box(energies: np.ndarray) -> np.ndarray:
        sums = np.bincount(sides.of_cell, energies, len(sides.volumes))
        return allreduce(space.comm, sums.astype(float))  # on a rank with no cells they are ints

    flows, energies, iterations, estimate = [], [], [0] * space.dim, _ROUNDING
    for axis in track(range(space.dim), "directions"):
        tolerance, conditions = rtol, sides.conditions(axis, linear)
        for _ in range(2):
            u, error, steps = solver.solve(*conditions, tolerance)
            u, iterations[axis] = u * sides.flowing(axis, linear), iterations[axis] + steps
            cells = np.maximum(operator.elements.energies(u[:, None])[:, 0], 0.0)
            boxes = by_box(cells)
            least = boxes.min(where=boxes > 0, initial=np.inf)  # all the error may lie in that box
            if error <= rtol**2 * least or len(boxes) == 1:
                break
            tolerance = 0.9 * rtol * (least / boxes.sum()) ** 0.5
        estimate = max(estimate, float(error / least))
        flows.append(u)
        energies.append(cells)
    if estimate > max(rtol**2, _ROUNDING):
        message = (
            f"rounding or the step limit left the tensor an estimated error of {estimate:.1e}, "
            f"short of rtol² = {rtol**2:.1e}: ask for less, or lower the contrast"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    tensors = np.zeros((len(sides.volumes), space.dim, space.dim))
    for i, cells in enumerate(energies):
        tensors[:, i, i] = by_box(cells)
    for i, j in combinations(range(space.dim), 2) if linear else ():
        pair = np.column_stack([flows[i] + flows[j], flows[i] - flows[j]])
        both = operator.elements.energies(pair)
        tensors[:, i, j] = tensors[:, j, i] = by_box(both @ [0.25, -0.25])
    tensors /= sides.volumes[:, None, None]
    return Upscaled(tensors, estimate, iterations, np.column_stack(energies), sides, operator)
