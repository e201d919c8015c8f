"""`upscale` on a mesh. Collective."""

from collections.abc import Callable

from mpi4py import MPI

from dolfinx import fem

from edgems.exceptions import InputError
from edgems.io.output import paraview
from edgems.io.output.canvas import Canvas
from edgems.io.to_mesh import Loaded
from edgems.runtime.parallel import on_root
from edgems.runtime.progress import Clock
from edgems.upscaling.cell_problem import Found
from edgems.upscaling.darcy import darcy_velocity
from edgems.upscaling.meshed.contacts import contact_remarks
from edgems.upscaling.meshed.flows import Flows, conduct
from edgems.upscaling.meshed.measures import measure
from edgems.upscaling.options import Job
from edgems.upscaling.report import Report, pathless, report


def of_mesh(
    comm: MPI.Comm, name: str, load: Callable[[], Loaded], job: Job,
    remark: Callable[[list[str]], None], clock: Clock,
) -> Report:  # fmt: skip
    if job.blocks or job.output:
        raise InputError("--blocks and --output are for grids, and this is a mesh: leave them out")
    for flag, given in (
        ("--scheme two-point", job.scheme == "two-point"),
        ("--refine", job.refine > 1),
        ("--threads", (job.threads or 1) > 1),
    ):
        if given:
            raise InputError(f"{flag} is for grids, and this is a mesh: leave it out")
    if fields := job.fields:
        on_root(comm, lambda: paraview.check_name(fields, name))
    canvas = job.plot and Canvas(comm, job.plot)
    with clock("input"):
        medium = load()
    remark(medium.outline.remarks)
    problem = job.cell_problem(medium.kappa.function_space.mesh.topology.dim)
    with clock("solve"):
        flows = conduct(medium.kappa, problem)
        problem.warn_if_short(flows.conduction.estimate)
        measures = measure(medium.kappa, flows)
    remark(contact_remarks(comm, medium.contacts, flows.energies) + pathless(measures))
    if fields or canvas:
        with clock("output"):
            _show(medium.kappa, flows, job, canvas or None)
    found, scalar = Found(flows.conduction), not medium.kappa.ufl_shape
    return report(medium.summary, problem, found, measures, scalar)


def _show(kappa: fem.Function, flows: Flows, job: Job, canvas: Canvas | None) -> None:
    operator, potentials, fluxes = flows.operator, {}, {}
    for axis, values in flows.potentials.items():
        potentials["xyz"[axis]] = u = operator.function(values[: operator.halo.owned])
        fluxes["xyz"[axis]] = darcy_velocity(kappa, u)
    if canvas:
        panels = {"κ": kappa} | {f"flow along {axis}": q for axis, q in fluxes.items()}
        canvas.draw(panels, list(panels), None)
    if job.fields:
        for along, u in potentials.items():
            u.name, fluxes[along].name = f"potential_{along}", f"flux_{along}"
        paraview.write(job.fields, [kappa, *potentials.values(), *fluxes.values()])
