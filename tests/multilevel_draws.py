"""Draws for the multilevel formulation: the usual ones, and those that strain its pieces."""

from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

import edgems
from tests import draws
from tests.helpers import CELLS, Setup, box

MEDIA = "inclusions", "fibres", "layers", "maze", "plateaus", "noise", "uniform"
MESHES = "plain", "plain", "flat", "graded", "slivers", "sheared"


def usual(seed, kinds, comm=MPI.COMM_SELF):
    *case, about = draws.draw(seed, kinds, comm)
    rtol = about["options"]["rtol"]
    return *case, about | {"options": {"formulation": "multilevel", "rtol": rtol}}


def refined(setup, A, offset, sums, energy):
    """As `draws._by_lu`, but refined on differences of u: a contrast of 1e8 blurs plain LU."""
    entries, u = A.tocoo(), np.zeros(A.shape[0])
    (bc,), load = setup.bcs, fem.assemble_vector(fem.form(setup.L)).array
    bc.set(u)
    free = np.delete(np.arange(len(u)), bc.dof_indices()[0])
    solve = splu(A[free][:, free].tocsc(), diag_pivot_thresh=0).solve
    eps, rng, step = 32 * np.finfo(float).eps, np.random.default_rng(0), np.zeros(len(u))

    def flows(weights):
        return np.bincount(entries.row, weights * (u[entries.col] - u[entries.row]))

    for _ in range(12):
        step[free] = solve((load - flows(entries.data))[free])
        u += step
    noise = energy(step) + energy(eps * rng.choice([-1, 1], len(u)) * u)
    blur = np.abs(step) + eps * np.abs(u)
    # An entry is rounded in proportion to the lesser of its two diagonals.
    sizes = np.minimum(*A.diagonal()[np.array(entries.coords)])
    step[free] = solve(flows(eps * sizes)[free])
    return u, noise + energy(step), blur + np.abs(step)


def judge(seed, cells, formulation="multilevel"):
    return draws.judge(seed, cells, partial(hard, formulation=formulation), 2, refined)


def medium(name, shape, rng):
    """Values in [0, 1], for the logarithm of κ."""
    index, dim = np.indices(shape), len(shape)
    period, axis = rng.integers(2, 7), rng.integers(dim)
    if name == "inclusions":  # one cell apart
        return 1.0 * (index % period > 0).all(axis=0)
    if name == "fibres":  # which stop short of the sides
        inside = (index[axis] > 1) & (index[axis] < shape[axis] - 2)
        return 1.0 * (inside & (np.delete(index, axis, axis=0) % period == 1).all(axis=0))
    if name == "layers":
        return 1.0 * ((index[axis] + rng.integers(2) * index[axis - 1]) % (period + 1) == 0)
    if name == "maze":  # near the threshold of percolation through corners
        return 1.0 * (rng.uniform(size=shape) < rng.uniform(0.5, 1.5) * (0.4 if dim == 2 else 0.1))
    if name == "plateaus":  # shells within shells
        return 1.0 * (np.abs(index.T - np.array(shape) // 2).max(axis=-1).T // period % 2)
    return rng.uniform(size=shape) * (name == "noise")


def reshape(name, domain, counts, rng):
    """Move the nodes of a unit box, by their places alone, so that the ranks do not matter."""
    dim = len(counts)
    x = domain.geometry.x[:, :dim]
    if name == "flat":
        x *= 10 ** (rng.uniform(-4, 0, dim) * rng.integers(2, size=dim))
    elif name == "graded":
        x **= rng.uniform(1, 4, dim)
    elif name == "slivers":  # every other line all but meets the next, and wavers
        line = np.rint(x * counts)
        gap = 10 ** rng.uniform(-5, -1) * (1.5 + np.sin(line @ rng.uniform(1, 9, dim)))
        x[:, 0] += (line[:, 0] % 2 == 1) * (1 - gap) / counts[0]
    elif name == "sheared":
        x[:, 0] += rng.uniform(0, 6) * x[:, 1]


def hard(seed, cells, comm=MPI.COMM_SELF, formulation="multilevel"):
    rng, cell = np.random.default_rng(seed), cells[seed % len(cells)]
    dim = 2 if cell in CELLS[:2] else 3
    counts = rng.integers(*((40, 130) if dim == 2 else (10, 22)), dim)
    domain = box(counts, cell, comm=comm)
    what, how = MEDIA[rng.integers(len(MEDIA))], MESHES[rng.integers(len(MESHES))]
    contrast = rng.choice([1e8, 1e8, 1e4, 1e-8])
    k = edgems.sample(contrast ** medium(what, tuple(counts[::-1]), rng), domain)
    V = fem.functionspace(domain, ("Lagrange", 1))
    f, data, x = fem.Function(V), fem.Function(V), V.tabulate_dof_coordinates()
    reshape(how, domain, counts, rng)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rng.uniform() < 0.4 else np.eye(dim)
    values = 10 ** (rng.uniform(-6, 0, dim) * (rng.uniform() < 0.3))
    tensor = turn @ np.diag(values) @ turn.T
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = k * ufl.inner(fem.Constant(domain, (tensor + tensor.T) / 2) * ufl.grad(u), ufl.grad(v))
    load, axis = rng.choice(["source", "waves", "flow"]), rng.integers(dim)
    f.x.array[:] = {"source": 1, "waves": np.sin(x @ rng.normal(0, 20, 3)), "flow": 0}[load]
    data.x.array[:] = x[:, axis] * (load == "flow")
    held = np.isclose(x[:, axis], 0) | np.isclose(x[:, axis], load == "flow")
    bcs = [fem.dirichletbc(data, np.flatnonzero(held).astype("i4"))]
    setup = Setup(a * ufl.dx, f * v * ufl.dx, bcs, k, V)
    about = {"seed": seed, "cell": cell, "medium": what, "mesh": how, "contrast": contrast}
    about |= {"tensor": values, "turned": turn[0, 0] != 1, "load": load}
    options = {"formulation": formulation, "rtol": rng.choice([1e-2, 1e-3, 1e-3, 1e-6])}
    return setup, setup, 0.0, setup.a, about | {"options": options}
