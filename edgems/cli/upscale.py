"""``edgems upscale``."""

from argparse import Namespace
from typing import Any

from mpi4py import MPI

import numpy as np

from edgems.checks import check_rtol
from edgems.cli.console import Console
from edgems.cli.darcy import contact_remarks
from edgems.cli.model import request_of
from edgems.exceptions import InputError
from edgems.io import to_mesh
from edgems.io.arrays.layout import Grid, stretching
from edgems.io.output import permeability
from edgems.io.output.staging import check_target
from edgems.runtime.parallel import on_root
from edgems.runtime.progress import Clock
from edgems.text import percent, table, times
from edgems.upscaling import blocks
from edgems.upscaling.flows import upscale
from edgems.upscaling.measures import measure

_BOUNDARIES = {"no-flow": "no-flow sides", "linear": "linear boundary data"}


def run(arguments: Namespace, comm: MPI.Comm, console: Console) -> None:
    on_root(comm, lambda: _check(arguments))
    clock, linear = Clock(), arguments.boundary == "linear"
    with clock("input"):
        medium = to_mesh.load(comm, arguments.input, request_of(arguments), None, cubes=True)
    grid, remarks = medium.grid, medium.outline.remarks
    if grid is None and (arguments.blocks or arguments.output):
        raise InputError("--blocks and --output are for grids, and this is a mesh: leave them out")
    ends = grid and blocks.cuts(grid, arguments.blocks or (1,))
    if grid and grid.stretched and stretching(grid.lines) not in remarks:
        remarks.append(stretching(grid.lines))
    console.remark(remarks)
    with clock("solve"):
        result, lines = _whole(medium, linear, arguments.rtol, console)
    console.say(table([*medium.summary, ("boundary", _BOUNDARIES[arguments.boundary]), *lines]))
    if grid and ends and (arguments.blocks or arguments.output):
        with clock("blocks"):
            if all(len(some) == 2 for some in ends):  # the one block is the box, which is solved
                tensor = np.array(result["effective_tensor"])
                found = blocks.with_tensors(grid, ends, tensor, result["estimate"])
            else:
                found = blocks.upscale_blocks(comm, grid, ends, linear, arguments.rtol)
        result["blocks"] = [len(some) for some in found.widths]
        result["block_tensors"] = found.tensors.tolist() if arguments.json else None
        result["block_estimate"] = found.estimate
        each = f"{times(result['blocks'])}, each with an estimated error below"
        console.say(table([("blocks", f"{each} {percent(found.estimate)}")]))
        if arguments.output:
            on_root(comm, lambda: _write(arguments, grid, found))
    phases = ", ".join(f"{name} {seconds:.2f}" for name, seconds in clock.seconds.items())
    console.say(table([("seconds", f"{sum(clock.seconds.values()):.2f} ({phases})")]))
    console.result(result | {"seconds": clock.seconds})


def _check(arguments: Namespace) -> None:
    check_rtol(arguments.rtol)
    if arguments.output:
        check_target(arguments.output, permeability.SUFFIXES, arguments.input)
    elif arguments.blocks and not arguments.json:
        raise InputError("the blocks' tensors would be lost: give --output perm.inc, or --json")


def _whole(
    medium: to_mesh.Loaded, linear: bool, rtol: float, console: Console
) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    """The JSON keys and the summary's lines for the whole box."""
    found = upscale(medium.kappa, None, linear, rtol)
    tensor, known = found.tensors[0], measure(medium.kappa, found)
    console.remark(contact_remarks(found.operator.comm, medium.contacts, found.energies))
    sealed = [axis for axis, share in zip("xyz", known.connected, strict=False) if not share]
    console.remark([f"no path joins {axis}min and {axis}max" for axis in sealed])
    bounds = list(zip(known.harmonic, known.arithmetic, strict=True))
    result = {"effective_tensor": tensor.tolist(), "estimate": found.estimate}
    result |= {"wiener_bounds": bounds, "iterations": found.iterations}
    result |= {"fine_dofs": found.operator.space.size}
    cells = [
        [f"{k:.7g}" if linear or i == j else "" for j, k in enumerate(row)]
        for i, row in enumerate(tensor)
    ]
    width = max(len(cell) for row in cells for cell in row)
    rows = [f"[ {'  '.join((cell or '·').rjust(width) for cell in row)} ]" for row in cells]
    lines = [
        *zip(["effective κ", "", ""], rows, strict=False),
        ("estimated error", f"{percent(found.estimate)} of each, against the fine solution"),
        ("Wiener bounds", _by_axis([f"{low:.7g} to {high:.7g}" for low, high in bounds])),
    ]
    if known.porosity < 1 and not medium.kappa.ufl_shape and (not medium.grid or medium.grid.whole):
        result |= {"porosity": known.porosity, "connected_porosity": known.connected}
        result |= {"tortuosity": known.tortuosity}
        twists = [f"{tau:.6g}" if tau else "no path" for tau in known.tortuosity]
        lines += [
            ("porosity", f"{known.porosity:.6g}"),
            ("  connected", _by_axis([f"{share:.6g}" for share in known.connected])),
            ("tortuosity", _by_axis(twists)),
        ]
    return result, lines


def _by_axis(texts: list[str]) -> str:
    if len(set(texts)) == 1:
        return texts[0]
    return ", ".join(f"{axis} {text}" for axis, text in zip("xyz", texts, strict=False))


def _write(arguments: Namespace, grid: Grid, found: blocks.Blocks) -> None:
    """Across a 2-D grid the cells conduct side by side."""
    diagonal = [*np.moveaxis(found.tensors.diagonal(0, -2, -1), -1, 0), found.means][:3]
    about = f"Upscaled by edgems, with {_BOUNDARIES[arguments.boundary]}. Units are the input's."
    thickness = [np.array([grid.across.thickness])] if grid.across.thickness else []
    permeability.write(arguments.output, found.widths + thickness, diagonal, grid.top, about)
