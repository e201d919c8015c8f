"""One solve of a grid, by a team of threads or by the ranks. Collective."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.io.arrays.layout import Grid
from edgems.operator.contrast import refuse_if_lost
from edgems.runtime.parallel import positive_range
from edgems.runtime.team import in_team
from edgems.upscaling.cell_problem import CellProblem, Found, Measures
from edgems.upscaling.options import Job
from edgems.upscaling.voxels.axes import CutAxis
from edgems.upscaling.voxels.displacements import strain
from edgems.upscaling.voxels.flows import conduct
from edgems.upscaling.voxels.forecast import threads_for
from edgems.upscaling.voxels.lattice import Lattice, Viewer

_LOST = 0.01  # an estimate at which little is left of the answer


class Solved(NamedTuple):
    found: Found
    measures: Measures
    means: np.ndarray  # as `Lattice.means` gives them


class GridJob(NamedTuple):
    """A grid, and what is asked of it."""

    comm: MPI.Comm
    grid: Grid
    job: Job
    problem: CellProblem

    def solve(self, axes: list[CutAxis], viewers: Sequence[Viewer] = ()) -> Solved:
        comm, grid, job, problem = self

        def work(team: MPI.Comm) -> Solved:
            lattice = Lattice(team, grid if team is comm else _slab_of(grid, team), axes, problem)
            found = (
                strain(lattice, problem, viewers)
                if problem.elastic
                else conduct(lattice, problem, job.scheme, viewers)
            )
            return Solved(found, lattice.measures(), lattice.means())

        threads = threads_for(comm, grid, [int((axis.border == 0).sum()) for axis in axes], job)
        return in_team(threads, work) if threads > 1 else work(comm)

    def judge(self, found: Found) -> None:
        """Refuse a result that rounding has spoiled, and warn of one that falls short."""
        if not found.estimate < _LOST and found.estimate > self.problem.rtol**2:
            refuse_if_lost(self.contrast())
        self.problem.warn_if_short(found.estimate)

    def contrast(self) -> float:
        least, most = positive_range(self.comm, self.grid.table)
        return most / least


def _slab_of(grid: Grid, comm: MPI.Comm) -> Grid:
    """This rank's layers of a whole grid."""
    start, stop = (len(grid.codes) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    return replace(grid, codes=grid.codes[start:stop], first=start)
