"""Seeded random problems with tight rock in them, judged value by value against a refined LU."""

import warnings
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import ndimage
from scipy.sparse.linalg import splu

import edgems
from tests.draws import Verdict, on_one_rank
from tests.helpers import CELLS, box
from tests.multilevel_draws import medium

MEDIA = "blobs", "ring", "lognormal", "inclusions", "fibres", "layers", "maze", "plateaus"
LOADS = "source", "source", "flow", "flow", "wells"
OF_RANGE, OF_ITSELF = 1e-5, 1e-3


class Drawn(NamedTuple):
    diffusion: ufl.Form
    storage: ufl.Form
    L: ufl.Form
    bcs: list
    changes: list  # each makes the next problem of the sequence
    options: dict
    about: dict


def field(name, shape, rng):
    """Values in [0, 1], for the logarithm of κ."""
    noise = ndimage.gaussian_filter(rng.normal(size=shape), rng.uniform(0.02, 0.08) * min(shape))
    if name == "blobs":
        return 1.0 * (noise > rng.uniform(-1, 1) * noise.std())
    if name == "lognormal":
        return (noise - noise.min()) / np.ptp(noise)
    if name == "ring":
        x = (np.indices(shape).T + 0.5) / shape - rng.uniform(0.4, 0.6, len(shape))
        r, inner = np.linalg.norm(x, rng.choice([2, np.inf]), axis=-1).T, rng.uniform(0.05, 0.2)
        return 1.0 * ((r > inner) & (r < inner + rng.uniform(0.06, 0.17)))
    return medium(name, shape, rng)


def draw(seed, cells, formulation, comm):
    rng, cell = np.random.default_rng(seed), cells[seed % len(cells)]
    dim = 2 if cell in CELLS[:2] else 3
    counts = rng.integers(*((70, 150) if dim == 2 else (12, 22)), dim)
    domain, what, load = box(counts, cell, comm=comm), rng.choice(MEDIA), rng.choice(LOADS)
    contrast = 10 ** rng.choice([rng.uniform(2, 10), 10.0])
    contrast, unit = contrast ** rng.choice([1, -1, -1]), 10 ** rng.uniform(-15, 3)
    kappa = edgems.sample(unit * contrast ** field(what, tuple(counts[::-1]), rng), domain)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(kappa.function_space)
    x, middles = V.tabulate_dof_coordinates(), f.function_space.tabulate_dof_coordinates()

    def patch(width):
        return np.abs(middles - rng.uniform(0.2, 0.8, 3))[:, :dim].max(axis=1) < width

    wells = 1.0 * patch(0.06) - patch(0.06)
    f.x.array[:] = unit * {"source": 1.0, "flow": 0.0, "wells": wells}[load]
    rate = fem.Constant(domain, unit * 10 ** rng.uniform(-10, 2) * (rng.uniform() < 0.25))
    axis, pond = rng.integers(dim), fem.Constant(domain, 0.0)
    sides = np.isclose(x[:, axis], 0), np.isclose(x[:, axis], 1) & (x[:, axis - 1] < 0.501)
    heads = fem.Constant(domain, 1.0 * (load == "flow")), pond
    bcs = [
        fem.dirichletbc(h, np.flatnonzero(s).astype("i4"), V)
        for h, s in zip(heads, sides, strict=True)
    ]
    changed, factor, rise = patch(0.12), 10 ** rng.uniform(-0.5, 0.5), 10 ** rng.uniform(-4, 0.3)
    least, most = unit * min(1, contrast), unit * max(1, contrast)

    def raise_pond():
        pond.value = rise

    def change_kappa():  # within the same contrast
        values = kappa.x.array[changed]
        kappa.x.array[changed] = np.clip(values * factor, least, most)

    options = {"formulation": formulation}
    about = {"seed": seed, "cell": cell, "medium": what, "load": load, "contrast": contrast}
    about |= {"rate": float(rate.value) / unit}
    forms = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, rate * u * v * ufl.dx
    changes = [lambda: None, raise_pond, change_kappa]
    return Drawn(*forms, f * v * ufl.dx, bcs, changes, options, about)


def refined_lu(drawn):
    """LU's answer, refined on differences of u, and the last change that this made.

    dolfinx's diagonal is blurred by rounding, which at a contrast of 1e10 drains an island.
    """
    K, M = (fem.assemble_matrix(fem.form(form)).to_scipy().tocoo() for form in drawn[:2])
    load, u = fem.assemble_vector(fem.form(drawn.L)).array, np.zeros(K.shape[0])
    free = np.ones(len(u), dtype=bool)
    for bc in drawn.bcs:
        bc.set(u)
        free[bc.dof_indices()[0]] = False
    matrix = (K + M).tocsr()[free][:, free].tocsc()
    solve = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
    weights, step = (K + K.T).tocoo() / 2, np.zeros(len(u))
    for _ in range(12):
        flows = np.bincount(weights.row, weights.data * (u[weights.col] - u[weights.row]))
        step[free] = solve((load - flows - M @ u)[free])
        u += step
    return u, np.abs(step)


def allowance(V, u, huge):
    """By dof, the error that a user could not tell from LU's."""
    if not huge:
        return np.full(len(u), OF_RANGE * np.ptp(u))
    # Beside a change of sign, a value's size is that of the cells in which it changes.
    sizes, by_cell = np.abs(u), u[V.dofmap.list]
    crossed = by_cell.min(axis=1) * by_cell.max(axis=1) <= 0
    least = np.full(len(u), np.inf)
    np.minimum.at(least, V.dofmap.list[crossed], np.abs(by_cell[crossed]).max(axis=1)[:, None])
    sizes = np.where(np.isfinite(least), least, sizes)
    return np.minimum(OF_RANGE * np.ptp(u), OF_ITSELF * sizes)


def judge(seed, cells=CELLS, formulation=None):
    """A first solve, a changed condition and a changed κ. ``error`` is over the `allowance`.

    Under MPI the problems are solved by all ranks, and judged by each alone.
    """
    alone = posed = draw(seed, cells, formulation, MPI.COMM_SELF)
    if MPI.COMM_WORLD.size > 1:
        posed = draw(seed, cells, formulation, MPI.COMM_WORLD)
    V, about = alone.L.arguments()[0].ufl_function_space(), alone.about | {"steps": []}
    a = posed.diffusion + posed.storage if about["rate"] else posed.diffusion
    problem = edgems.MultiscaleProblem(a, posed.L, posed.bcs, **posed.options)
    rtol, worst, rounding = 1e-6 if formulation == "paper" else None, 0.0, 0.0
    for changes in zip(posed.changes, alone.changes, strict=True):
        for change in set(changes):
            change()
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", edgems.ConvergenceWarning)
            u = on_one_rank(problem.solve(rtol=rtol), V)
        u_h, blur = refined_lu(alone)
        allowed = allowance(V, u_h, about["load"] == "source").clip(1e-300)
        worst = max(worst, (np.abs(u - u_h) / allowed).max())
        rounding = max(rounding, (blur / allowed).max())
        about["steps"].append(problem.iterations)
        if said:
            return Verdict(str(said[0].message), worst, problem.value_estimate, rounding, about)
    outcome = "beyond LU" if rounding > 0.1 else "agrees" if worst <= 1 else "wrong in silence"
    about["ran"] = problem.formulation
    return Verdict(outcome, worst, problem.value_estimate, rounding, about)
