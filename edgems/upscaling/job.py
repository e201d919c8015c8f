"""From a file or an array to all that `upscale` finds. Collective."""

from collections.abc import Callable
from functools import partial
from typing import cast

from mpi4py import MPI

import numpy as np

from edgems.io import to_mesh, to_voxels
from edgems.io.arrays.layout import Grid
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.output.staging import sparing_inputs
from edgems.io.request import Request
from edgems.runtime import workers
from edgems.runtime.parallel import on_root
from edgems.runtime.progress import Clock
from edgems.upscaling.meshed.corner_grid import of_corner_grid
from edgems.upscaling.meshed.job import of_mesh, refuse_flags_of_grids
from edgems.upscaling.options import Job
from edgems.upscaling.report import Report
from edgems.upscaling.voxels.forecast import require_room
from edgems.upscaling.voxels.job import of_grid


def carry_out(
    comm: MPI.Comm, source: str | np.ndarray, request: Request, job: Job,
    remark: Callable[[list[str]], None],
) -> Report:  # fmt: skip
    """``remark`` gets what the user may not have meant, as soon as it is known."""
    name, clock, request = to_voxels.name_of(source), Clock(), request._replace(as_voxels=True)
    job = job._replace(elastic=request.poisson is not None)
    on_root(comm, lambda: job.check(comm.size))
    workers.ask_for(job.threads)
    if job.outside not in (None, "circle", "none"):
        request = request._replace(outside=job.outside)
    with clock("input"), sparing_inputs([job.output, job.fields, job.plot]):
        medium = to_voxels.load(
            comm, source, request, partial(require_room, comm, request, job, True)
        )
    if isinstance(medium, Grid):
        require_room(comm, request, job, False, medium)
        result = of_grid(comm, name, medium, request, job, remark, clock)
    elif comm.bcast(isinstance(medium, CornerGrid)):
        result = of_corner_grid(comm, cast(CornerGrid, medium), request, job, remark, clock)
    else:
        refuse_flags_of_grids(job)
        load = partial(to_mesh.meshed_from, comm, name, medium, request, None)
        result = of_mesh(comm, load, job, remark, clock)
    result.values["seconds"] = clock.seconds
    return result
