"""Building a reduced model on an engine. Collective."""

import numpy as np
import ufl
from dolfinx import fem

from edgems.multiscale.bases import Hierarchical
from edgems.multiscale.coarse.frontal_solver import FrontalSolver
from edgems.multiscale.reduced.model import ReducedModel
from edgems.multiscale.reduced.offline import add_responses
from edgems.multiscale.skeleton import SkeletonFormulation
from edgems.multiscale.two_level import TwoLevel
from edgems.operator import Operator, loads
from edgems.operator.elements import Elements
from edgems.runtime import memory
from edgems.runtime.progress import Clock
from edgems.runtime.threads import tuned_for_set_up
from edgems.solve.choice import Options, default_level
from edgems.solve.engine import Engine
from edgems.solve.solver import Solver

MOST_MODES = 2000
_FEWEST_BOXES, _BOXES_A_MODE = 144, 2.5
_ROUNDING = 1e-7  # of the largest flux: what is left of those that cancel inside the mesh
_NUMBERS = 30  # for each dof and component: about what the bubbles and their making take


def engine_for(
    operator: Operator, bcs: list[fem.DirichletBC], modes: int, options: Options
) -> Engine:
    """One whose default grid follows the number of modes, and not the mesh."""
    basis = (
        Hierarchical(default_level(operator.space.dim)) if options.basis is None else options.basis
    )
    boxes = max(_FEWEST_BOXES, round(_BOXES_A_MODE * modes))
    return Engine(operator, bcs, options._replace(basis=basis, boxes=boxes), Clock())


def reduce(solver: Solver, mass: Elements, modes: int, for_loads: bool) -> ReducedModel:
    """The ``mass`` is in the solver's units. The paper's V_off stays as it is."""
    operator, formulation = solver.operator, solver.formulation
    assert isinstance(formulation, TwoLevel)
    if isinstance(formulation, SkeletonFormulation):
        need = 8 * _NUMBERS * operator.block_size * operator.halo.size
        memory.require(operator.comm, need, "this space", "use a coarser mesh, or more machines")
        if isinstance(coarse := formulation.Q.solver, FrontalSolver):
            coarse.shifts = 0.0, *coarse.shifts  # with no shift, one solve is exact
        with tuned_for_set_up():
            add_responses(formulation, mass, modes, _fluxes(operator) if for_loads else None)
    return ReducedModel(formulation)


def _fluxes(operator: Operator) -> np.ndarray:
    """The loads ∫ nₖ v ds for each axis k, and their length, off the Dirichlet dofs.

    They are found as ∫ ∂ₖv dx, since ds would build every facet of the mesh.
    """
    V, space = operator.V, operator.space
    v, axes = ufl.TestFunction(V), np.eye(space.dim, dtype=operator.scalar)
    slope = ufl.grad(sum(v[i] for i in np.ndindex(V.value_shape)))
    forms = [ufl.inner(fem.Constant(V.mesh, axis), slope) * ufl.dx for axis in axes]
    normals = np.column_stack([loads.as_given(operator, form).real for form in forms])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    # A mesh that is periodic all round may have no boundary, so a mean facet sets the scale too.
    facet = (space.period[: space.dim].prod() / space.cells) ** (1 - 1 / space.dim)
    real = lengths > _ROUNDING * operator.comm.allreduce(lengths.max(initial=facet), op=max)
    return np.hstack([normals, lengths]) * (real & ~operator.dirichlet[:, None])
