"""A strip of glass fibres in epoxy, clamped at one end and sheared at the other, and its stress.

Plane strain, on curved triangles of degree 2. Lengths are in mm, and stresses in MPa.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from ufl import dx, grad, inner, sym

import edgems
from demos.unit_box import OUT, file_in, generate, say

EPOXY, GLASS = (3.5e3, 0.35), (72e3, 0.22)  # Young's modulus and Poisson's ratio


def stress(w: ufl.core.expr.Expr, E: fem.Function, nu: fem.Function) -> ufl.core.expr.Expr:
    return E / (1 + nu) * (sym(grad(w)) + nu / (1 - 2 * nu) * ufl.div(w) * ufl.Identity(2))


def strip(h: float) -> tuple[Any, ufl.Form, fem.DirichletBC, fem.Function, fem.Function]:
    """The mesh with its tags, the stiffness, the clamp, E and ν."""
    meshed = generate("fibre_composite", h, order=2)
    V, Q = (fem.functionspace(meshed.mesh, e) for e in (("Lagrange", 2, (2,)), ("DG", 0)))
    E, nu = fem.Function(Q), fem.Function(Q)
    for tag, material in ((1, EPOXY), (2, GLASS)):
        cells = meshed.cell_tags.find(tag)
        E.x.array[cells], nu.x.array[cells] = material
    a = inner(stress(ufl.TrialFunction(V), E, nu), sym(grad(ufl.TestFunction(V)))) * dx(degree=4)
    wall = fem.locate_dofs_topological(V, 1, meshed.facet_tags.find(1))
    return meshed, a, fem.dirichletbc(np.zeros(2, scalar), wall, V), E, nu


def main(h: float = 0.015, out: Path = OUT) -> tuple[np.ndarray, float, float]:
    """Returns the force on the clamp, the tip's mean deflection, and the true error."""
    meshed, a, clamp, E, nu = strip(h)
    tip, Q = ufl.ds(2, subdomain_data=meshed.facet_tags), E.function_space
    problem = edgems.MultiscaleProblem(a, inner(-1.0, a.arguments()[0][1]) * tip, [clamp])
    displacement = problem.solve()

    plane = stress(displacement, E, nu)
    s = ufl.as_vector([plane[0, 0], plane[1, 1], nu * ufl.tr(plane)])
    squared = 1.5 * ufl.dot(s, s) - sum(s) ** 2 / 2 + 3 * plane[0, 1] ** 2
    von_mises = fem.Function(Q)
    von_mises.interpolate(fem.Expression(ufl.sqrt(squared), Q.element.interpolation_points))
    [force] = problem.outflows()
    say(f"{problem}\nforce on the clamp: {force.real.round(6)} N/mm")
    panels = {"Young's modulus": E, "displacement": displacement, "von Mises stress": von_mises}
    edgems.plot.save(file_in(out, "fibre_composite.png"), panels)
    return force, problem.energy or 0.0, problem.errors().energy


if __name__ == "__main__":
    main()
