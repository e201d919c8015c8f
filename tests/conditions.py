"""One problem for each kind of coefficient and boundary condition."""

import numpy as np
import ufl
from dolfinx import fem, mesh

from tests.helpers import boundary_dofs, diffusion, rough, side

KINDS = "dirichlet", "neumann", "robin", "reaction", "tensor", "subdomains", "floating"


def pose(kind, domain):
    dim = domain.topology.dim
    setup = diffusion(domain, rough(dim, 100.0))
    V, x = setup.V, ufl.SpatialCoordinate(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if kind == "dirichlet":
        g = fem.Function(V)
        g.interpolate(lambda p: 3 + np.sin(3 * p[0]) * p[1])
        return setup._replace(bcs=[fem.dirichletbc(g, boundary_dofs(V))])
    if kind == "neumann":
        bc = fem.dirichletbc(1.0, side(V, 0, 0), V)
        return setup._replace(L=setup.L + 5 * x[1] * v * ufl.ds, bcs=[bc])
    if kind == "robin":
        return setup._replace(a=setup.a + 9 * u * v * ufl.ds, L=setup.L + x[0] * v * ufl.ds, bcs=[])
    if kind == "reaction":
        return setup._replace(a=setup.a + 200 * u * v * ufl.dx, L=x[0] * v * ufl.dx, bcs=[])
    if kind == "tensor":
        tensor = setup.kappa * fem.Constant(domain, np.eye(dim) + 2 * np.ones((dim, dim)))
        return setup._replace(a=ufl.inner(tensor * ufl.grad(u), ufl.grad(v)) * ufl.dx)
    if kind == "floating":
        return setup._replace(L=(x[0] + 2 * x[1] - 1.5) * v * ufl.dx, bcs=[])
    count = domain.topology.index_map(dim).size_local + domain.topology.index_map(dim).num_ghosts
    cells = np.arange(count, dtype=np.int32)
    inside = np.abs(mesh.compute_midpoints(domain, dim, cells)[:, :2] - 0.45).max(axis=1) < 0.22
    dx = ufl.dx(
        domain, subdomain_data=mesh.meshtags(domain, dim, cells, 1 + inside.astype(np.int32))
    )
    top = mesh.locate_entities_boundary(domain, dim - 1, lambda p: np.isclose(p[1], 1))
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, dim - 1, top, 7))
    flux = ufl.inner(ufl.grad(u), ufl.grad(v))
    a = flux * dx(1) + fem.Constant(domain, 1e3) * flux * dx(2) + u * v * ds(7)
    return setup._replace(
        a=a, L=v * dx(2) + v * ds(7), bcs=[fem.dirichletbc(0.5, side(V, 1, 0), V)]
    )
