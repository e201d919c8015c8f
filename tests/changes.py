"""A problem in which everything can change, and the check that no answer is stale."""

import numpy as np
import ufl
from dolfinx import fem

from tests.conditions import pose
from tests.helpers import box, distance, side

CHANGES = "kappa", "source", "inclusion", "reaction", "constant bc", "function bc", "mesh", "none"


def check_sequence(changes, **options):
    """``changes`` are (name, seed). After each, the answer must be a new problem's."""
    domain = box(20)
    setup = pose("subdomains", domain)
    V, (inclusion,) = setup.V, setup.a.constants()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    f, g = fem.Function(V), fem.Function(V)
    reaction, level = fem.Constant(domain, 0.0), fem.Constant(domain, 1.0)
    a = setup.a + (setup.kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) + reaction * u * v) * ufl.dx
    bcs = [fem.dirichletbc(level, side(V, 0, 0), V), fem.dirichletbc(g, side(V, 0, 1))]
    setup = setup._replace(a=a, L=setup.L + f * v * ufl.dx, bcs=bcs)
    midpoints = setup.kappa.function_space.tabulate_dof_coordinates()
    # An iteration must be tight, as only one of the two starts from an earlier answer.
    rtol = 1e-9 if options["formulation"] == "multilevel" else None
    options |= {} if rtol else {"coarse": 5}
    problem = setup.problem(**options)
    problem.solve()
    for name, seed in changes:
        r = np.random.default_rng(seed).uniform(size=3)
        if name == "kappa":
            setup.kappa.x.array[np.abs(midpoints - r)[:, :2].max(axis=1) < 0.08] = 1e4 ** r[2]
        elif name in ("source", "function bc"):
            (f if name == "source" else g).interpolate(
                lambda x, r=r: 9 * r[0] * np.sin(x[1] / r[1])
            )
        elif name == "mesh":
            domain.geometry.x[:, 1] **= 1 + 0.1 * r[0]
        elif name != "none":
            {"inclusion": inclusion, "reaction": reaction, "constant bc": level}[name].value = (
                50 * r[0]
            )
        fresh = setup.problem(**options)
        assert distance(a, problem.solve(rtol=rtol), fresh.solve(rtol=rtol)) < 1e-7, name
        assert rtol or np.isclose(problem.estimate, fresh.estimate, rtol=1e-4), name
        assert problem.coarse_dofs == fresh.coarse_dofs
