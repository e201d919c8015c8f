"""A steady plume in the Darcy flow through a channelled field: two solves, the second with SUPG."""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from ufl import dot, ds, dx, grad, inner

import edgems
from demos.unit_box import OUT, diffusion, file_in, integral, say


def main(cells: int = 512, out: Path = OUT) -> tuple[float, float]:
    """Returns the share of the leak that the flow carries out, which is 1, and the true error."""
    stiffness, _, _, kappa, V = diffusion(edgems.gallery.channels_2d(contrast=30.0), cells)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    ends = [fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)]
    drop = [fem.dirichletbc(scalar(p), dofs, V) for p, dofs in zip((1, 0), ends, strict=True)]
    nothing = inner(fem.Constant(V.mesh, scalar(0)), v) * dx
    pressure = edgems.MultiscaleProblem(stiffness, nothing, drop).solve(rtol=1e-8)

    q, leak = -kappa * grad(pressure), ufl.exp(-((x[0] - 0.1) ** 2 + (x[1] - 0.5) ** 2) / 0.03**2)
    speed, molecular = ufl.sqrt(dot(q, q)), 2e-3
    tau = 1 / (2 * cells * speed + 12 * molecular * cells**2)
    test, measure = v + tau * dot(q, grad(v)), dx(degree=3)
    a = molecular * inner(grad(u), grad(v)) * measure + inner(dot(q, grad(u)), test) * measure
    clean = fem.dirichletbc(scalar(0), ends[0], V)
    transport = edgems.MultiscaleProblem(a, inner(leak, test) * measure, [clean])
    c = transport.solve()

    carried = integral(fem.form(c * dot(q, ufl.FacetNormal(V.mesh)) * ds))
    share = (carried / integral(fem.form(leak * measure))).real
    say(f"{transport}\nthe flow carries out {share:.1%} of the leak")
    panels = {"κ": kappa, "pressure": pressure, "concentration": c}
    edgems.plot.save(file_in(out, "plume.png"), panels, log=["κ"])
    return share, transport.errors().energy


if __name__ == "__main__":
    main()
