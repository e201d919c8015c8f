"""All of Newton's method, from the residual's form to the solution.

Every solver stops at the first step whose true error is small enough. A peer keeps its matrix and
its analysis, and multigrid gets the best of some tolerances for each step.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import edgems
from benchmarks import equations, peers, settings, spe10, tuned, tuning
from benchmarks.measure import best_of, isolated, table, timed
from benchmarks.peers import Options
from edgems import gallery

_TARGET = 1e-8  # the largest error in a value, over the largest value
_MOST_STEPS = 30
NAMES = "Richards's equation", "the p-Laplacian"


class Nonlinear(NamedTuple):
    """F(u) = 0, whose Newton step solves a = L."""

    u: fem.Function
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    kind: str  # as in `equations.Posed`


def pose(name: str, cells: int) -> Nonlinear:
    """In SPE10's layer 85, with u = 0 on the walls and at the start.

    Richards's equation is steady, with gravity and Gardner's permeability κ eᵘ. The p-Laplacian
    has p = 3, and is regularised by 1. Each has a source in proportion to κ.
    """
    V, _, v = equations.space(equations.box(cells, 2))
    layer, u = spe10.layer(), fem.Function(V)
    kappa = edgems.sample(gallery.lognormal() if layer is None else layer, V.mesh)
    if name == NAMES[0]:
        flux, kind = ufl.exp(u) * (grad(u) + ufl.as_vector([0.0, 1.0])), "nonsymmetric"
    else:
        flux, kind = ufl.sqrt(1 + inner(grad(u), grad(u))) * grad(u), "positive"
    F = kappa * (inner(flux, grad(v)) - 10 * v) * dx(degree=2)
    return Nonlinear(u, ufl.derivative(F, u), -F, [equations.walls(V, 2)], kind)


def _iterate(posed: Nonlinear, options: Options | None, done: Callable[[], bool]) -> int | None:
    """The steps that edgems, or the peer with these options, took; None if it failed."""
    posed.u.x.array[:] = 0.0
    if options is None:
        problem = edgems.MultiscaleProblem(posed.a, posed.L, posed.bcs)
    else:
        problem = peers.linear_problem(posed, options)
    for step in range(1, _MOST_STEPS + 1):
        posed.u.x.array[:] += problem.solve().x.array
        if done():
            return step
    return None


def _error(posed: Nonlinear, exact: np.ndarray) -> float:
    return np.abs(posed.u.x.array - exact).max() / np.abs(exact).max()


def solve_exactly(name: str, cells: int, exact: str) -> None:
    """By MUMPS, until a step changes nothing that matters."""
    posed = pose(name, cells)
    before = posed.u.x.array + 1.0

    def settled() -> bool:
        change, before[:] = _error(posed, before), posed.u.x.array
        return change < _TARGET / 10

    direct = tuning.picked(settings.choices("MUMPS", posed.kind, 2, False))
    assert _iterate(posed, direct, settled)
    np.save(exact, posed.u.x.array)


def run(name: str, cells: int, exact: str, options: Options | None) -> dict[str, Any]:
    posed, truth = pose(name, cells), np.load(exact)
    work = partial(_iterate, posed, options, lambda: _error(posed, truth) <= _TARGET)
    seconds, steps = best_of(3 if cells > 200 else 8, work)
    return {"seconds": seconds if steps else np.inf, "steps": steps}


def search(name: str, cells: int, exact: str, peer: str) -> Options | None:
    """As `tuning.search`."""
    posed, truth = pose(name, cells), np.load(exact)

    def trial(options: Options, _: float) -> tuning.Score:
        work = partial(_iterate, posed, options, lambda: _error(posed, truth) <= _TARGET)
        seconds, steps = timed(work)
        return tuning.Score(seconds if steps else np.inf, _error(posed, truth))

    peers.compile_forms(posed)
    choices = settings.choices(peer, posed.kind, 2, False)
    if peer != "MUMPS":
        choices.insert(0, [{"ksp_rtol": rtol} for rtol in (1e-3, 1e-2, 1e-1, 1e-4)])
        choices.insert(1, [{}, {"ksp_reuse_preconditioner": True}])
    return tuning.descend(choices, partial(tuning.forked, trial))


def _problems(folder: Path) -> list[tuple[str, dict[str, Any]]]:
    found = []
    for name, cells in product(NAMES, (128, 512)):
        given = {"name": name, "cells": cells, "exact": str(folder / f"{len(found)}.npy")}
        isolated(solve_exactly, **given)
        found.append((f"{name}, {cells}²", given))
    return found


def tune(folder: Path) -> None:
    for (title, given), peer in product(_problems(folder), peers.ALL):
        tuned.keep(title, peer, isolated(search, peer=peer, **given))


def newton(folder: Path) -> None:
    """Richards's equation and the p-Laplacian, at 128² and 512²."""
    rows = []
    for title, given in _problems(folder):
        mine, theirs = isolated(run, options=None, **given), {}
        for peer in peers.ALL:
            if options := tuned.kept(title, peer, partial(isolated, search, peer=peer, **given)):
                theirs[f"{peer}, s"] = isolated(run, options=options, **given)["seconds"]
        seconds = min(mine["seconds"], isolated(run, options=None, **given)["seconds"])
        row = {"problem": title, "steps": mine["steps"], "edgems, s": seconds} | theirs
        rows.append(row | {"speed-up": min(theirs.values()) / seconds})
    table("Newton's method", rows)
