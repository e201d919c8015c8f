"""A picture in the making.

It is drawn in a process of its own. VTK aborts a process that finds no OpenGL, and takes over a
second to load, which can then pass while the problem is solved.
"""

import ctypes.util
import os
import pickle
import re
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

from mpi4py import MPI

from dolfinx import fem

from edgems.exceptions import InputError
from edgems.io.helper import command
from edgems.io.output.gathered import FLOWS, gather
from edgems.io.output.staging import check_target, staged
from edgems.io.output.view import PLAIN, VIEWS
from edgems.multiscale.decomposition.grid import CoarseGrid
from edgems.runtime.parallel import together

_NO_OPENGL = (
    "pictures need EGL or OSMesa when there is no screen: apt install libegl1 libgl1-mesa-dri, "
    "or dnf install mesa-libEGL mesa-dri-drivers"
)


class Canvas:
    """Checks the path and starts the painter on rank 0. Collective, as `draw` is."""

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self._comm, self._path = comm, path
        with together(comm):
            if comm.rank == 0:
                check_target(path, (".png", ".jpg", ".jpeg"))
                headless = sys.platform == "linux" and not os.environ.get("DISPLAY")
                if headless and not any(map(ctypes.util.find_library, ("EGL", "OSMesa"))):
                    raise InputError(_NO_OPENGL)
                # Not down the pipe: if the painter has died, PETSc aborts us on the SIGPIPE.
                self._job = tempfile.TemporaryFile()  # noqa: SIM115  (closed by `_dismiss`)
                job = command("edgems.io.output.painter", str(self._job.fileno()))
                self._painter = subprocess.Popen(
                    **job, pass_fds=[self._job.fileno()], stdin=subprocess.PIPE
                )
                weakref.finalize(self, _dismiss, self._painter, self._job)

    def draw(
        self, panels: Mapping[str, fem.Function], log: Collection[str], coarse: CoarseGrid | None
    ) -> None:
        """See `edgems.plot.save`."""
        gathered = gather({str(i): function for i, function in enumerate(panels.values())})
        domain = next(iter(panels.values())).function_space.mesh
        dim, view = domain.topology.dim, VIEWS.get(domain, PLAIN)
        with staged(self._comm, self._path) as target, together(self._comm):
            if gathered is not None:
                flows = [title for title, f in panels.items() if f.name in FLOWS]
                lines = coarse and coarse.lines
                job = target.absolute(), gathered, list(panels), log, flows, lines, dim, view
                pickle.dump(job, self._job, protocol=5)
                self._job.flush()
                self._job.seek(0)
                said = self._painter.communicate()[0].decode(errors="replace")
                if self._painter.returncode < 0:
                    raise InputError(f"VTK could not draw {self._path}; {_NO_OPENGL}")
                if self._painter.returncode:
                    last = said.strip().rpartition("\n")[2]
                    if failed := re.match(r"OSError: \[Errno (\d+)\] (.*)", last):
                        raise OSError(int(failed[1]), failed[2])
                    raise InputError(f"pyvista could not draw {self._path}: {last}")


def _dismiss(painter: subprocess.Popen[bytes], job: IO[bytes]) -> None:
    with suppress(OSError):  # it would try once more to write what did not fit
        job.close()
    if painter.returncode is None:
        painter.kill()
        painter.communicate()
