"""From a file, a gallery name or an array to each rank's slab of its grid. Collective."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import cast

from mpi4py import MPI

import numpy as np

from edgems.exceptions import InputError
from edgems.io import formats
from edgems.io.array_checks import check_shape
from edgems.io.arrays import layout
from edgems.io.arrays.interpret import crop_advice, interpret, load_whole
from edgems.io.corner_points.grid import CornerGrid
from edgems.io.meshes.mesh_file import MeshFile
from edgems.io.raster import Raster, Window
from edgems.io.request import Request
from edgems.runtime import memory
from edgems.runtime.parallel import on_root, together
from edgems.text import option, times

MOST_VOXELS = 10**11
_SAMPLED = 2**27  # cells, from which some layers are looked at before all are read
_LAYERS = 12

type Preview = Callable[[layout.Grid], None]


def load(
    comm: MPI.Comm, source: str | np.ndarray, request: Request, preview: Preview
) -> layout.Grid | MeshFile | CornerGrid | None:
    """Of a mesh or a corner-point grid, rank 0 gets the file and the others None.

    Before a large array is read, ``preview`` gets a sample of its layers.
    """
    with ExitStack() as stack:
        where, content = name_of(source), None
        with together(comm):
            if comm.rank == 0:
                content = _opened(stack, source, request)
        if not comm.bcast(isinstance(content, Raster)):
            assert not isinstance(content, Raster)
            return content
        if comm.size > 1 and isinstance(source, str) and Path(source).is_fifo():
            content = on_root(comm, lambda: load_whole(where, cast(Raster, content)))
        with together(comm):
            raster = cast(Raster, content or _opened(stack, source, request))
            check_shape(where, raster.shape, 0, crop_advice(), MOST_VOXELS)
        index = layout.slab_axis(raster.shape, request)
        layers = raster.shape[::-1][index]

        def window(start: int, stop: int) -> Window:
            return *[slice(None)] * index, slice(start, stop)

        def read(part: Window) -> Raster:
            with together(comm), formats.damage_to(Path(where), raster):
                return raster.load(where, part)

        one = read((slice(0, 1),) * len(raster.shape))
        each = sum(values.itemsize for values in one.arrays)
        need = (3 * each + 8 * (each > 4)) * np.prod(raster.shape, dtype=float) / comm.size
        memory.require(
            comm, need, f"{where}: reading a grid of {times(raster.shape)}", crop_advice()
        )
        if np.prod(raster.shape, dtype=float) > _SAMPLED and layers > 4 * _LAYERS:
            starts = (np.arange(_LAYERS) * 2 + 1) * layers // (2 * _LAYERS)
            sample = [read(window(start, start + 1)) for start in starts.tolist()]
            _preview(where, raster, request, sample, preview)
        start, stop = (layers * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        part = read(window(start, stop) if stop > start else window(0, 1))
        if len(set(comm.allgather(part.kind))) > 1:  # some slabs are grey and others coloured
            part = read(()).load(where, window(start, stop))
        elif stop == start:
            part = part.load(where, window(0, 0))
        return layout.lay_out(where, raster, request, layout.Slab(comm, part, start)).merged(comm)


def name_of(source: str | np.ndarray) -> str:
    return source if isinstance(source, str) else "the array"


def _opened(stack: ExitStack, source: str | np.ndarray, request: Request) -> formats.Content:
    if not isinstance(source, str):
        request.refuse_variable(name_of(source), "an array")
        if request.shape or request.dtype:
            raise InputError(
                f"{option('shape')} and {option('dtype')} are for a flat file: an array has its own"
            )
        return interpret(name_of(source), Raster([source], ["NumPy"]), request)
    return stack.enter_context(formats.opened(Path(source), request))


def _preview(
    where: str, raster: Raster, request: Request, sample: list[Raster], preview: Preview
) -> None:
    """A sample may lack some labels, or have no κ to speak of. Then the whole must decide."""
    index = layout.slab_axis(raster.shape, request)
    layers = zip(*(some.components for some in sample), strict=True)
    stacked = Raster([np.ma.concatenate(some, index) for some in layers], kind=sample[0].kind)
    # With a crop, labels that the sample lacks are no error.
    lenient = request._replace(crop=request.crop or ((None, None),) * 2)
    try:
        grid = layout.lay_out(where, raster, lenient, layout.Slab(MPI.COMM_SELF, stacked))
    except InputError:
        return
    preview(grid.merged(MPI.COMM_SELF))
