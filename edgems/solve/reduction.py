"""Building a reduced model on an engine. Collective."""

from dolfinx import fem

from edgems.multiscale.bases import Hierarchical
from edgems.multiscale.coarse.frontal_solver import FrontalSolver
from edgems.multiscale.reduced.model import ReducedModel
from edgems.multiscale.reduced.offline import add_responses
from edgems.multiscale.skeleton import SkeletonFormulation
from edgems.multiscale.two_level import TwoLevel
from edgems.operator import Operator
from edgems.operator.elements import Elements
from edgems.runtime import memory
from edgems.runtime.progress import Clock
from edgems.runtime.threads import tuned_for_set_up
from edgems.solve.choice import Options, default_level
from edgems.solve.engine import Engine

import os

_FEWEST_BOXES, _BOXES_A_MODE = int(os.environ.get("BOX", 144)), 2.5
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


def reduce(engine: Engine, mass: Elements, modes: int) -> ReducedModel:
    """The ``mass`` is in the solver's units. The paper's V_off stays as it is."""
    operator, formulation = engine.operator, engine.current().formulation
    assert isinstance(formulation, TwoLevel)
    if isinstance(formulation, SkeletonFormulation):
        need = 8 * _NUMBERS * operator.block_size * operator.halo.size
        memory.require(operator.comm, need, "this space", "use a coarser mesh, or more machines")
        if isinstance(solver := formulation.Q.solver, FrontalSolver):
            solver.shifts = 0.0, *solver.shifts  # with no shift, one solve is exact
        with tuned_for_set_up():
            add_responses(formulation, mass, modes)
    return ReducedModel(formulation)
