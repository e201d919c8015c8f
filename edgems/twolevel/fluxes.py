"""The flow through each Dirichlet boundary, from the residual."""

from typing import Any

import numpy as np

from edgems.runtime.parallel import allreduce
from edgems.twolevel.formulation import Formulation


def outflows(method: Formulation[Any], residual: np.ndarray, bcs: list[Any]) -> list[float]:
    """L(w) − a(u, w) for each condition, where w is 1 on it and 0 on the others. Collective.

    For the fine solution any such w gives the same. For a multiscale u, w is the method's own
    solution with those boundary values: the w then sum to one, so the flows balance the source
    exactly, and their error is the product of two energy errors.
    """
    fine, owned = method.fine, method.fine.halo.owned
    sharing = np.zeros(owned)
    for bc in bcs:
        sharing[fine.dofs_of(bc)] += 1
    flows = np.zeros(len(bcs))
    for start in range(0, len(bcs), 8):
        values = np.zeros((owned, len(bcs[start : start + 8])))
        for column, bc in zip(values.T, bcs[start:], strict=False):
            column[fine.dofs_of(bc)] = 1 / sharing[fine.dofs_of(bc)]
        flows[start : start + 8] = residual @ method.harmonic(values)
    return allreduce(fine.comm, flows).tolist()
