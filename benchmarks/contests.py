"""Which problems edgems solves beside which peers, suite by suite."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx import default_scalar_type

from benchmarks import cases
from benchmarks.peers import ALL, MULTIGRID

COMPLEX = np.dtype(default_scalar_type).kind == "c"


class Contest(NamedTuple):
    case: list[str]
    peers: tuple[str, ...]
    other: str | None = None  # a formulation that is timed beside the default

    @property
    def name(self) -> str:
        return cases.label(self.case)


def planes(folder: Path) -> list[Contest]:
    some = cases.layer85(folder, 512), cases.layer85(folder, 1024), cases.fractured_rock(folder)
    return [Contest(case, ALL, other="multilevel") for case in some]


def volumes(folder: Path) -> list[Contest]:
    some = cases.channels_3d(), cases.pores(), cases.composite(folder)
    return [Contest(case, ALL, other="skeleton") for case in some]


def reservoir(folder: Path) -> list[Contest]:
    case = cases.whole_spe10(folder)
    return [Contest(case, MULTIGRID, other="skeleton")] if case else []


def equations(folder: Path) -> list[Contest]:
    name, peers = ("helmholtz", ("MUMPS",)) if COMPLEX else ("convection", ALL)
    sizes = (1024, 2), (48, 3)
    return [Contest(cases.equation(name, *size), peers) for size in sizes]


def elements(folder: Path) -> list[Contest]:
    some = ("elasticity", 512, 2), ("elasticity", 40, 3), ("quadratic", 512, 2)
    mild = cases.equation("mild_elasticity", 40, 3), cases.elastic_composite(folder)
    return [
        *(Contest(cases.equation(*case), ALL) for case in some),
        *(Contest(case, ALL, other="skeleton") for case in mild),
    ]


def reuse(folder: Path) -> list[Contest]:
    # In 3-D one factorisation by MUMPS takes longer than all the changes do by multigrid.
    return [Contest(cases.layer85(folder, 1024), ALL), Contest(cases.channels_3d(), MULTIGRID)]


BY_SUITE: dict[str, Callable[[Path], list[Contest]]] = {
    suite.__name__: suite for suite in (planes, volumes, reservoir, equations, elements)
}
