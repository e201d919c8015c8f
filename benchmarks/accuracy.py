"""How close the estimate is, and how the error depends on contrast and on the tolerance."""

import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import fem

import edgems
from benchmarks import equations, spe10
from benchmarks.measure import table, timed
from demos.unit_box import diffusion
from edgems import gallery

CONTRASTS = 1e-6, 1e-3, 1.0, 1e4, 1e6, 1e8


def _ratios(values: np.ndarray, cells: int, levels: range) -> list[float]:
    (a, L, bcs, *_), u_h, ratios = diffusion(values, cells), None, []
    for level in levels:
        problem = edgems.MultiscaleProblem(a, L, bcs, basis=edgems.Hierarchical(level))
        problem.solve()
        u_h = problem.reference() if u_h is None else u_h
        ratios.append((problem.estimate or 0.0) / problem.errors(u_h).energy)
    for rtol in (1e-2, 1e-3, 1e-5):
        problem = edgems.MultiscaleProblem(a, L, bcs, formulation="multilevel")
        problem.solve(rtol=rtol)
        ratios.append((problem.estimate or 0.0) / problem.errors(u_h).energy)
    return ratios


def estimate(folder: Path) -> None:
    """The estimate over the true error."""
    flat = gallery.channels_2d, gallery.lognormal, gallery.periodic
    groups = {
        "2-D gallery, 256²": ([f(256, contrast=c) for f in flat for c in CONTRASTS], 256),
        "3-D gallery, 32³": ([gallery.channels_3d(32, contrast=c) for c in CONTRASTS], 32),
    }
    if found := spe10.permeability():
        kx = found[0]
        groups["SPE10 layers 1, 11, ..., 81 and 85, 256²"] = [*kx[::10], kx[-1]], 256
        groups["SPE10, three blocks of 32³"] = [kx[k : k + 32, :32, :32] for k in (0, 25, 53)], 32
    rows = []
    for name, (fields, cells) in groups.items():
        ratios = np.array([_ratios(f, cells, range(5 - f.ndim)) for f in fields]).T
        ranges = [f"{x.min():.2f} to {x.max():.2f}" for x in (*ratios[:-3], ratios[-3:])]
        row = {f"level {level}": text for level, text in enumerate([*ranges[:-1], ""][:3])}
        rows.append({"fields": name} | row | {"multilevel": ranges[-1]})
    table("Estimate over true energy error", rows)


def contrast(folder: Path) -> None:
    """One-shot errors and iterations as the contrast grows."""
    rows = []
    for value in (1e-6, 1e4, 1e6, 1e8, 1e10):
        a, L, bcs, *_ = diffusion(gallery.channels_2d(contrast=value), 512)
        row: dict[str, Any] = {"contrast": f"{value:.0e}"}
        u_h = None
        for basis in (edgems.Steklov(16), edgems.Hierarchical(1), edgems.Hierarchical(2)):
            problem = edgems.MultiscaleProblem(a, L, bcs, basis=basis)
            problem.solve()
            u_h = problem.reference() if u_h is None else u_h
            row[f"{basis}"] = problem.errors(u_h).energy
        with warnings.catch_warnings(action="ignore", category=edgems.ConvergenceWarning):
            problem.solve(rtol=1e-8)
        sweeps = 1 + (problem.iterations or 0) if problem.converged else "not reached"
        rows.append(row | {"further sweeps to 1e-8": sweeps})
    table("Contrast, on channels at 512²", rows)


def stress(folder: Path) -> None:
    """What a displacement's default tolerance buys in stress, and what it costs."""
    rows = []
    for cells, field in ((512, gallery.channels_2d), (32, gallery.channels_3d)):
        for contrast in (1e4, 1e6):
            E = edgems.sample(values := field(contrast=contrast), equations.box(cells, values.ndim))
            a, L, bcs, _, V, _ = equations.elasticity(E)
            dim, u = V.dofmap.bs, fem.Function(V)
            sigma = E * (ufl.sym(ufl.grad(u)) + 0.75 * ufl.div(u) * ufl.Identity(dim))
            at_centres, found = fem.Expression(sigma, np.full((1, dim), 0.5)), []
            every_cell = np.arange(cells**dim, dtype=np.int32)
            u.x.array[:] = edgems.MultiscaleProblem(a, L, bcs).reference().x.array
            right = at_centres.eval(V.mesh, every_cell)
            for rtol in (None, 1e-3, None):  # the first loads the kernels
                u.x.array[:] = 0.0
                problem = edgems.MultiscaleProblem(a, L, bcs, u=u)
                seconds, _ = timed(lambda p=problem, rtol=rtol: p.solve(rtol=rtol))
                found.append((at_centres.eval(V.mesh, every_cell), seconds))
            _, (rough, quick), (default, slow) = found
            row: dict[str, Any] = {
                "cells": f"{cells}{'²³'[dim - 2]}",
                "contrast": f"{contrast:.0e}",
            }
            for name, values in {"error with `rtol=1e-3`": rough, "by default": default}.items():
                row[name] = np.abs(values - right).max() / np.abs(right).max()
            rows.append(row | {"the default's time, over the other's": slow / quick})
    table("Stresses at the cells' centres, against the fine solution's, over their peak", rows)
