"""Seeded random problems, each judged against dolfinx's LU."""

import warnings
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import ndimage
from scipy.sparse.linalg import splu

import edgems
from edgems.compat import cell_nodes
from tests.helpers import CELLS, Setup, box, direct, distort

# Every number is a Constant or a Function, so that each structure is compiled once a cell type.
STRUCTURES = "plain", "two phases", "sum", "product", "tensor"
BASES = [None] * 4 + [
    edgems.Hierarchical(0), edgems.Hierarchical(1), edgems.Haar(1), edgems.Steklov(8, True),
]  # fmt: skip


class Verdict(NamedTuple):
    outcome: str  # "agrees", one of NO_VERDICT, or what went wrong
    error: float
    estimate: float
    rounding: float
    about: dict


NO_VERDICT = "beyond LU", "warned", "refused", "hopeless, and says so"


def compared(error, estimate, rounding, least=3, most=30):
    """The outcome for an answer that came with no warning."""
    if error > least * estimate + rounding:
        return "wrong in silence"
    return "too gloomy" if estimate > most * (error + rounding) else "agrees"


def has_wrong_values(problem, rtol, u, u_h, noise):
    """Whether an iteration has left a value off by over ten times its tolerance, of the range."""
    if problem.value_estimate is None or not problem.converged:
        return False
    width = max(np.ptp(u_h.real), np.ptp(u_h.imag))
    return np.abs(u - u_h).max() > 10 * (rtol or 1e-6) * width + np.abs(noise).max()


def check(verdicts, record):
    """None may have gone wrong. Of twenty draws, one may get no verdict."""
    wrong = [v for v in verdicts if v.outcome not in ("agrees", *NO_VERDICT)]
    assert not wrong, wrong
    undecided = [verdict.outcome for verdict in verdicts if verdict.outcome != "agrees"]
    record("draws", (len(verdicts), undecided))  # conftest.py prints the totals
    # A handful of draws may hold one such draw too, but fewer than eight may not.
    allowed = max(1, len(verdicts) // 20) if len(verdicts) >= 8 else 0
    assert len(undecided) <= allowed, undecided


def pattern(rng, dim):
    """Values in [0, 1]: noise, blobs or layers."""
    n = rng.choice([2, 4, 8, 24] if dim == 2 else [2, 4, 8])
    noise, kind = rng.uniform(size=(n,) * dim), rng.integers(4)
    if kind == 0:
        return noise
    if kind == 1:
        return 1.0 * (ndimage.uniform_filter(noise, 2) > 0.55)
    return noise[:1].swapaxes(0, rng.integers(dim)) if kind == 2 else 1.0 * (noise > 0.7)


def draw(seed, kinds, comm=MPI.COMM_SELF):
    """A problem, the same less its offset, the offset, the diffusion in a, and its description."""
    rng = np.random.default_rng(seed)

    def power(low, high, chance=1.0):
        return 10 ** rng.uniform(low, high) * (rng.uniform() < chance)

    cell, structure, reacts = kinds[seed % len(kinds)]
    dim = 2 if cell in CELLS[:2] else 3
    domain = box(rng.integers(*((16, 72) if dim == 2 else (6, 15)), dim), cell, comm=comm)
    if bent := rng.uniform() < 0.25:
        distort(domain)
    k, s, f = (edgems.sample(pattern(rng, dim), domain) for _ in range(3))
    V = fem.functionspace(domain, ("Lagrange", 1))
    unit_x = V.tabulate_dof_coordinates()
    sizes = np.array([power(-3, 0, 0.3) or 1.0 for _ in range(dim)]) * (power(-6, 4, 0.5) or 1.0)
    domain.geometry.x[:, :dim] += power(0, 2, 0.2)
    domain.geometry.x[:, :dim] *= sizes
    contrast, unit = power(0, 8) ** rng.choice([1, -1]), power(-15, 6, 0.5) or 1.0
    k.x.array[:] = contrast**k.x.array

    def constant(value):
        return fem.Constant(domain, value)

    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rng.uniform() < 0.5 else np.eye(dim)
    tensor = turn @ np.diag(10 ** rng.uniform(-2, 0, dim)) @ turn.T
    kappa = constant(unit) * {
        "plain": k,
        "two phases": constant(contrast) * (1 - s) + s,
        "sum": k + constant(power(-2, 2)) * s,
        "product": k * (1 + constant(power(-2, 1)) * s),
        "tensor": k * constant((tensor + tensor.T) / 2),
    }[structure]  # fmt: skip
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = diffusion = ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx
    stiffness, length = unit * min(1, contrast), sizes.max()
    f.x.array[:] = (f.x.array + rng.uniform(-1, 1)) * stiffness / length**2 * power(-2, 2, 0.7)
    L, data, offset = f * v * ufl.dx, fem.Function(V), rng.choice([0, 0, 300, 3e7])
    data.x.array[:] = np.sin(unit_x @ rng.normal(size=3))
    mass = robin = 0.0
    extra = constant(0.0) * v * ufl.dx
    if reacts:
        mass, robin = power(-10, 8, 0.7), power(-8, 18, 0.6)
        c = fem.Function(s.function_space)
        c.x.array[:] = mass * stiffness / length**2 * (s.x.array if rng.uniform() < 0.3 else 1)
        h = constant(robin * stiffness / length)
        a += c * u * v * ufl.dx + h * u * v * ufl.ds
        L += c * data * v * ufl.dx + h * data * v * ufl.ds
        extra = constant(float(offset)) * c * v * ufl.dx + constant(offset * h.value) * v * ufl.ds
        mass *= comm.allreduce(c.x.array.any())
    sides = [(axis, end) for axis in range(dim) for end in (0, 1) if rng.uniform() < 0.25]
    if not (sides or mass or robin):
        sides = [(0, 0)]
    shifted = fem.Function(V)
    shifted.x.array[:] = data.x.array + offset
    data.x.array[:] = shifted.x.array - offset
    held = [np.flatnonzero(np.isclose(unit_x[:, axis], end)).astype("i4") for axis, end in sides]
    posed = Setup(a, L + extra, [fem.dirichletbc(shifted, dofs) for dofs in held], k, V)
    plain = Setup(a, L, [fem.dirichletbc(data, dofs) for dofs in held], k, V)
    options = {
        "basis": BASES[rng.integers(len(BASES))],
        "coarse": [None, None, 2, 3, 5][rng.integers(5)],
        "formulation": "paper" if rng.uniform() < 0.15 else "skeleton",
        "rtol": [None, None, 1e-4, 1e-7][rng.integers(4)],
    }
    about = {"seed": seed, "cell": cell, "structure": structure, "bent": bent, "sides": sides}
    about |= {"aspect": sizes / length, "contrast": contrast, "mass": mass, "robin": robin}
    return posed, plain, offset, diffusion, about | {"offset": offset, "options": options}


def judge(seed, kinds, draw=draw, least=3, truth=None):
    """Under MPI the problem is solved by all ranks, and judged by each alone."""
    posed, plain, offset, diffusion, about = draw(seed, kinds)
    if MPI.COMM_WORLD.size > 1:
        posed = draw(seed, kinds, MPI.COMM_WORLD)[0]
    options = dict(about["options"])
    rtol = options.pop("rtol")
    A, K = (fem.assemble_matrix(fem.form(form)).to_scipy() for form in (plain.a, diffusion))
    sums = _row_sums(plain, diffusion)

    def energy(matrix, w):
        entries = matrix.tocoo()
        return abs(entries.data @ (w[entries.row] - w[entries.col]) ** 2) / 2

    def full_energy(w):
        entries = A.tocoo()
        return abs(sums @ w**2 - entries.data @ (w[entries.row] - w[entries.col]) ** 2 / 2)

    # LU is spared the offset, which would drown its answer.
    u_h, noise, blur = (truth or _by_lu)(plain, A, offset, sums, full_energy)
    whole = full_energy(u_h + offset)
    scale = min(whole, 4 * energy(K, u_h)) or whole or 1.0
    rounding = (noise / scale) ** 0.5
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            problem = posed.problem(**options)
            u = on_one_rank(problem.solve(rtol=rtol), plain.V)
    except edgems.InputError as refusal:
        true = "working precision" in str(refusal) and not rounding < 1e-2
        return Verdict("refused" if true else str(refusal), np.nan, np.nan, rounding, about)
    # A relative error is over the larger of the two answers' scales.
    ours = min(full_energy(u), 4 * energy(K, u))
    error = (full_energy(u - offset - u_h) / max(scale, ours)) ** 0.5
    # But an estimate is too gloomy only beside the error that `errors` defines, over u_h's scale.
    most = 30 * max(1.0, ours / scale) ** 0.5
    outcome = compared(error, problem.estimate, rounding, least, most)
    if not rounding < 0.1:
        outcome = "beyond LU"
    elif outcome != "agrees" and any(w.category is edgems.ConvergenceWarning for w in said):
        outcome = "warned"
    elif has_wrong_values(problem, rtol, u - offset, u_h, blur):
        outcome = "wrong values"
    about |= {
        "steps": problem.iterations,
        "converged": problem.converged,
        "ran": problem.formulation,
    }
    return Verdict(outcome, error, problem.estimate, rounding, about | {"grid": problem.coarse})


def on_one_rank(u, V):
    """The values of u in the order of V, the same space on one rank. The degree is 1."""
    values, order = np.empty(V.dofmap.index_map.size_local), []
    for space in (u.function_space, V):
        geometry = space.mesh.geometry
        order.append(np.empty(len(geometry.x), int))
        order[-1][space.dofmap.list] = np.array(geometry.input_global_indices)[
            cell_nodes(space.mesh)
        ]
    for numbers, some in u.function_space.mesh.comm.allgather((order[0], u.x.array)):
        values[numbers] = some
    return values[order[1]]


def _row_sums(setup, diffusion):
    """a(1, v), by dolfinx from the zeroth-order terms alone."""
    others = [term for term in setup.a.integrals() if term not in diffusion.integrals()]
    if not others:
        return np.zeros(setup.V.dofmap.index_map.size_local)
    return fem.assemble_matrix(fem.form(ufl.Form(others))).to_scipy() @ np.ones(
        setup.V.dofmap.index_map.size_local
    )


def _by_lu(setup, A, offset, sums, energy):
    """LU's answer, and what a few last digits of all numbers add: in energy, and to a value."""
    u_h = direct(setup).x.array
    free = np.ones(len(u_h), dtype=bool)
    for bc in setup.bcs:
        free[bc.dof_indices()[0]] = False
    eps, signs = 32 * np.finfo(float).eps, np.random.default_rng(0).choice([-1, 1], len(u_h))
    load = eps * (abs(A) @ np.abs(u_h) + np.abs(sums) * offset)
    try:
        solve = splu(A[free][:, free].tocsc(), diag_pivot_thresh=0).solve
    except RuntimeError:
        return u_h, np.inf, np.inf
    total = energy(eps * signs * (np.abs(u_h) + offset))
    blur = eps * (np.abs(u_h).max() + offset)
    for weights in (1, signs):
        change = np.zeros(len(u_h))
        change[free] = solve((weights * load)[free])
        total, blur = total + energy(change), blur + np.abs(change).max()
    return u_h, total if np.isfinite(total) else np.inf, blur
