"""A hot spot spreads through an insulated composite. Only the load of M/Δt + A changes."""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem

import edgems
from demos.unit_box import OUT, diffusion, file_in, integral, say


def main(cells: int = 256, steps: int = 40, out: Path = OUT) -> tuple[float, float]:
    """Returns the heat at the end over that at the start, which is 1, and ∫T² at the end."""
    stiffness, _, _, kappa, V = diffusion(edgems.gallery.channels_2d(), cells)
    u, v, dt = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.01 / steps)
    T = fem.Function(V)
    T.interpolate(lambda x: np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.5) ** 2) / 0.01))
    heat = fem.form(T * ufl.dx)
    start = integral(heat)

    problem = edgems.MultiscaleProblem(u * v / dt * ufl.dx + stiffness, T * v / dt * ufl.dx, u=T)
    panels = {"κ": kappa, "t = 0": T.copy()}
    for step in range(1, steps + 1):
        problem.solve()
        if step in (steps // 10, steps):
            panels[f"t = {step * float(dt):.3g}"] = T.copy()

    say(problem)
    say(f"heat kept: {integral(heat) / start:.6f}")
    edgems.plot.save(file_in(out, "heat_equation.png"), panels, log=["κ"])
    return integral(heat) / start, integral(fem.form(T**2 * ufl.dx))


if __name__ == "__main__":
    main()
