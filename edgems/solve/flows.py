"""The flow out through each condition: L(w) − a(u, w), where w is 1 on it and 0 on the others.

For the fine solution any such w gives the same. Here w is the method's own solution with those
values, so a flow's error is the product of two energy errors, even across a tight barrier.
"""

from itertools import batched

import numpy as np

from edgems.runtime.parallel import allreduce
from edgems.solve.block import MOST_STEPS, Goal, Loads
from edgems.solve.solver import Solver

_GOAL = Goal(0.01, MOST_STEPS)  # for a w that is iterated for


def outflows(solver: Solver, residual: np.ndarray) -> np.ndarray:
    """Conditions × components. The w sum to one, so the flows balance the source. Collective."""
    operator, dofs, size = solver.operator, solver.traits.rows.dofs, solver.operator.block_size
    condensed = solver.formulation.condense(np.asfortranarray(residual.view(operator.dtype)))
    through, sharing = solver.formulation.flows(condensed.loads), np.zeros(len(residual))
    for bc in operator.bcs:
        sharing[operator.dofs_of(bc)] += 1
    if through is None:
        return _by_iteration(solver, residual, sharing)[:, None]
    wanted, flows = [(operator.dofs_of(bc), c) for bc in operator.bcs for c in range(size)], []
    for some in batched(wanted, 8):
        values = np.zeros((len(dofs), len(some)), operator.dtype)
        for column, (held, component) in zip(values.T, some, strict=True):
            held = held[held % size == component]
            column[np.searchsorted(dofs, held)] = 1 / sharing[held]
        flows += through(values).view(residual.dtype)[:, 0].tolist()
    return np.reshape(flows, (len(operator.bcs), size))


def _by_iteration(solver: Solver, residual: np.ndarray, sharing: np.ndarray) -> np.ndarray:
    """For a scalar. These w do not quite sum to one, so each flow takes its part of the rest."""
    operator = solver.operator

    def flow(held: np.ndarray, value: np.ndarray | float) -> complex:
        values = np.zeros(len(residual), residual.dtype)
        values[held] = value
        w = solver.solve(Loads(np.zeros_like(residual), None, values), _GOAL)
        return allreduce(operator.comm, (w.w + w.offset).T @ residual).item()

    flows = np.array(
        [flow(held, 1 / sharing[held]) for held in map(operator.dofs_of, operator.bcs)]
    )
    if len(flows) > 1 and (sizes := np.abs(flows)).any():
        flows += (flow(sharing > 0, 1.0) - flows.sum()) * sizes / sizes.sum()
    return flows
