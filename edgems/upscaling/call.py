"""The command ``edgems upscale``, for Python."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from edgems.checks import real_array
from edgems.exceptions import InputError
from edgems.io import options
from edgems.io.request import with_moduli
from edgems.runtime.calls import public_call
from edgems.runtime.parallel import private_comm
from edgems.text import table
from edgems.upscaling import summary
from edgems.upscaling.cell_problem import ENERGY_RTOL
from edgems.upscaling.job import carry_out
from edgems.upscaling.options import Job
from edgems.upscaling.result import Upscaled

type Name = str | os.PathLike[str]


@public_call()
def upscale(
    source: Name | ArrayLike,
    *,
    kappa: Mapping[str | float, float | Sequence[float]] | None = None,
    young: Mapping[str | float, float] | None = None,
    poisson: Mapping[str | float, float] | float | None = None,
    boundary: str | None = None,
    scheme: str = "both",
    directions: str | None = None,
    refine: int | None = None,
    gap: float | None = None,
    outside: str | float | None = None,
    rtol: float = ENERGY_RTOL,
    blocks: int | Sequence[int] | None = None,
    threads: int | None = None,
    output: Name | None = None,
    fields: Name | None = None,
    plot: Name | None = None,
    shape: Sequence[int] | None = None,
    size: Sequence[float] | None = None,
    layer: int | None = None,
    variable: str | None = None,
    cells: int | Sequence[int] | None = None,
    crop: Sequence[tuple[int | None, int | None]] | None = None,
    axes: str | None = None,
    dtype: DTypeLike | None = None,
    facets: Name | None = None,
    comm: MPI.Comm | None = None,
) -> Upscaled:
    """A medium's effective tensor, with bounds on its true value; or its stiffness. Collective.

    The arguments are the command's flags. Those from ``shape`` on, and ``kappa``, are as in `read`.

    Args:
        source: A file, a folder of slices, a gallery name, or an array indexed [(z,) y, x] that is
            read as its .npy file would be. Under MPI every rank gives the whole array.
        kappa: κ by label, as in ``{255: 1, 0: 0}``. Without it the values are κ itself.
        young: Young's modulus by label, in place of ``kappa``, for the stiffness. A pore has 0.
        poisson: Poisson's ratio by label, or one for all. With no ``young`` the values are E.
        boundary: ``"no-flow"``, ``"linear"`` or ``"periodic"``, as in `effective_tensor`, and by
            default the first. A stiffness may have ``"mirror"`` too: the periodic problem of the
            mirrored copy. Its default is periodic where opposite sides match, and else mirrored.
        scheme: ``"nodal"`` for plain finite elements, ``"two-point"`` for finite volumes, or
            ``"both"``, which gives the bounds and their mean, or a stiffness that does not lock.
        directions: The axes to solve along, such as ``"xz"``; by default all.
        refine: Cut each cell into so many even parts along each axis. Only ``gap`` cuts more.
        gap: Refine until upper / lower ≤ 1 + gap, or a budget is spent. Without it or ``refine``,
            blocks and small media are refined to 0.1, on a smaller budget.
        outside: What in the box is no part of the sample: a label, ``"circle"`` or ``"none"``.
        rtol: The relative energy error of each flow. The tensor's is its square.
        blocks: Also cut the grid into so many blocks along each axis, and upscale each.
        threads: By default all cores, up to 16, or one for each rank under MPI.
        output: An .inc, .grdecl, .npz or .csv file for the blocks.
        fields: A file of κ, the potentials and the fluxes, for ParaView.
        plot: A .png or .jpg of the medium, its flows and its blocks.

    >>> result = upscale([[1, 0], [0, 1]], kappa={0: 1, 1: 4}, refine=8, comm=MPI.COMM_SELF)
    >>> np.round(result.bounds[0], 2).tolist()  # a checkerboard's is exactly 2
    [1.99, 2.01]
    """
    request = options.checked(shape, variable, kappa, size, layer, cells, crop, axes, dtype, facets)
    request = with_moduli(request, *options.moduli(young, poisson))
    if not all(isinstance(name, str | os.PathLike | None) for name in (output, fields, plot)):
        raise InputError("output, fields and plot are the names of files")
    outside = outside if outside is None else str(outside)
    rtol = ENERGY_RTOL if rtol is None else rtol
    method = boundary, scheme, directions, refine, gap, outside, rtol
    output, fields, plot = (None if x is None else Path(x) for x in (output, fields, plot))
    job = Job(*method, options.counts("blocks", blocks), threads, output, fields, plot)
    if isinstance(source, str | os.PathLike):
        source = os.fspath(source)
    elif not isinstance(source, np.ndarray):
        source = real_array("the source", source)
    ours, notes = private_comm(MPI.COMM_WORLD if comm is None else comm), list[str]()
    result = carry_out(ours, source, request, job, notes.extend)
    text = table(summary.lines(result) + [("note", note) for note in notes])
    return Upscaled(text, **result.values)
