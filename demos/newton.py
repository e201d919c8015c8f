"""Newton's method for −∇·(κ eᵘ ∇u) = f. Its Jacobian is nonsymmetric once u is not constant."""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import edgems
from demos.unit_box import OUT, diffusion, file_in, say


def main(cells: int = 256, out: Path = OUT) -> tuple[list[float], float]:
    """Returns the size of each step, and the distance from Kirchhoff's transform of the answer."""
    linear = diffusion(edgems.gallery.channels_2d(), cells)
    u, v, f = fem.Function(linear.V), ufl.TestFunction(linear.V), 60.0
    F = inner(linear.kappa * ufl.exp(u) * grad(u), grad(v)) * dx(degree=3) - inner(f, v) * dx
    newton, steps = edgems.MultiscaleProblem(ufl.derivative(F, u), -F, linear.bcs), []
    while not steps or steps[-1] > 1e-9:
        du = newton.solve().x.array
        u.x.array[:] += du
        steps.append(max(linear.V.mesh.comm.allgather(np.abs(du).max())))
        say(f"step {len(steps)}: {steps[-1]:.1e}, with an error of {newton.estimate:.0e} of that")

    # w = eᵘ − 1 solves the linear problem, but for the mesh's own error.
    w = edgems.MultiscaleProblem(linear.a, f * linear.L, linear.bcs).solve(rtol=1e-8)
    gap = max(linear.V.mesh.comm.allgather(np.abs(np.log1p(w.x.array) - u.x.array).max()))
    say(f"against log(1 + w): {gap:.1e}")
    panels = {"κ": linear.kappa, "linear: w": w, "nonlinear: u": u}
    edgems.plot.save(file_in(out, "newton.png"), panels, log=["κ"])
    return steps, gap


if __name__ == "__main__":
    main()
