"""Solving on the blocks of a corner-point grid, cut ever finer. Collective."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.io.corner_points.grid import CornerGrid
from edgems.io.corner_points.pieces import Division
from edgems.io.to_mesh import of_corner_points
from edgems.upscaling.budget import Budget
from edgems.upscaling.cell_problem import CellProblem, Found
from edgems.upscaling.meshed.bounds import lower_bounds
from edgems.upscaling.meshed.index_sides import IndexSides
from edgems.upscaling.meshed.response import respond
from edgems.upscaling.options import Job

_PARTS = 2, 3, 4, 6, 8, 12, 16
_DEFAULT, _ASKED = Budget(2**14, 2**12, 2**16), Budget(2**18, 2**15, 2**21)


class CornerJob(NamedTuple):
    """Every rank has the whole grid."""

    comm: MPI.Comm
    grid: CornerGrid
    job: Job

    @property
    def budget(self) -> Budget:
        return _DEFAULT if self.job.gap is None else _ASKED

    def solve(
        self, division: Division, problem: CellProblem, numbers: Sequence[int] | np.ndarray = (0,)
    ) -> tuple[Found, np.ndarray]:
        """For the blocks of these flat ``numbers``; and, for no-flow sides, their `unmeasured`."""
        ranges, within = division.around(np.asarray(numbers))
        medium = of_corner_points(self.comm, self.grid.cropped(ranges), within)
        response, own = respond(medium.material, None, problem), within.only
        lower = lower_bounds(response, np.zeros(3)) if self.job.scheme == "both" else None
        nodal, lower = (
            x and x._replace(tensors=x.tensors[own]) for x in (response.effective, lower)
        )
        found, sides = Found(nodal, lower=lower), response.sides
        if isinstance(sides, IndexSides) and not problem.couples:
            return found, sides.unmeasured()[own]
        return found, np.zeros((len(numbers), 3), bool)


def finer_than(division: Division) -> Iterator[Division]:
    for parts in _PARTS:
        if parts > min(division.parts):
            yield division._replace(parts=tuple(max(parts, n) for n in division.parts))
