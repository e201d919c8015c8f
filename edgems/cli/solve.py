"""``edgems solve``."""

from argparse import Namespace
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from edgems.checks import check_rtol
from edgems.cli import methods
from edgems.cli.console import Console
from edgems.cli.darcy import effective_permeability
from edgems.cli.model import Model, load
from edgems.cli.probes import Probes
from edgems.exceptions import InputError
from edgems.flux.dirichlet import refuse_clashes
from edgems.io.output import paraview
from edgems.io.output.canvas import Canvas
from edgems.io.output.staging import sparing_inputs
from edgems.multiscale.bases.basis import Basis
from edgems.multiscale.coarse.basis_matrix import central_function
from edgems.problem import MultiscaleProblem, engine_of, two_level_of
from edgems.runtime.parallel import on_root
from edgems.runtime.progress import Clock
from edgems.sampling import GridMesh, index_fields
from edgems.solve.block import MOST_STEPS
from edgems.solve.choice import is_oversampled
from edgems.text import describe, percent, table
from edgems.upscaling.darcy import cell_means, darcy_velocity
from edgems.upscaling.meshed.contacts import contact_remarks

_POOR = 0.1
_TOO_HIGH = (
    "the outflow and the effective κ are upper bounds, and may be far too high beside faults or in "
    "dipping layers: upscale gives lower ones too, and --bound the error"
)
_PROPERTIES = (
    "fine_dofs", "coarse_dofs", "energy", "estimate", "value_estimate", "iterations", "converged",
    "spectral_gap", "formulation",
)  # fmt: skip


def run(arguments: Namespace, comm: MPI.Comm, console: Console) -> None:
    on_root(comm, lambda: _check(arguments))
    canvas, clock = arguments.plot and Canvas(comm, arguments.plot), Clock()
    with clock("input"), sparing_inputs([arguments.output, arguments.plot]):
        model = load(arguments, comm)
        probes = Probes(model.space, arguments.probe)
    console.remark(model.remarks)
    problem = MultiscaleProblem(
        model.a,
        model.L,
        model.bcs,
        coarse=methods.coarse_counts(arguments.coarse),
        basis=_basis(arguments, model.space.dim),
        formulation=arguments.formulation,
    )
    if arguments.bound and not model.sealed:  # before the solve, whose result would be lost
        refuse_clashes(engine_of(problem).operator)
    u = problem.solve(rtol=arguments.rtol, max_iterations=MOST_STEPS)
    if problem.converged and arguments.rtol is None and (problem.estimate or 0.0) > _POOR:
        cure = "give --rtol 1e-6 to iterate, or raise --level or --modes"
        console.remark([f"this one-shot answer is poor, by its own estimate: {cure}"])
    clock.seconds |= problem.seconds
    result: dict[str, Any] = {key: getattr(problem, key) for key in _PROPERTIES}
    result |= {"coarse": problem.coarse and list(problem.coarse.shape), "probes": probes.values(u)}
    with clock("outflows"):
        outflows = [flow.real for flow in problem.outflows()[: len(model.conditions)]]
        if comm.allreduce(model.contacts.any(), op=MPI.LOR):
            energies = engine_of(problem).operator.elements.energies(u.x.array[:, None])
            console.remark(contact_remarks(comm, model.contacts, energies))
    result["outflows"] = dict(zip(model.conditions, outflows, strict=True))
    permeability = None if arguments.source else effective_permeability(model, outflows)
    result["effective_permeability"] = permeability
    if permeability and isinstance(model.space.V.mesh, GridMesh):
        console.remark([_TOO_HIGH])
    u_h = None
    if arguments.reference:
        with clock("reference"):
            u_h = problem.reference()
            result["error_energy"], result["error_l2"] = problem.errors(u_h)
    if arguments.bound:
        with clock("bound"):
            # Where nothing flows, the solution is exact.
            result["error_bound"] = 0.0 if model.sealed else problem.error_bound()
    console.say(table(model.summary), problem, table(_lines(result, arguments.probe)))
    with clock("output"):
        velocity = darcy_velocity(model.kappa, u) if arguments.output or canvas else None
        balanced = []
        if velocity is not None and arguments.bound and not model.sealed:
            flux = cell_means(problem.flux(), model.space.V.mesh, "flux")
            balanced = [flux, problem.bound_shares()]
        if arguments.output:
            more = [*balanced, *index_fields(model.kappa)]
            paraview.write(arguments.output, [u, model.kappa, velocity, *more])
        if canvas:
            _plot(canvas, model, problem, u, velocity, u_h, balanced)
    console.result(result | {"seconds": clock.seconds})


def _check(arguments: Namespace) -> None:
    """What can be refused before the file is read."""
    _basis(arguments, 2)
    check_rtol(arguments.rtol)
    if arguments.output:
        paraview.check_name(arguments.output)


def _basis(arguments: Namespace, dim: int) -> Basis | None:
    flags = "basis", "weighted", *methods.SIZE_FLAG.values()
    if all(getattr(arguments, flag) is None for flag in flags):
        return None
    name, *others = methods.basis_names(arguments, arguments.basis and [arguments.basis])
    if others:
        raise InputError("--level, --modes and --oversampling are for different bases: give one")
    flag = methods.SIZE_FLAG[name]
    size = getattr(arguments, flag)
    if size is None:
        size = methods.default_size(flag, dim)
    return methods.make_basis(name, size, arguments.weighted)


def _lines(result: dict[str, Any], points: list[tuple[float, ...]]) -> list[tuple[str, str]]:
    lines = []
    if "error_bound" in result:
        bound = percent(result["error_bound"])
        lines.append(
            ("error bound", f"{bound} of this solution's energy norm, against the exact one")
        )
    lines += [("outflow", ", ".join(f"{k} {v:.7g}" for k, v in result["outflows"].items()))]
    if result["effective_permeability"] is not None:
        lines.append(("effective κ", f"{result['effective_permeability']:.7g}"))
    for point, value in zip(points, result["probes"], strict=True):
        lines.append((f"u{describe(point)}", f"{value:.8g}"))
    if "error_energy" in result:
        energy, l2 = (percent(result[key]) for key in ("error_energy", "error_l2"))
        lines.append(("true error", f"{energy} in energy, {l2} in weighted L²"))
    return lines


def _plot(
    canvas: Canvas,
    model: Model,
    problem: MultiscaleProblem,
    u: fem.Function,
    velocity: fem.Function,
    u_h: fem.Function | None,
    balanced: list[fem.Function],
) -> None:
    kappa = model.kappa.sub(0).collapse() if model.kappa.ufl_shape else model.kappa
    boxes = problem.coarse is not None
    title = ("kx" if model.kappa.ufl_shape else "κ") + " and the coarse grid" * boxes
    flow = "balanced flux" if balanced else "Darcy velocity"
    panels = {title: kappa, "solution u": u, flow: balanced[0] if balanced else velocity}
    if balanced:
        panels["share of the error bound"] = balanced[1]
    if u_h is not None:
        error = panels["error against the fine solution"] = u.copy()
        error.x.array[:] -= u_h.x.array
    panels["share of the estimated error"] = problem.error_shares()
    if boxes and problem.coarse_dofs and not is_oversampled(problem.basis):
        method = two_level_of(problem)
        bump = method.operator.function(central_function(method))
        panels["a basis function of the middle vertex"] = bump
    canvas.draw(panels, [title, flow, "share of the error bound"], problem.coarse)
