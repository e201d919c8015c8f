"""Both formulations on the unit box with u = 0, in plain dolfinx and dense LAPACK.

It shares no code with edgems, not even the wavelets, and is far too slow for real use.
"""

from itertools import product

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import spsolve

from tests.reference.multiscale import traces


def assemble(form):
    form = fem.form(form)
    return (
        fem.assemble_matrix(form).to_scipy() if form.rank == 2 else fem.assemble_vector(form).array
    )


def harmonic(A, free, values):
    """The values, with those at the free dofs solved for."""
    values = np.where(free[:, None], 0.0, values)
    values[free] = spsolve(A[free][:, free].tocsc(), -(A @ values)[free]).reshape(free.sum(), -1)
    return values


def solve(setup, coarse, basis, formulation):
    """The one-shot solution's values."""
    V, domain, dim = setup.V, setup.V.mesh, setup.V.mesh.topology.dim
    A, f, paper = assemble(setup.a), assemble(setup.L), formulation == "paper"
    t = (coarse * V.tabulate_dof_coordinates()[:, :dim]).round(9)
    fixed, skeleton = (t % coarse == 0).any(axis=1), (t % 1 == 0).any(axis=1)
    vertices = np.array(list(product(range(coarse + 1), repeat=dim)))
    if paper:
        chi = harmonic(A, ~skeleton, (1 - np.abs(t[:, None] - vertices)).clip(0).prod(axis=2))
        w, q = fem.Function(V), ufl.TestFunction(setup.kappa.function_space)
        density, kappa_tilde = fem.form(setup.kappa * ufl.grad(w) ** 2 * q * ufl.dx), 0.0
        for w.x.array[:] in chi.T:
            kappa_tilde += fem.assemble_vector(density).array  # up to a factor, on an even mesh
    else:
        chi = (np.rint(t)[:, None] == vertices).all(axis=2) * 1.0
    number = {tuple(point): i for i, point in enumerate(t)}
    columns, u = [], np.zeros(len(f))
    for vertex, chi_i in zip(vertices, chi.T, strict=True):
        cells = mesh.locate_entities(
            domain, dim, lambda x, i=vertex: (np.abs(coarse * x[:dim].T - i) < 1 + 1e-9).all(axis=1)
        )
        omega, cell_map, *_ = mesh.create_submesh(domain, dim, cells)
        W, Q = fem.functionspace(omega, ("Lagrange", 1)), fem.functionspace(omega, ("DG", 0))
        points = (coarse * W.tabulate_dof_coordinates()[:, :dim]).round(9)
        dofs, s = [number[tuple(p)] for p in points], (points - points.min(0)) / np.ptp(points, 0)
        parents = cell_map.sub_topology_to_topology(np.arange(len(cells), dtype=np.int32), False)
        kappa, weight = fem.Function(Q), fem.Function(Q)
        kappa.x.array[:] = setup.kappa.x.array[parents]
        trial, test = ufl.TrialFunction(W), ufl.TestFunction(W)
        K = assemble(kappa * ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx)
        inner = ((s > 0) & (s < 1)).all(axis=1)
        free = ~(fixed[dofs] & (vertex % coarse == 0).any())
        if type(basis).__name__ == "Steklov":
            M = assemble((1 if paper else kappa) * trial * test * ufl.ds).toarray()[free][:, free]
            modes = scipy.linalg.eigh(M, K[free][:, free].toarray() + M)[1][:, ::-1]
            local = np.zeros((len(s), basis.modes - paper))
            local[free] = modes[:, : local.shape[1]]
        else:
            local = harmonic(K, inner, traces(type(basis).__name__, basis.level, s) * free[:, None])
        if paper:
            weight.x.array[:] = kappa_tilde[parents]
            source, flux = assemble(weight * test * ufl.dx), assemble(test * ufl.ds) * free
            load, neumann = source / source.sum() - flux / flux.sum(), np.zeros(len(s))
            free[0] &= not free.all()
            neumann[free] = spsolve(K[free][:, free].tocsc(), load[free])
            local = np.column_stack([local, neumann])
        else:
            response = np.zeros(len(f))
            response[np.array(dofs)[inner]] = spsolve(K[inner][:, inner].tocsc(), f[dofs][inner])
            u += chi_i * response
        block = np.zeros((len(f), local.shape[1]))
        block[dofs] = local * (chi_i * ~fixed * (skeleton | paper))[dofs, None]
        columns.append(scipy.linalg.orth(block, 1e-9))
    Phi = np.hstack(columns)
    if not paper:
        Phi, u = harmonic(A, ~skeleton, Phi), harmonic(A, ~skeleton, u[:, None])[:, 0]
        u[~skeleton] += spsolve(A[~skeleton][:, ~skeleton].tocsc(), f[~skeleton])
    Phi = scipy.linalg.orth(Phi, 1e-9)
    return u + Phi @ np.linalg.solve(Phi.T @ (A @ Phi), Phi.T @ (f - A @ u))
