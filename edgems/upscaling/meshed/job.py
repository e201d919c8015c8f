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
from edgems.sampling import index_fields
from edgems.text import option
from edgems.upscaling import elasticity
from edgems.upscaling.budget import Narrowed
from edgems.upscaling.cell_problem import Found
from edgems.upscaling.darcy import cell_means, darcy_velocity
from edgems.upscaling.meshed.bounds import lower_bounds
from edgems.upscaling.meshed.contacts import contact_remarks
from edgems.upscaling.meshed.measures import by_cell, measure
from edgems.upscaling.meshed.repeating import unlike_axes
from edgems.upscaling.meshed.response import Response, gradient, respond
from edgems.upscaling.options import Job
from edgems.upscaling.report import Report, pathless, report

type Panels = dict[str, fem.Function]  # by title
type Shown = tuple[Panels, list[fem.Function]]  # with the fields for a file


def refuse_flags_of_grids(job: Job) -> None:
    if job.blocks or job.output:
        raise InputError(
            f"{option('blocks')} and {option('output')} are for grids, and this is a mesh: leave "
            "them out"
        )
    for flag, given in (
        (option("scheme", "two-point"), job.scheme == "two-point"),
        (option("refine"), job.parts > 1),
        (option("gap"), job.gap is not None),
        (option("outside"), job.outside not in (None, "none")),
    ):
        if given:
            raise InputError(f"{flag} is for grids, and this is a mesh: leave it out")


def of_mesh(
    comm: MPI.Comm, read: Callable[[], Loaded], job: Job,
    remark: Callable[[list[str]], None], clock: Clock,
    narrow: Callable[[Found], Narrowed] | None = None,
    more_panels: Callable[[Loaded], Panels] = lambda _: {},
) -> Report:  # fmt: skip
    """``narrow`` solves on finer meshes, if the input can give any."""
    if fields := job.fields:
        on_root(comm, lambda: paraview.check_name(fields))
    canvas = job.plot and Canvas(comm, job.plot)
    with clock("input"):
        medium = read()
    askew = [medium.outline.askew] if medium.outline.askew else []
    if askew and job.chosen_boundary == "periodic":
        raise InputError(askew[0])
    if job.elastic and job.boundary is None:
        job = job.with_sides_for(unlike_axes(medium.material))
    remark(medium.outline.remarks + askew)
    problem = job.cell_problem(medium.material.function_space.mesh.topology.dim)
    with clock("solve"):
        response = respond(medium.material, medium.poisson, problem)
        problem.warn_if_short(response.effective.estimate)
        bounded = job.scheme == "both" and not problem.elastic
        measures = measure(medium.material, medium.poisson, response)
        lower = lower_bounds(response, measures.harmonic) if bounded else None
        found = Found(response.effective, lower=lower)
        finest = narrow(found) if narrow else None
    remark(contact_remarks(comm, medium.contacts, response.energies) + pathless(measures, problem))
    remark(response.sides.remarks() if 2 in problem.loadings else [])
    if fields or canvas:
        with clock("output"):
            panels, functions = (_stresses if problem.elastic else _fluxes)(medium, response)
            if canvas:
                panels |= more_panels(medium)
                canvas.draw(panels, list(panels), None)
            if fields:
                paraview.write(fields, functions + index_fields(medium.material))
    if finest:  # a deck's inactive cells are no pores
        result = report(medium.summary, problem, found, measures, False, finest.found)
        result.values["refinement"] = list(finest.parts)
        return result._replace(stopped=finest.stopped)
    scalar = not medium.material.ufl_shape
    return report(medium.summary, problem, found, measures, scalar)._replace(why=job.why)


def _fluxes(medium: Loaded, response: Response) -> Shown:
    panels, fluxes = {"κ": medium.material}, []
    for axis, u in response.fields.items():
        along = "xyz"[axis]
        panels[f"flow along {along}"] = flux = darcy_velocity(medium.material, u)
        u.name = f"potential_{along}"
        fluxes.append(fem.Function(flux.function_space, flux.x, f"flux_{along}"))
    return panels, [medium.material, *response.fields.values(), *fluxes]


def _stresses(medium: Loaded, response: Response) -> Shown:
    young, poisson, space = medium.material, medium.poisson, response.operator.space
    assert poisson is not None
    young.name, panels, functions = "young", {"E": young}, [young, poisson]
    for strain, u in zip(elasticity.STRAINS[space.dim], response.fields.values(), strict=True):
        gradients = by_cell(cell_means(gradient(u, space.axes.tolist()), space.V.mesh))
        material = (by_cell(x)[:, 0] for x in (young, poisson))
        stress = elasticity.stresses(gradients.reshape(-1, space.dim, space.dim), *material)
        for name, values in (("stress", stress), ("von_mises", elasticity.von_mises(stress))):
            W = fem.functionspace(space.V.mesh, ("DG", 0, values.shape[1:]))
            functions.append(field := fem.Function(W, name=f"{name}_{strain}"))
            field.x.array.reshape(-1, *values.shape[1:])[W.dofmap.list[:, 0]] = values
        panels[f"von Mises stress under ε{strain}"] = field
    return panels, functions
