"""Random eigenproblems and evolutions, judged by dense modes. They run on any number of ranks."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from scipy.sparse import coo_array

import edgems
from tests.helpers import CELLS, SCALAR, boundary_dofs, box, distort, position_order, side


class Drawn(NamedTuple):
    a: ufl.Form
    m: ufl.Form
    bcs: list
    V: fem.FunctionSpace
    about: dict


def draw(seed, most=1500, contrasts=(1, 1e2, 1e4, 1e8)):
    rng = np.random.default_rng(seed)
    cell, degree = CELLS[seed % 4], 1 + (rng.uniform() < 0.25)
    dim, elastic = 2 + (cell in CELLS[2:]), rng.uniform() < 0.3
    n = max(2, int((most * rng.uniform(0.5, 1) / dim**elastic) ** (1 / dim) - 1) // degree)
    domain = box(n, cell, size=rng.uniform(0.5, 2, dim) if (even := rng.uniform() < 0.6) else 1.0)
    domain = domain if even else distort(domain)
    # The dense truth of an elastic body loses the digits of a higher contrast.
    contrast, cells = min(rng.choice(contrasts), 1e4 if elastic else np.inf), rng.integers(2, n + 1)
    powers = rng.uniform(size=(cells,) * dim)
    powers = powers if rng.uniform() < 0.4 else powers < rng.choice([0.15, 0.5, 0.85])
    kappa = edgems.sample(contrast**powers * 10.0 ** rng.integers(-3, 3), domain)
    rho = edgems.sample(rng.uniform(1, 5, (3,) * dim), domain)
    V = fem.functionspace(domain, ("Lagrange", degree, (dim,) * elastic))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v))
    if elastic:
        a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + ufl.inner(
            ufl.div(u), ufl.div(v)
        )
    held = rng.choice(["all", "one", "none"])
    data = fem.Function(V)
    data.interpolate(
        lambda x: np.squeeze(np.cos(2 * x[: dim if elastic else 1] + x[1])) * (seed % 3 == 0)
    )
    dofs = boundary_dofs(V) if held == "all" else side(V, 0, 0.0)
    bcs = [] if held == "none" else [fem.dirichletbc(data, dofs)]
    about = {"seed": seed, "cell": cell, "n": n, "degree": degree, "elastic": elastic}
    about |= {"contrast": float(contrast), "held": str(held)}
    return Drawn(kappa * a * ufl.dx, rho * ufl.inner(u, v) * ufl.dx, bcs, V, about)


def whole(V, values):
    """On every rank, in the order of the global numbers."""
    return np.concatenate(
        V.mesh.comm.allgather(values[: V.dofmap.index_map.size_local * V.dofmap.bs])
    )


def dense(form):
    matrix = fem.assemble_matrix(fem.form(form))
    matrix.scatter_reverse()
    columns, bs = matrix.index_map(1), matrix.block_size[0]
    nodes = np.append(np.arange(*columns.local_range), columns.ghosts)
    local = matrix.to_scipy().tocoo()
    entries = local.row, bs * nodes[local.col // bs] + local.col % bs
    own = coo_array((local.data.real, entries), (local.shape[0], bs * columns.size_global))
    return np.vstack(MPI.COMM_WORLD.allgather(own.toarray()))


class Truth:
    """All the modes, from dolfinx's matrices. Differences keep the low values' digits."""

    def __init__(self, drawn):
        self.A, self.M, V = dense(drawn.a), dense(drawn.m), drawn.V
        held, values = np.zeros((2, len(fem.Function(V).x.array)), SCALAR)
        for bc in drawn.bcs:
            held[bc.dof_indices()[0]] = 1
            bc.set(values)
        self.free, self.data = whole(V, held) == 0, whole(V, values)
        A, M = (X[np.ix_(self.free, self.free)] for X in (self.A, self.M))
        shift = 1e-6 * (A.diagonal() / M.diagonal()).max()
        inverses, vectors = scipy.linalg.eigh(M, A + shift * M)
        self.modes = np.zeros((len(self.A), len(A)))
        self.modes[self.free] = (vectors / np.sqrt(inverses))[:, ::-1]
        i, j = np.nonzero(np.triu(self.A, 1))
        self._edges, self.values = (i, j), np.zeros(len(A))
        for some in np.array_split(np.arange(len(A)), 20):
            self.values[some] = self.energies(self.modes[:, some], self.modes[:, some])
        # The lowest modes are mixed by rounding, which one more Rayleigh–Ritz step undoes.
        low = self.modes[:, : np.count_nonzero(self.values < shift)]
        steps = low[i] - low[j]
        self.values[: low.shape[1]], turn = np.linalg.eigh(-steps.T @ (self.A[i, j, None] * steps))
        low[:] = low @ turn
        self.values = self.values.clip(0)

    def energies(self, u, v):
        i, j = self._edges
        return -self.A[i, j] @ ((u[i] - u[j]) * (v[i] - v[j]))

    def norm(self, u):
        return abs(np.vdot(u, self.M @ u)) ** 0.5


def judge_eigenpairs(seed, **sizes):
    """The largest error over what is allowed, and what was drawn."""
    drawn, count = draw(seed, **sizes), int(np.random.default_rng(seed).choice([1, 6, 20, 35]))
    truth = Truth(drawn)
    count = min(count, len(truth.values))
    values, functions = edgems.eigenpairs(drawn.a, drawn.m, drawn.bcs, count=count)
    X = np.column_stack([whole(drawn.V, u.x.array) for u in functions])
    noise = 1e-15 * truth.values[-1] if drawn.about["elastic"] else 1e-10 * truth.values[count + 5]
    # A free motion's value is mere rounding, which the manual bounds.
    free = truth.values[:count] < 1e-9 * truth.values[count + 5]
    allowed = 1e-7 * truth.values[:count] + noise + 1e-11 * truth.values[count + 5] * free
    off = np.abs(values - truth.values[:count]), np.abs(truth.energies(X, X) - values)
    assert np.abs(X.conj().T @ truth.M @ X - np.eye(count)).max() < 1e-8, drawn.about
    assert not X[~truth.free].any() and (np.diff(values) >= 0).all()
    return float((off / allowed).max()), drawn.about | {"count": count}


def field(drawn, rng, kind):
    u, order = fem.Function(drawn.V), np.argsort(position_order(drawn.V))
    x = whole(drawn.V, drawn.V.tabulate_dof_coordinates().repeat(drawn.V.dofmap.bs, axis=0))
    x = x / x.max(axis=0).clip(1e-9)
    values = {
        "noise": lambda: rng.normal(size=len(x))[order],
        "step": lambda: 1.0 * (x[:, 0] + 0.3 * x[:, 1] < 0.61),
        "hill": lambda: np.exp(-((x[:, :2] - 0.4) ** 2).sum(axis=1) / 0.03),
        "zero": lambda: np.zeros(len(x)),
    }[kind]()
    first = drawn.V.dofmap.index_map.local_range[0] * drawn.V.dofmap.bs
    owned = drawn.V.dofmap.index_map.size_local * drawn.V.dofmap.bs
    u.x.array[:owned] = values[first : first + owned]
    u.x.scatter_forward()
    return u


def judge_evolve(seed, wave, **sizes):
    """The same. The loads are a step that ends, and a cosine, for which each mode has a formula."""
    drawn, rng = draw(seed, **sizes), np.random.default_rng([seed, 1])
    truth, V = Truth(drawn), drawn.V
    lam = truth.values.astype(complex)
    first = truth.values[6 if not drawn.bcs else 0]
    end = rng.uniform(1, 20) / first**0.5 if wave else 10 ** rng.uniform(-2, 1) / first
    times = end * (np.arange(1, 11) / 10 if wave or seed % 2 else np.geomspace(1e-6, 1, 10))
    kinds = rng.choice(["noise", "step", "hill", "zero"], 4)
    kinds[0] = "hill" if (kinds == "zero").all() else kinds[0]
    start, speed, f, h = (field(drawn, rng, kind) for kind in kinds)
    speed.x.array[:] /= end
    stop, omega, size = (
        end * rng.choice([0.3, 0.4999]),
        rng.uniform(3, 40) / end,
        end ** -(1 + wave),
    )
    loads = [(lambda t: size * (t < stop), f), (lambda t: size * np.cos(omega * t), h)]
    loads = [(g, ufl.action(drawn.m, x)) for g, x in loads]
    options = {"velocity": speed} if wave else {}
    found = edgems.evolve(
        drawn.a, drawn.m, drawn.bcs, start=start, times=times, loads=loads, **options
    )
    u0, v0 = (truth.modes.T @ truth.M @ (whole(V, x.x.array) * truth.free) for x in (start, speed))
    b, c = (size * truth.modes.T @ truth.M @ whole(V, x.x.array) for x in (f, h))
    lifted = -truth.energies(truth.modes, truth.data[:, None]) if truth.data.any() else 0.0
    root, worst = np.sqrt(lam).real.clip(1e-9 / end), 0.0

    def step(t):
        return (
            2 * (np.sin(root * t / 2) / root) ** 2 if wave else -np.expm1(-(root**2) * t) / root**2
        )

    for t, u in zip(times, found, strict=True):
        y = b * (step(t) - step(max(t - stop, 0))) + lifted * step(t)
        if wave:
            y += u0 * np.cos(root * t) + v0 * np.sin(root * t) / root
            y += c * (np.cos(omega * t) - np.cos(root * t)) / (root**2 - omega**2)
        else:
            decay = np.exp(-(root**2) * t)
            swing = root**2 * (np.cos(omega * t) - decay) + omega * np.sin(omega * t)
            y += u0 * decay + c * swing / (root**4 + omega**2)
        exact = truth.modes @ y + truth.data
        error = truth.norm(whole(V, u.x.array) - exact)
        worst = np.maximum(worst, error / (1e-4 * truth.norm(exact) + 1e-300))
    return float(worst), drawn.about | {"kinds": kinds.tolist()}
