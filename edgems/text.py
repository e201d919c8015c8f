"""Points, shapes, errors and tables, as messages and summaries write them."""

from collections.abc import Iterable
from contextvars import ContextVar
from typing import SupportsInt

SIDES = "xmin", "xmax", "ymin", "ymax", "zmin", "zmax"
BOUNDARIES = {
    "no-flow": "no-flow sides",
    "linear": "linear boundary data",
    "periodic": "periodic sides",
    "mirror": "mirrored sides",
}
SCHEMES = "both", "nodal", "two-point"
_NAMES = len("estimated error")  # one width, so that tables printed in turn line up
_PLACEHOLDERS = "LABEL GROUP VALUE NU E K NX NY NZ X0 X1 Y0 Y1 Z0 Z1".split()  # noqa: SIM905

in_command: ContextVar[bool] = ContextVar("in_command", default=False)


def option(name: str, value: object = None) -> str:
    """An option as its user writes it: a flag in the command, and else a keyword argument.

    A placeholder such as LABEL stands for a value of the user's own.

    >>> option("scheme", "nodal"), option("shape", ("NX", "NY")), option("kappa", {"LABEL": 1})
    ('scheme="nodal"', 'shape=(NX, NY)', 'kappa={LABEL: 1}')
    """
    if not in_command.get():
        return f"{name}={'' if value is None else _in_python(value)}"
    if isinstance(value, dict):
        return " ".join(f"--{name} {key}={_in_flag(item)}" for key, item in value.items())
    return f"--{name}" if value is None else f"--{name} {_in_flag(value)}"


def _in_flag(value: object) -> str:
    if isinstance(value, list):  # of ranges
        return ",".join(f"{start}:{stop}" for start, stop in value)
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _in_python(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_in_python(k)}: {_in_python(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return ("[{}]" if isinstance(value, list) else "({})").format(
            ", ".join(map(_in_python, value))
        )
    text = str(value)
    plain = text in _PLACEHOLDERS or (text.lstrip("-")[:1].isdigit() and ".." not in text)
    return text if plain else f'"{text}"'


def describe(point: Iterable[float]) -> str:
    """A point: (0.5, 1)."""
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def times(shape: Iterable[object]) -> str:
    """A shape: 60 × 220."""
    return " × ".join(map(str, shape))


def counted(count: SupportsInt, noun: str) -> str:
    """1 cell, 1,200 cells."""
    return f"{int(count):,} {noun}{'' if int(count) == 1 else 's'}"


def percent(fraction: float) -> str:
    """A relative error: in per cent, unless it is tiny."""
    return f"{100 * fraction:.4g} %" if fraction >= 1e-6 else f"{fraction:.1e}"


def apart(ratio: float) -> str:
    """How far two bounds are apart: in per cent, or as a factor where a per cent would mislead."""
    if ratio < 1.5:
        return f"{float(f'{round(100 * (ratio - 1), 7):.2g}'):g} %"
    return f"a factor of {float(f'{ratio:.2g}'):,g}" if ratio < float("inf") else "any factor"


def table(lines: Iterable[tuple[str, str]]) -> str:
    """Names and their values, in two columns."""
    return "\n".join(f"{name:<{_NAMES}}  {value}" for name, value in lines)
