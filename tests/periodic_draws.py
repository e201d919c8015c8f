"""Seeded random periodic problems, against dolfinx's matrix with its matching dofs merged here."""

import warnings

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl import dot, dx, grad, inner

import edgems
from tests.draws import Verdict, compared, has_wrong_values, pattern
from tests.equations.truth import constant, elastic, holding, matrix, size, space
from tests.helpers import CELLS, box, by_position, distort, position_order

KINDS = [
    ("quadrilateral", 1, "diffusion"),
    ("triangle", 2, "transport"),
    ("hexahedron", 1, "diffusion"),
    ("quadrilateral", 1, "elastic"),
    ("tetrahedron", 1, "diffusion"),
    ("hexahedron", 1, "elastic"),
    ("triangle", 3, "diffusion"),
]
BASES = [None] * 5 + [edgems.Hierarchical(1), edgems.Haar(1), edgems.Steklov(8), edgems.MsFEM()]


def merging(V, periodic):
    """The matrix that copies each set of dofs at one place, but for whole periods, from one."""
    x = V.tabulate_dof_coordinates()
    x = (x - x.min(axis=0)) / (np.ptp(x, axis=0) + 1e-300)
    keys = np.rint(x * 1e6 * 2**0.5)
    for axis in map("xyz".index, periodic):
        keys[x[:, axis] > 1 - 1e-9, axis] = 0
    nodes = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    P = sparse.csr_array((np.ones(len(x)), (np.arange(len(x)), nodes)))
    return sparse.kron(P, sparse.eye_array(V.dofmap.bs), format="csr")


def merged_solution(a, b, bcs, periodic, floating=False):
    """For a load vector b. If it is ``floating``, each component has zero mean."""
    u, v = a.arguments()[::-1]
    V = u.ufl_function_space()
    P, A, values = merging(V, periodic), matrix(a), np.full(len(b), np.nan, b.dtype)
    for bc in bcs:
        bc.set(values)
    held, w = ~np.isnan(values), np.full(P.shape[1], np.nan, b.dtype)
    w[P.indices[held]] = values[held]
    free, w = np.isnan(w), np.nan_to_num(w)
    free[: V.dofmap.bs] &= not floating
    solve = splu((P.T @ A @ P)[free][:, free].tocsc()).solve
    for _ in range(3):
        w[free] += solve((P.T @ (b - A @ (P @ w)))[free])
    w, volumes = (x.reshape(-1, V.dofmap.bs) for x in (P @ w, matrix(inner(u, v) * dx).sum(axis=1)))
    return (w - floating * np.asarray(volumes).T[0] @ w / volumes[:, 0].sum()).ravel()


def draw(seed, kinds, comm):
    rng = np.random.default_rng(seed)
    cell, degree, structure = kinds[seed % len(kinds)]
    dim = 2 if cell in CELLS[:2] else 3
    counts = np.maximum(2, rng.integers(*((14, 50) if dim == 2 else (6, 13)), dim) // degree)
    periodic = "".join(name for name in "xyz"[:dim] if rng.uniform() < 0.7) or "y"
    if thin := rng.uniform() < 0.2:
        counts["xyz".index(periodic[0])] = rng.integers(1, 4)
    ghosts = [mesh.GhostMode.none, mesh.GhostMode.shared_facet][rng.integers(2)]
    domain = box(counts, cell, comm=comm, ghost_mode=ghosts)
    if rng.uniform() < 0.3 and not thin:
        distort(domain)
    k, f = (edgems.sample(x, domain) for x in (pattern(rng, dim), rng.uniform(size=[5] * dim)))
    V, u, v = space(domain, degree, dim if structure == "elastic" else None)
    waves = 2 * np.pi * rng.integers(-1, 2, (V.dofmap.bs, 3))
    sides = [(a, end) for a in range(dim) for end in (0, 1) if "xyz"[a] not in periodic]
    bcs = [
        holding(V, lambda x, s=s: np.isclose(x[s[0]], s[1]), lambda x: 2 + np.cos(waves @ x))
        for s in sides
        if rng.uniform() < 0.6 or (structure == "elastic" and len(periodic) < 2)
    ]
    domain.geometry.x[:, :dim] *= (length := 10 ** rng.uniform(-4, 3))
    domain.geometry.x[:, :dim] += length * rng.choice([0, -0.5, 30])
    k.x.array[:] = (contrast := 10 ** rng.uniform(0, 6)) ** k.x.array.real
    f.x.array[:] /= length**2
    if structure == "elastic":
        norm = elastic(k, constant(V, 0.3), u, v) * dx
    else:
        norm = inner(k * grad(u), grad(v)) * dx
    mass = 10 ** rng.uniform(-1, 3) * (structure == "transport" or rng.uniform() < 0.25)
    a = norm + constant(V, mass / length**2) * inner(u, v) * dx
    if structure == "transport":
        a += inner(dot(constant(V, 10 * rng.normal(size=dim) / length), grad(u)), v) * dx
    # Such a load balances, whatever holds the body.
    L = inner(f * constant(V, length * rng.normal(size=grad(v).ufl_shape)), grad(v)) * dx
    L += inner(f * constant(V, rng.normal(size=v.ufl_shape) * bool(bcs or mass)), v) * dx
    options = {"basis": BASES[rng.integers(len(BASES))], "coarse": None}
    if structure == "transport":
        options = {"norm": norm}
    elif degree == V.dofmap.bs == 1 and rng.uniform() < 0.3:
        options = {"formulation": "multilevel"}
    if "formulation" not in options and rng.uniform() < 0.7:
        options["coarse"] = np.minimum(rng.integers(1, 7, dim), counts).tolist()
    options |= {"periodic": periodic, "rtol": [1e-3, 1e-5, 1e-7][rng.integers(3)]}
    about = {"seed": seed, "kind": (cell, degree, structure), "counts": counts, "mass": mass}
    return a, L, bcs, norm, options, about | {"contrast": contrast, "sides": len(bcs)}


def judge(seed, kinds=KINDS, comm=MPI.COMM_SELF):
    """The verdict on rank 0, where the same problem is posed again for LU. Collective."""
    a, L, bcs, norm, options, about = draw(seed, kinds, comm)
    rtol = options.pop("rtol")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", edgems.ConvergenceWarning)
        problem = edgems.MultiscaleProblem(a, L, bcs, **options)
        values, reference = map(by_position, (problem.solve(rtol=rtol), problem.reference()))
    if comm.rank:
        return None
    if comm.size > 1:
        a, L, bcs, norm, *_ = draw(seed, kinds, MPI.COMM_SELF)
    b, floating = fem.assemble_vector(fem.form(L)).array, not (bcs or about["mass"])
    truth = merged_solution(a, b, bcs, options["periodic"], floating)
    order, K = position_order(a.arguments()[0].ufl_function_space()), matrix(norm)
    M = K if "norm" in options else matrix(a)
    u, u_h = np.empty((2, len(truth)), truth.dtype)
    u[order], u_h[order] = values, reference
    scale = min(size(M, truth), 2 * size(K, truth))
    rounding = 1e-8 * size(abs(K), np.abs(truth)) / (scale or 1.0)
    error, off = (size(M, w - truth) / (scale or 1.0) for w in (u, u_h))
    outcome = "warned" if said else compared(error, problem.estimate, rounding)
    if not rounding < 0.01:
        outcome = "beyond LU"
    elif off > rounding or np.abs(u_h - truth).max() > 1e-5 * np.abs(truth).max():
        outcome = "wrong reference"
    elif has_wrong_values(problem, rtol, u, truth, u_h - truth):  # both solves' rounding
        outcome = "wrong values"
    about |= {"steps": problem.iterations, "grid": problem.coarse, "rtol": rtol}
    return Verdict(outcome, error, problem.estimate, rounding, about | options | {"norm": None})
