"""A wave in the band gap of a lattice of rods follows a line defect round a bend.

The lattice is that of Mekis et al., Phys. Rev. Lett. 77 (1996): radius 0.18 and index 3.4, with a
gap from 0.30 to 0.44 in units of c/a. The demo needs the complex build, for its absorbing layer.
"""

from pathlib import Path

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import dx, grad, inner

import edgems
from demos.unit_box import OUT, file_in, generate, integral, say


def main(h: float = 0.04, out: Path = OUT) -> list[tuple[float, float]]:
    """Returns, in the gap and below it, the share of ∫|u|² in the guide, and the true error."""
    if np.dtype(default_scalar_type).kind != "c":
        raise SystemExit("run make install-complex, and then this with build/python-complex")
    meshed = generate("photonic_crystal", h)
    V = fem.functionspace(meshed.mesh, ("Lagrange", 1))
    permittivity = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    permittivity.x.array[:] = 1.0
    permittivity.x.array[meshed.cell_tags.find(2)] = 3.4**2
    # A perfectly matched layer stretches each axis into the complex plane.
    s = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (2,))))
    s.interpolate(lambda x: 1 + 2j * (np.abs(x[:2] - [[6], [5]]) - [[7], [6]]).clip(min=0) ** 2)
    source, guide = fem.Function(permittivity.function_space), permittivity.copy()
    source.interpolate(lambda x: np.hypot(x[0] - 1, x[1] - 3) < 0.3)
    middle = np.array([[[4], [3]], [[8], [6.5]]])  # of the guide's two arms
    reach = np.array([[[5], [1]], [[1], [4.5]]])
    guide.interpolate(lambda x: (np.abs(x[:2] - middle) < reach).all(axis=1).any(axis=0))

    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0j)
    stretched = ufl.diag(ufl.as_vector([s[1] / s[0], s[0] / s[1]]))
    a = (
        inner(stretched * grad(u), grad(v)) * dx
        - inner(k**2 * permittivity * s[0] * s[1] * u, v) * dx
    )
    problem = edgems.MultiscaleProblem(a, inner(source, v) * dx)

    panels, results = {"permittivity": permittivity}, []
    for frequency, where in ((0.37, "in the gap"), (0.25, "below it")):
        k.value = 2 * np.pi * frequency
        panels[f"Re u, {where}"] = u_h = problem.solve()
        inside, whole = (integral(fem.form(w * inner(u_h, u_h) * dx)).real for w in (guide, 1))
        results.append((inside / whole, problem.errors().energy))
        say(f"{problem}\n{where}, the guide holds {inside / whole:.0%} of the wave\n")
    edgems.plot.save(file_in(out, "photonic_crystal.png"), panels)
    return results


if __name__ == "__main__":
    main()
