"""Whether a grid repeats: whether opposite sides match about as well as neighbouring slices do."""

from mpi4py import MPI

import numpy as np

from edgems.io.arrays.layout import Grid
from edgems.linalg.krylov import ratio
from edgems.runtime.parallel import allreduce

_ABOUT = 1.25  # how much more than two neighbouring slices the two sides may differ


def unlike_axes(comm: MPI.Comm, grid: Grid) -> list[int]:
    """Those whose two sides differ more than any two neighbouring slices. Collective.

    Once one axis fails, a match along another may be luck. Its sides must then match as
    well as the median pair of slices does, and not only the worst.
    """
    assert grid.poisson is not None
    # One number tells the phases apart, even if they differ only in ν.
    material = grid.table[:, 0] * (2 + grid.poisson)
    values = (material / comm.allreduce(material.max(initial=0), MPI.MAX))[grid.codes]
    firsts = comm.allgather(values[:1])
    following = np.concatenate(firsts[comm.rank + 1 :] + firsts)[:1]
    unlike, doubtful = list[int](), list[int]()
    for index in range(values.ndim):
        beyond = np.roll(values, -1, index)
        if index == 0:
            beyond[-1:] = following
        steps = ratio(beyond - values, beyond + values)
        others = np.delete(range(values.ndim), index)
        sums = np.array([x.sum(axis=tuple(others)) for x in (np.abs(steps), steps)])
        changed, net = allreduce(comm, sums) if index else np.hstack(comm.allgather(sums))
        # What `moved` is the change that cancels out, as when a strut shifts sideways. It is
        # compared too, lest the large change at a plate's face excuse struts that miss each other.
        slack = 1e-6 * changed.max()
        moved = changed - np.abs(net)
        for axes, usual in (unlike, np.max), (doubtful, np.median):
            if any(len(x) > 1 and x[-1] > _ABOUT * usual(x[:-1]) + slack for x in (changed, moved)):
                axes.append(values.ndim - 1 - index)
    return sorted(doubtful) if unlike else []
