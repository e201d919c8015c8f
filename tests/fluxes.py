"""Seeded random diffusion problems with a known exact solution, and checks of a flux by dolfinx."""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner

import edgems
from tests.equations.truth import constant, space
from tests.helpers import CELLS, box, distort, integrate

BASES = [None, edgems.MsFEM(), edgems.Haar(0), edgems.Hierarchical(1), edgems.Steklov(2)]


def by_cell(integrand, domain, measure=dx):
    Q = fem.functionspace(domain, ("DG", 0))
    vector = fem.assemble_vector(fem.form(inner(integrand, ufl.TestFunction(Q)) * measure))
    return vector.array.real[: Q.dofmap.index_map.size_local]


def imbalance(q, source):
    """The worst cell's, over all that passes through the mesh."""
    domain = q.function_space.mesh
    # This rule is exact for ∇·q, even on bent cells.
    outflows, sources = by_cell(div(q), domain, dx(degree=1)), by_cell(source, domain)
    sides = by_cell(dot(q, ufl.FacetNormal(domain)), domain, ufl.ds(degree=2))
    passing = domain.comm.allreduce(np.abs(sources).sum() + np.abs(sides).sum()) / 2
    # A poor answer's flux may circle at thousands of times that, and has only so many digits.
    passing = max(passing, domain.comm.allreduce(np.abs(q.x.array).max(initial=0), MPI.MAX) / 100)
    return domain.comm.allreduce(np.abs(outflows - sources).max(initial=0), op=MPI.MAX) / passing


def sides(domain):
    """ds, with the tags 1 on xmin and 2 on xmax; and the facets of xmin."""
    dim = domain.topology.dim - 1
    facets = [
        mesh.locate_entities_boundary(domain, dim, lambda x, end=end: np.isclose(x[0], end))
        for end in (0, 1)
    ]
    every, tags = np.concatenate(facets), np.repeat([1, 2], [*map(len, facets)])
    order = np.argsort(every)
    return ufl.ds(
        domain=domain,
        subdomain_data=mesh.meshtags(domain, dim, every[order], tags[order].astype("i4")),
    ), facets[0]


def manufactured(domain, kappa, exact, c=0.0, alpha=0.0, held=True):
    """The problem of an ``exact`` u that is linear on xmin, where it may be held.

    There is a Robin term on xmax, and Neumann data elsewhere. Returns a, L, bcs and the source.
    """
    (V, u, v), (ds, xmin) = space(domain), sides(domain)
    c, alpha, n = constant(V, c), constant(V, alpha), ufl.FacetNormal(domain)
    a = inner(kappa * grad(u), grad(v)) * dx + c * inner(u, v) * dx + alpha * inner(u, v) * ds(2)
    f = c * exact - div(kappa * grad(exact))
    L = inner(f, v) * dx + inner(dot(kappa * grad(exact), n), v) * ds
    L += inner(alpha * exact, v) * ds(2)
    data = fem.Function(V)
    data.interpolate(fem.Expression(exact, V.element.interpolation_points))
    dofs = fem.locate_dofs_topological(V, domain.topology.dim - 1, xmin)
    return a, L, [fem.dirichletbc(data, dofs)] * held, lambda u: f - c * u


def true_error(a, u, exact):
    """In energy, over that of u."""
    (v, w), terms = a.arguments(), a.integrals()
    a = ufl.Form([term.reconstruct(metadata={"quadrature_degree": 8}) for term in terms])
    squares = (integrate(ufl.replace(a, {v: e, w: e})).real for e in (u - exact, u))
    return float(np.divide(*squares) ** 0.5)


def judge(seed, comm=MPI.COMM_SELF):
    """The bound over the true error, and the worst cell's imbalance.

    κ is a tensor times a factor that jumps across x = ½, where the flux is continuous.
    """
    rng, cell = np.random.default_rng(seed), CELLS[seed % 4]
    dim = 2 if cell in CELLS[:2] else 3
    ghosts = [mesh.GhostMode.none, mesh.GhostMode.shared_facet][rng.integers(2)]
    domain = box(
        2 * rng.integers(2, 14 if dim == 2 else 5, dim), cell, comm=comm, ghost_mode=ghosts
    )
    factor = edgems.sample(
        np.reshape([1, 10 ** rng.uniform(-8, 8)], (1,) * (dim - 1) + (2,)), domain
    )
    if rng.uniform() < 0.5:  # the plane x = ½ stays, so κ still jumps between cells
        x = domain.geometry.x
        before = x[:, 0].copy()
        distort(domain)
        x[:, 0] = before + (x[:, 0] - before) * np.sin(2 * np.pi * before)
    V, x = space(domain)[0], ufl.SpatialCoordinate(domain)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    tensor = turn @ np.diag(10 ** rng.uniform(-1.5 * rng.integers(2), 0, dim)) @ turn.T
    waves = constant(V, rng.normal(size=dim) * 3)
    exact = constant(V, 1.0) + x[0] * (x[0] - 0.5) * ufl.cos(dot(waves, x)) / factor
    c, alpha = 10 ** rng.uniform([-3, -3], [4, 10]) * (rng.uniform(size=2) < 0.5)
    kappa = factor * constant(V, (tensor + tensor.T) / 2)
    held = bool(rng.uniform() < 0.6 or not (c or alpha))
    a, L, bcs, source = manufactured(domain, kappa, exact, c, alpha, held)
    basis, kind = BASES[rng.integers(len(BASES))], rng.choice(["skeleton", "paper", "multilevel"])
    options = {} if kind == "multilevel" else {"basis": basis, "coarse": 2}
    problem = edgems.MultiscaleProblem(a, L, bcs, formulation=str(kind), **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", edgems.ConvergenceWarning)
        u, bound = problem.solve(rtol=0.5 if kind == "multilevel" else None), problem.error_bound()
    return (
        bound / true_error(a, u, exact),
        imbalance(problem.flux(), source(u)),
        bool(held or alpha),
    )
