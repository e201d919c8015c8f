"""The flow through each Dirichlet boundary, from the residual."""

from itertools import batched
from typing import Any

import numpy as np

from edgems.runtime.parallel import allreduce
from edgems.solve.two_level import TwoLevel


def outflows(method: TwoLevel, residual: np.ndarray, bcs: list[Any]) -> list[Any]:
    """L(w) − a(u, w) for each condition, where w is 1 on it and 0 on the others. Collective.

    For the fine solution any such w gives the same. For a multiscale u, w is the method's own
    solution with those boundary values: the w then sum to one, so the flows balance the source
    exactly, and their error is the product of two energy errors. A residual that is orthogonal to
    the coarse space does not feel w's part in it, so only the local lifts are needed.
    """
    operator, dofs = method.operator, method.decomposition.fine_dofs
    residuals = method.condense(np.asfortranarray(residual.view(operator.dtype)))[0]
    residuals -= method.apply(method.coarse_space.correct(method.free(residuals.copy()), sweeps=2))
    sharing = np.zeros(operator.halo.owned)
    for bc in bcs:
        sharing[operator.dofs_of(bc)] += 1
    residuals, flows = residuals.view(residual.dtype), []
    size = operator.block_size
    wanted = [(operator.dofs_of(bc), c) for bc in bcs for c in range(size)]
    for some in batched(wanted, 8):
        values = np.zeros((len(dofs), len(some)), operator.dtype)
        for column, (held, component) in zip(values.T, some, strict=True):
            held = held[held % size == component]
            column[np.searchsorted(dofs, held)] = 1 / sharing[held]
        flows += allreduce(method.comm, residuals[:, 0] @ method.lift(values)).tolist()
    by_condition = np.reshape(flows, (len(bcs), size)) / operator.scaling.rows
    return by_condition[:, 0].tolist() if size == 1 else list(by_condition)
