"""Whether a solution feels that congruent cells have shared their quadrature.

Such cells are equal only as far as their coordinates' last digits. The load shares among other
cells than the operator does, or among none, so their c u v differ by that much. Of a pressure such
as 3e7 ± 1, the difference can be a large part of the ± 1.
"""

from mpi4py import MPI

import numpy as np

from edgems.operator import Operator
from edgems.runtime.parallel import allreduce
from edgems.solve.block import Solution

_MARGIN = 0.1


def blurs(operator: Operator, found: Solution, tolerance: np.ndarray | float) -> bool:
    """Whether sharing may have moved a solution by a part of its ``tolerance``. Collective."""
    comm, elements, space = operator.comm, operator.elements, operator.space
    if elements.sums is None or not comm.allreduce(elements.shareable):
        return False
    dofs, allowed = space.dofmap[space.sample], _MARGIN * tolerance
    blur = 4 * space.last_digit
    # The norms are spared where each component changes across a cell by far more than its blur.
    u, shape = found.w + found.offset, (operator.block_size, found.w.shape[1])
    size = allreduce(comm, np.abs(u).reshape(-1, *shape).max(axis=0, initial=0.0), MPI.MAX)
    nodes = operator.halo.gather(u).reshape(-1, *shape).take(dofs[:, :: shape[0]].T // shape[0], 0)
    changes = allreduce(comm, np.abs(nodes - nodes[:1]).max(axis=0).sum(axis=0))
    if (blur * size * comm.allreduce(len(dofs)) <= allowed * changes).all():
        return False
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(u), 1))  # rounding is rough
    for field in operator.scaling.fields.each(u):
        squares, scale, _ = operator.norm.compare(blur * signs * field, field)
        if (squares > allowed**2 * scale).any():
            return True
    return False
