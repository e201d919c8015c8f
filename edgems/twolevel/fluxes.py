"""The flow through each Dirichlet boundary, from the residual."""

from typing import Any

import numpy as np

from edgems.runtime.parallel import allreduce
from edgems.twolevel.formulation import Formulation


def outflows(method: Formulation[Any], u: np.ndarray, load: np.ndarray) -> list[float]:
    """L(w) − a(u, w) for each condition, where w is 1 on it and 0 on the others. Collective.

    For the fine solution any such w gives the same. For a multiscale u, w is the method's own
    solution with those boundary values: the w then sum to one, so the flows balance the source
    exactly, and their error is the product of two energy errors.
    """
    fine, owned = method.fine, method.fine.halo.owned
    product = np.zeros(fine.halo.size)
    for cells, matrices in fine.elements.chunks():
        dofs = fine.space.dofmap[cells]
        np.add.at(product, dofs.ravel(), np.einsum("cij,cj->ci", matrices, u[dofs]).ravel())
    residual = load - fine.halo.reduce(product)
    sharing = np.zeros(owned)
    for bc in fine.bcs:
        sharing[fine.dofs_of(bc)] += 1
    flows = np.zeros(len(fine.bcs))
    for start in range(0, len(fine.bcs), 8):
        values = np.zeros((owned, len(fine.bcs[start : start + 8])))
        for column, bc in zip(values.T, fine.bcs[start:], strict=False):
            column[fine.dofs_of(bc)] = 1 / sharing[fine.dofs_of(bc)]
        flows[start : start + 8] = residual @ method.harmonic(values)
    return allreduce(fine.comm, flows).tolist()
