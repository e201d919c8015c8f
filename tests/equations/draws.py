"""Seeded random problems that are not symmetric and positive, each judged against LU."""

import warnings

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, ds, dx, grad, inner

import edgems
from tests.draws import Verdict, has_wrong_values, pattern
from tests.equations.truth import constant, lu, matrix, size, space
from tests.helpers import CELLS, COMPLEX, box, distort

STRUCTURES = "convection", "conservative", "SUPG", "skew", "waves"
BASES = [None] * 6 + [edgems.Hierarchical(2), edgems.Haar(1), edgems.Steklov(12)]


def draw(seed, kinds):
    rng = np.random.default_rng(seed)

    def power(low, high, chance=1.0):
        return 10 ** rng.uniform(low, high) * (rng.uniform() < chance)

    cell, structure = kinds[seed % len(kinds)]
    dim = 2 if cell in CELLS[:2] else 3
    counts = rng.integers(*((16, 72) if dim == 2 else (6, 14)), dim)
    domain = box(counts, cell)
    if rng.uniform() < 0.25:
        distort(domain)
    k, s, f = (edgems.sample(pattern(rng, dim), domain) for _ in range(3))
    V, u, v = space(domain)
    x, b = V.tabulate_dof_coordinates(), fem.Function(fem.functionspace(domain, ("DG", 0, (dim,))))
    waves, drift = rng.normal(size=(dim, 3)) * power(0, 1.2), rng.normal(size=(dim, 1))
    b.interpolate(lambda x: np.sin(waves * (1 - np.eye(dim, 3)) @ x) + drift / 2)
    length, unit = power(-6, 4, 0.5) or 1.0, power(-15, 6, 0.5) or 1.0
    domain.geometry.x[:] *= length
    contrast = power(0, 2 if structure == "waves" and rng.uniform() < 0.7 else 8)
    k.x.array[:] = unit * contrast**k.x.array.real
    peclet = power(-3, {"SUPG": 3, "conservative": 0}.get(structure, 1))  # of a cell
    b.x.array[:] *= 2 * peclet * unit * counts.min() / length
    f.x.array[:] = (f.x.array + rng.uniform(-1, 1) + (1j if COMPLEX else 0)) * unit / length**2
    diffusion = inner(k * grad(u), grad(v)) * dx
    mass, robin = power(-4, 4, 0.4), power(-4, 12, 0.3)
    if structure == "waves":
        radians = rng.uniform(0.05, 1) * counts.min()
        mass, robin = -(radians**2), radians * (rng.uniform() < 0.6)
        if COMPLEX:
            mass, robin = mass * (1 + 1j * power(-6, 0, 0.3)), -1j * robin
    c = constant(V, mass * unit / length**2) * (0.5 + s / 2)
    zeroth = c * inner(u, v) * dx + constant(V, robin * unit / length) * inner(u, v) * ds
    a, L = diffusion + zeroth, inner(f, v) * dx
    if structure == "skew":
        turn = rng.normal(size=(dim, dim)) * power(-2, 1.5)
        a += inner(k * s * constant(V, turn - turn.T) * grad(u), grad(v)) * dx
    elif structure == "conservative":
        a -= inner(u * b, grad(v)) * dx
    elif structure != "waves":
        a += inner(dot(b, grad(u)), v) * dx
    if structure == "SUPG":
        tau = ufl.CellDiameter(domain) / (2 * ufl.sqrt(inner(b, b)))
        diffusion += tau * inner(dot(b, grad(u)), dot(b, grad(v))) * dx
        a += tau * inner(dot(b, grad(u)), dot(b, grad(v))) * dx
    if structure == "waves" and rng.uniform() < 0.2:  # as many write it
        a, L = -a, -L
    sides = [(axis, end) for axis in range(dim) for end in (0, 1) if rng.uniform() < 0.5]
    if not sides and structure != "waves":
        sides = [(0, 0)]
    data = fem.Function(V)
    data.x.array[:] = np.sin(x @ rng.normal(size=3)) * (rng.uniform() < 0.5)
    held = [np.flatnonzero(np.isclose(x[:, axis], end)).astype("i4") for axis, end in sides]
    weight = constant(V, power(-2, 4) * unit / length**2) * inner(u, v) * dx
    options = {
        "basis": BASES[rng.integers(len(BASES))],
        "coarse": [None, None, 2, 3, 5][rng.integers(5)],
        "norm": diffusion + weight if rng.uniform() < 0.5 else None,
        "rtol": [None, None, 1e-4, 1e-7][rng.integers(4)],
    }
    about = {"seed": seed, "cell": cell, "structure": structure, "counts": counts, "sides": sides}
    about |= {"contrast": contrast, "peclet": peclet, "mass": mass, "robin": robin}
    return a, L, [fem.dirichletbc(data, dofs) for dofs in held], diffusion, options, about


def judge(seed, kinds, **chosen):
    a, L, bcs, diffusion, options, about = draw(seed, kinds)
    options |= chosen
    about |= options | {"norm": options["norm"] is not None}
    rtol, (u_h, noise) = options.pop("rtol"), lu(a, L, bcs)
    M = matrix(diffusion if options["norm"] is None else options["norm"])
    lumped = np.abs(matrix(a) @ np.ones(len(u_h))) * (options["norm"] is None)

    def squared(x):
        return size(M, x) ** 2 + lumped @ np.abs(x) ** 2

    scale = min(squared(u_h), 4 * size(M, u_h) ** 2)
    rounding = (squared(noise) / scale) ** 0.5 + 1e-13
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            problem = edgems.MultiscaleProblem(a, L, bcs, **options)
            u = problem.solve(rtol=rtol)
    except edgems.InputError as refusal:
        true = "working precision" in str(refusal) and not rounding < 1e-3
        return Verdict("refused" if true else str(refusal), np.nan, np.nan, rounding, about)
    error, estimate = (squared(u.x.array - u_h) / scale) ** 0.5, problem.estimate
    about |= {"steps": problem.iterations, "in use": problem.basis, "grid": problem.coarse}
    if not rounding < 0.1:
        outcome = "beyond LU"
    elif any(warning.category is edgems.ConvergenceWarning for warning in said):
        # With no basis named, only rounding may stop it.
        outcome = "warned" if options["basis"] or estimate < 30 * rounding else "gave up"
    elif has_wrong_values(problem, rtol, u.x.array, u_h, noise):
        outcome = "wrong values"
    elif min(error, estimate) > 0.5:
        outcome = "hopeless, and says so"
    elif estimate < (error - rounding) / 2:
        outcome = "wrong in silence"
    else:
        outcome = "agrees" if estimate < 3 * (error + rounding) else "too gloomy"
    return Verdict(outcome, error, estimate, rounding, about)
