"""Whether a solution feels that congruent cells have shared their quadrature.

Such cells are equal only as far as their coordinates' last digits. The load is assembled cell by
cell, so its c u v and the operator's differ by that much. Of a pressure such as 3e7 ± 1, the
difference can be a large part of the ± 1.
"""

from mpi4py import MPI

import numpy as np

from edgems.linalg.krylov import ratio
from edgems.operator import Operator
from edgems.runtime.parallel import allreduce
from edgems.solve.block import Solution

_LEVEL = 100.0  # a solution's size over its variation, below which the norms are spared
_MARGIN = 0.1


def blurs(operator: Operator, found: Solution, tolerance: np.ndarray | float) -> bool:
    """Whether sharing may have moved a solution by a part of its ``tolerance``. Collective."""
    comm, elements, space = operator.comm, operator.elements, operator.space
    if elements.sums is None or not comm.allreduce(elements.sharing):
        return False
    u, shape = found.w + found.offset, (-1, operator.block_size, found.w.shape[1])
    w = np.abs(found.w).reshape(shape)
    ends = [x.max(axis=0, initial=-np.inf) for x in (np.abs(u).reshape(shape), w, -w)]
    size, most, minus_least = allreduce(comm, ends, MPI.MAX)
    if not (size > _LEVEL * (most + minus_least)).any():
        return False
    corners = space.x[space.dofmap[space.sample]]
    digits = ratio(np.spacing(np.abs(corners).max(axis=1)), np.ptp(corners, axis=1))
    blur = 4 * comm.allreduce(digits.max(initial=0.0), op=MPI.MAX)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(u), 1))  # rounding is rough
    for field in operator.scaling.fields.each(u):
        squares, scale, _ = operator.norm.compare(blur * signs * field, field)
        if (squares > (_MARGIN * tolerance) ** 2 * scale).any():
            return True
    return False
