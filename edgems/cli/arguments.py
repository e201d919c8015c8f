"""The command's flags."""

# fmt: off
import argparse
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

from edgems import __version__
from edgems.exceptions import InputError
from edgems.io.request import EVERY, checked_axes, checked_crop, spelt
from edgems.text import BOUNDARIES, SCHEMES, SIDES

BASES = "hierarchical", "haar", "steklov", "msfem"
TWO_LEVEL = "skeleton", "paper"
FORMULATIONS = *TWO_LEVEL, "multilevel"


class _Parser(argparse.ArgumentParser):
    def _print_message(self, message: str, file: IO[str] | None = None) -> None:  # type: ignore[override]
        # MPI is not loaded yet, but its launchers say which rank this is.
        if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", "0")) == "0":
            super()._print_message(message, file)


def _number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def _whole(text: str) -> int:
    if not re.fullmatch(r"\s*[+-]?[0-9]{1,18}\s*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def _tuple_of(
    item: Callable[[str], Any], least: int, *, positive: bool = True, marks: str = "[,x]"
) -> Callable[[str], tuple[Any, ...]]:
    def convert(text: str) -> tuple[Any, ...]:
        values = tuple(item(part) for part in re.split(marks, text))
        if not least <= len(values) <= 3 or (positive and min(values) <= 0):
            kind = "positive numbers" if positive else "numbers"
            raise argparse.ArgumentTypeError(f"{text!r} is not {least} to 3 {kind}, as in 60,220")
        return values

    return convert


def _crop(text: str) -> tuple[tuple[int | None, ...], ...]:
    ranges = [part.split(":") for part in text.split(",")]
    try:
        return checked_crop([[_whole(end) if end.strip() else None for end in r] for r in ranges])
    except InputError as error:
        raise argparse.ArgumentTypeError(f"{error}: write it as 0:64,0:64,32:96") from None


def _axes(text: str) -> str:
    try:
        return checked_axes(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, _number(value)


def _kappa(text: str) -> tuple[str, float | tuple[float, ...]]:
    name, mark, numbers = text.rpartition("=")
    values = tuple(_assignment(name + mark + part)[1] for part in numbers.split(","))
    if re.fullmatch(r"\d+,\d+([eE][-+]?\d+)?|\d{1,3}(,\d{3})+(\.\d*)?", numbers) and (
        len(values) == 2 or ",0" in numbers
    ):
        tensor = ",".join(map(str, values))
        raise argparse.ArgumentTypeError(
            f"the comma in {text!r} may be part of one number, or part a tensor's components: "
            f"write the number with a decimal point and no comma, or the tensor as {name}={tensor}"
        )
    if min(values) < 0:
        raise argparse.ArgumentTypeError(f"κ is negative in {text!r}: it must be positive")
    if len(values) > 3:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE, or NAME=KX,KY[,KZ]")
    return name, values if len(values) > 1 else values[0]


def _young(text: str) -> tuple[str, float]:
    name, value = _assignment(text)
    if value < 0:
        raise argparse.ArgumentTypeError(f"E is negative in {text!r}: it must be positive")
    return name, value


def _poisson(text: str) -> tuple[str, float]:
    return _assignment(text) if "=" in text else (EVERY, _number(text))


def _one_of(names: Sequence[str]) -> Callable[[str], str]:
    def convert(text: str) -> str:
        if text.lower() not in names:
            raise argparse.ArgumentTypeError(f"unknown name {text!r}: use {', '.join(names)}")
        return text.lower()

    return convert


class _Assign(argparse.Action):
    """Collects NAME=VALUE. Two values for one name are a slip, as xmin for xmax is."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        def key(name: str) -> str:
            return name.lower() if name.lower() in (*SIDES, "boundary") else name

        given, (name, value) = getattr(namespace, self.dest), values
        earlier = [number for other, number in given if key(other) == key(name)]
        if earlier and earlier != [value]:
            both = " and ".join(map(spelt, (earlier[0], value)))
            message = f"{name!r} is given both {both}: keep one"
            raise argparse.ArgumentError(self, message)
        setattr(namespace, self.dest, given if earlier else [*given, values])


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        metavar="INPUT",
        help="an array, an image, a folder of slices, a reservoir deck, a mesh, or a gallery name: "
        "channels_2d, channels_3d, lognormal, periodic, pores_3d",
    )
    add = parser.add_argument_group("the medium").add_argument
    add("--cells", type=_tuple_of(_whole, 1), metavar="N[,N[,N]]",
        help="fine grid; each cell takes the value at its midpoint (default: the file's grid)")
    add("--size", type=_tuple_of(_number, 2), metavar="LX,LY[,LZ]",
        help="the box (default: the file's spacing, else cubic cells and a longest side of 1)")
    add("--shape", type=_tuple_of(_whole, 2), metavar="NX,NY[,NZ]", help="the grid of a flat file")
    add("--dtype", metavar="TYPE", help="the type of raw voxels: uint8, float32, '>u2', ...")
    add("--axes", type=_axes, metavar="zyx|xyz|...",
        help="the axis of each index of an array (default: zyx)")
    add("--crop", type=_crop, metavar="X0:X1,Y0:Y1[,Z0:Z1]",
        help="a part of an array, in cells from 0, the end left out")
    add("--layer", type=_whole, metavar="K", help="one layer of a 3-D file, counted from 1")
    add("--variable", metavar="NAME",
        help="the array or column, in a file that names them; KX,KY,KZ for a diagonal tensor")
    add("--kappa", type=_kappa, action=_Assign, default=[], metavar="GROUP=VALUE",
        help="κ, or KX,KY[,KZ], of a mesh's group, an image's label, a range FROM..TO or nan; "
        "repeatable")
    add("--facets", metavar="FILE", help="a mesh's facet groups, if they have a file of their own")


def _add_problem(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the problem").add_argument
    add("--source", type=_number, default=1.0, metavar="F", help="the source f (default: 1)")
    add("--dirichlet", type=_assignment, action=_Assign, default=[], metavar="WHERE=VALUE",
        help="u on xmin, xmax, ymin, ... or a group; repeatable; other sides are then no-flow "
        "(default: 0 on the whole boundary)")


def _add_solve(parser: argparse.ArgumentParser) -> None:
    _add_problem(parser)
    add = parser.add_argument_group("the method").add_argument
    add("--coarse", type=_tuple_of(_whole, 1), metavar="N[,N[,N]]",
        help="coarse cells along each axis (default: chosen for the mesh)")
    add("--formulation", type=_one_of(FORMULATIONS), metavar="|".join(FORMULATIONS),
        help="default: multilevel in 3-D with no --coarse or basis named, else skeleton")
    add("--basis", type=_one_of(BASES), metavar="|".join(BASES), help="default: hierarchical")
    add("--level", type=_whole, help="of the wavelets (with --basis: 2 in 2-D, 1 in 3-D)")
    add("--modes", type=_whole, help="Steklov functions a neighbourhood (default: 10)")
    add("--weighted", action=argparse.BooleanOptionalAction,
        help="weight the Steklov problem by κ (default: in the skeleton formulation only)")
    add("--oversampling", type=_number, help="MsFEM's reach past a coarse cell, in units of H")
    add("--rtol", type=_number,
        help="relative error in energy and in values (default: 1e-6; a named basis: one shot)")
    add = parser.add_argument_group("the results").add_argument
    add("--reference", action="store_true", help="also solve the fine problem: true errors")
    add("--bound", action="store_true",
        help="bound the error against the exact solution; --output and --plot get the flux that "
        "conserves mass")
    add("--probe", type=_tuple_of(_number, 2, positive=False), action="append", default=[],
        metavar="X,Y[,Z]", help="u at a point; repeatable")
    add("--output", type=Path, metavar="FILE",
        help="u, κ and the Darcy velocity for ParaView: .xdmf, .pvd, .vtu, .vtk")
    add("--plot", type=Path, metavar="FILE", help="a picture: .png or .jpg")
    add("--json", action="store_true", help="one JSON object on stdout, all else on stderr")


class _Sweep(argparse.Action):
    """Collects values given as ``1 2`` or ``1,2``."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        flat = [value for some in values for value in some]
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or []), *flat])


def _add_study(parser: argparse.ArgumentParser) -> None:
    _add_problem(parser)
    group = parser.add_argument_group("the sweep (lists such as 8,16,32 or 8 16 32)")

    def sweep(flag: str, item: Callable[[str], Any], text: str) -> None:
        group.add_argument(flag, nargs="+", action=_Sweep, help=text,
                           type=lambda words: [item(word) for word in words.split(",")])

    sweep("--coarse", _tuple_of(_whole, 1, marks="x"), "coarse cells an axis; 6x22 sets each axis")
    sweep("--formulation", _one_of(TWO_LEVEL), "skeleton (default), paper")
    sweep("--basis", _one_of(BASES), "hierarchical (default), haar, steklov, msfem")
    sweep("--level", _whole, "for the wavelets (default: 0,1,2 in 2-D and 0,1 in 3-D)")
    sweep("--modes", _whole, "for steklov (default: 2,4,6,8,10)")
    sweep("--oversampling", _number, "for msfem (default: 0)")
    group.add_argument("--weighted", action=argparse.BooleanOptionalAction, help="as in solve")
    add = parser.add_argument_group("the results").add_argument
    add("--output", type=Path, action="append", default=[], metavar="FILE",
        help="the table as .csv, .md or .tex, saved after every row; repeatable")
    add("--plot", type=Path, metavar="FILE", help="a convergence plot: .png, .pdf or .svg")
    add("--json", action="store_true", help="one JSON object on stdout, all else on stderr")


def _add_upscale(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the stiffness, in place of --kappa").add_argument
    add("--young", type=_young, action=_Assign, default=[], metavar="GROUP=E",
        help="Young's modulus of a group, label or range; 0 for a pore; repeatable")
    add("--poisson", type=_poisson, action=_Assign, default=[], metavar="[GROUP=]NU",
        help="Poisson's ratio, of one or of all the rest; repeatable")
    add = parser.add_argument_group("the method").add_argument
    add("--boundary", type=_one_of(list(BOUNDARIES)), metavar="|".join(BOUNDARIES),
        help="no-flow sides give the diagonal, and linear or periodic ones the whole tensor "
        "(default: no-flow; for a stiffness, periodic if opposite sides match, and else mirror)")
    add("--scheme", type=_one_of(SCHEMES), default="both", metavar="|".join(SCHEMES),
        help="plain finite elements, finite volumes or (default) both: bounds and their mean")
    add("--outside", metavar="LABEL|circle|none",
        help="what in the box is no part of the sample, such as the air around a core")
    add("--directions", metavar="x[y][z]", help="solve along these axes only")
    add("--gap", type=_number, metavar="G",
        help="refine until upper / lower ≤ 1 + G, within a budget (default: 0.1, for blocks and "
        "small media)")
    add("--refine", type=_whole, metavar="N",
        help="cut each cell into N even parts along each axis, in place of the default gap")
    add("--rtol", type=_number, default=1e-3,
        help="each flow's relative energy error; the tensor's is its square (default: 1e-3)")
    add("--blocks", type=_tuple_of(_whole, 1), metavar="NX,NY[,NZ]",
        help="also cut the grid into this many blocks, and upscale each")
    add = parser.add_argument_group("the results").add_argument
    add("--output", type=Path, metavar="FILE",
        help="the blocks: an Eclipse include (.inc, .grdecl), .npz, or a row for each in .csv")
    add("--fields", type=Path, metavar="FILE",
        help="κ, potentials and fluxes, or stresses, for ParaView: .vti or .vtr; of a mesh, .xdmf")
    add("--plot", type=Path, metavar="FILE", help="the medium, fields and blocks: .png or .jpg")
    add("--json", action="store_true", help="one JSON object on stdout, all else on stderr")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="edgems", description="Solve −∇·(κ∇u) = f for rough κ by edge multiscale methods."
    )
    parser.add_argument("--version", action="version", version=f"edgems {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, text, add_flags in (
        ("solve", "solve one problem", _add_solve),
        ("upscale", "find the effective tensor or stiffness of a medium", _add_upscale),
        ("study", "sweep coarse grids and bases against the fine solution", _add_study),
    ):
        command = commands.add_parser(
            name, help=text, description=text, usage="%(prog)s INPUT [options]", allow_abbrev=False
        )
        _add_input(command)
        add_flags(command)
        command.add_argument(
            "--threads", type=_whole, metavar="N", help="the cores to use (default: all, up to 16)"
        )
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Read the flags. A value such as -1=5 or -0.2,0.1 is not taken for a flag."""
    words: list[str] = []
    for word in argv:
        if words and re.match(r"-[\d.]", word) and re.fullmatch(r"--[a-z]+", words[-1]):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return build_parser().parse_args(words)
