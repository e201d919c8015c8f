"""``edgems solve``."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from edgems import summary
from edgems.bases.protocol import Basis
from edgems.cli import methods
from edgems.cli.model import SIDES, Model, load
from edgems.cli.probes import Probes
from edgems.engine import default_level
from edgems.exceptions import InputError
from edgems.fine.positivity import describe
from edgems.io import paraview
from edgems.io.canvas import Canvas
from edgems.problem import MultiscaleProblem, check_rtol
from edgems.runtime.parallel import on_root
from edgems.runtime.progress import Clock


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    on_root(comm, lambda: _check(arguments))
    canvas, clock = arguments.plot and Canvas(comm, arguments.plot), Clock()
    with clock("input"):
        model = load(arguments, comm)
        probes = Probes(model.space, arguments.probe)
    problem = MultiscaleProblem(
        model.a,
        model.L,
        model.bcs,
        coarse=methods.coarse_counts(arguments.coarse),
        basis=_basis(arguments, model.space.dim),
        formulation=arguments.formulation,
    )
    u = problem.solve(rtol=arguments.rtol)
    clock.seconds |= problem.seconds
    keys = (
        "fine_dofs",
        "coarse_dofs",
        "energy",
        "estimate",
        "iterations",
        "converged",
        "spectral_gap",
    )
    result: dict[str, Any] = {key: getattr(problem, key) for key in keys}
    result |= {"coarse": list(problem.coarse.shape), "probes": probes.values(u)}
    with clock("outflows"):
        result["outflows"] = dict(zip(model.conditions, problem.outflows(), strict=True))
    result["effective_permeability"] = _permeability(model, arguments.source, result["outflows"])
    u_h = None
    if arguments.reference:
        with clock("reference"):
            u_h = problem.reference()
            result["error_energy"], result["error_l2"] = problem.errors(u_h)
    if comm.rank == 0:
        lines = [*model.summary, *summary.rows(problem), *_lines(result, arguments.probe)]
        print(summary.table(lines), file=sys.stderr if arguments.json else sys.stdout, flush=True)
    with clock("output"):
        if arguments.output:
            paraview.write(arguments.output, u, model.kappa)
        if canvas:
            _plot(canvas, model, problem, u, u_h)
    if arguments.json and comm.rank == 0:
        print(json.dumps(result | {"seconds": clock.seconds}, allow_nan=False), flush=True)


def _check(arguments: Namespace) -> None:
    """What can be refused before the file is read."""
    _basis(arguments, 2)
    check_rtol(arguments.rtol)
    if arguments.output:
        paraview.check_name(arguments.output)
        if arguments.output.resolve() == Path(arguments.input).resolve():
            raise InputError(f"--output would overwrite the input {arguments.input}: rename it")


def _basis(arguments: Namespace, dim: int) -> Basis:
    name, *others = methods.basis_names(arguments, arguments.basis and [arguments.basis])
    if others:
        raise InputError("--level, --modes and --oversampling are for different bases: give one")
    flag = methods.SIZE_FLAG[name]
    size = getattr(arguments, flag)
    default = {"level": default_level(dim), "modes": 10, "oversampling": 0.0}[flag]
    return methods.make_basis(name, default if size is None else size, arguments.weighted)


def _permeability(model: Model, source: float, outflows: dict[str, float]) -> float | None:
    """Darcy's law, Q = k A Δp / L, if the conditions are a pressure drop across the box."""
    if source != 0 or len(outflows) != 2:
        return None
    space, extent = model.space, model.space.upper - model.space.lower
    (first, (p, _)), (_, (q, _)) = model.conditions.items()
    sides = set()
    for bc in model.bcs:
        x = space.x[bc.dof_indices()[0]]
        for side in range(2 * space.dim):
            axis, end = side // 2, (space.lower, space.upper)[side % 2]
            on_side = (np.abs(x[:, axis] - end[axis]) <= 1e-9 * extent[axis]).all()
            if space.comm.allreduce(on_side, op=MPI.LAND):
                sides.add(SIDES[side])
    for axis in range(space.dim):
        if p != q and sides == set(SIDES[2 * axis : 2 * axis + 2]):
            return float(outflows[first] / (q - p) * extent[axis] ** 2 / extent.prod())
    return None


def _lines(result: dict[str, Any], points: list[tuple[float, ...]]) -> list[tuple[str, str]]:
    lines = [("outflow", ", ".join(f"{k} {v:.7g}" for k, v in result["outflows"].items()))]
    if result["effective_permeability"] is not None:
        lines.append(("effective κ", f"{result['effective_permeability']:.7g}"))
    for point, value in zip(points, result["probes"], strict=True):
        lines.append((f"u{describe(np.array(point))}", f"{value:.8g}"))
    if "error_energy" in result:
        energy, l2 = (summary.percent(result[key]) for key in ("error_energy", "error_l2"))
        lines.append(("true error", f"{energy} in energy, {l2} in weighted L²"))
    return lines


def _plot(
    canvas: Canvas,
    model: Model,
    problem: MultiscaleProblem,
    u: fem.Function,
    u_h: fem.Function | None,
) -> None:
    kappa = model.kappa.sub(0).collapse() if model.kappa.ufl_shape else model.kappa
    title = f"{'kx' if model.kappa.ufl_shape else 'κ'} and the coarse grid"
    panels = {title: kappa, "solution u": u}
    if u_h is not None:
        error = panels["error against the fine solution"] = u.copy()
        error.x.array[:] -= u_h.x.array
    panels["share of the estimated error"] = problem.error_shares()
    if problem.coarse_dofs and not getattr(problem.basis, "oversampling", 0):
        index = problem.coarse_dofs // 2
        panels[f"basis function {index}"] = problem.basis_function(index)
    canvas.draw(panels, [title], problem.coarse)
