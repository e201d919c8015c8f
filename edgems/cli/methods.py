"""From --basis and its sizes to a basis."""

from argparse import Namespace
from typing import Any

from edgems.exceptions import InputError
from edgems.multiscale.bases import Haar, Hierarchical, MsFEM, Steklov
from edgems.multiscale.bases.basis import Basis
from edgems.solve.choice import default_level

SIZE_FLAG = {"hierarchical": "level", "haar": "level", "steklov": "modes", "msfem": "oversampling"}


def basis_names(arguments: Namespace, named: list[str] | None) -> list[str]:
    """The bases asked for, or else those that the sizes imply. Refuses a size that none takes."""
    given = {flag for flag in SIZE_FLAG.values() if getattr(arguments, flag) is not None}
    implied = [name for name, flag in SIZE_FLAG.items() if flag in given and name != "haar"]
    names = named or implied or ["hierarchical"]
    for flag in sorted(given - {SIZE_FLAG[name] for name in names}):
        raise InputError(f"--{flag} does not apply to the basis {', '.join(names)}: leave it out")
    if arguments.weighted is not None and "steklov" not in names:
        raise InputError("--weighted applies to the basis steklov only: leave it out")
    return names


def default_size(flag: str, dim: int) -> float:
    if flag == "level":
        return default_level(dim)
    return Steklov().modes or 0 if flag == "modes" else MsFEM.oversampling


def make_basis(name: str, size: Any, weighted: bool | None) -> Basis:
    if name == "steklov":
        return Steklov(size, weighted)
    return MsFEM(size) if name == "msfem" else Haar(size) if name == "haar" else Hierarchical(size)


def coarse_counts(counts: tuple[int, ...] | None) -> int | tuple[int, ...] | None:
    """One count stands for every axis."""
    return counts[0] if counts and len(counts) == 1 else counts
