"""Seeded random problems on vectors and at higher degrees, on any number of ranks, against LU."""

import warnings

from mpi4py import MPI

import numpy as np
from ufl import dot, ds, dx, grad, inner

import edgems
from tests.draws import Verdict, compared, has_wrong_values, pattern
from tests.equations import system_draws as systems
from tests.equations.system_draws import Drawn
from tests.equations.truth import constant, elastic, holding, lu, matrix, size, space
from tests.helpers import CELLS, box, by_position, distort, position_order

STRUCTURES = "diffusion", "transport", "elastic", "anisotropic", "vibration", "species"
BASES = [None] * 5 + [edgems.Hierarchical(0), edgems.Haar(1), edgems.Steklov(8)]


def draw(seed, kinds, comm):
    rng = np.random.default_rng(seed)

    def power(low, high, chance=1.0):
        return 10 ** rng.uniform(low, high) * (rng.uniform() < chance)

    cell, degree, structure, *mild = kinds[seed % len(kinds)]
    dim = 2 if cell in CELLS[:2] else 3
    components = {"diffusion": None, "transport": None, "species": 5 - dim}.get(structure, dim)
    nodes = rng.integers(*((18, 60) if dim == 2 else (7, 13)), dim)
    domain = box(np.maximum(2, nodes // degree), cell, comm=comm)
    if rng.uniform() < 0.25:
        distort(domain)
    k, s, f = (edgems.sample(pattern(rng, dim), domain) for _ in range(3))
    V, u, v = space(domain, degree, components)
    waves, shift = rng.normal(size=(components or 1, 3)), rng.choice([0, 0, 100])
    amplitude, bcs = rng.choice([0, 1]), []
    sides = [(0, 0, None)] + [
        (axis, end, rng.integers(components) if components and rng.uniform() < 0.5 else None)
        for axis in range(dim)
        for end in (0, 1)
        if rng.uniform() < 0.2
    ]
    for axis, end, component in sides:
        on_side = lambda x, axis=axis, end=end: np.isclose(x[axis], end)  # noqa: E731
        bcs.append(holding(V, on_side, lambda x: amplitude * np.sin(waves @ x) + shift, component))
    length, unit = power(-6, 4, 0.5) or 1.0, power(-15, 11, 0.5) or 1.0
    domain.geometry.x[:, :dim] *= length * np.array([power(-1, 0, 0.2) or 1 for _ in range(dim)])
    contrast = power(0, 2 if structure == "vibration" or mild else 8)
    k.x.array[:] = unit * contrast**k.x.array.real
    nu = constant(V, rng.choice([0, 0.3, 0.3, 0.45, 0.49]))
    if structure in ("elastic", "vibration"):
        norm = elastic(k, nu, u, v) * dx
    elif structure == "anisotropic":
        fibre = rng.normal(size=dim)
        along = [inner(grad(w), constant(V, np.outer(fibre, fibre))) for w in (u, v)]
        norm = (elastic(k, nu, u, v) + constant(V, power(-1, 1.5)) * k * s * inner(*along)) * dx
    else:
        norm = inner(k * grad(u), grad(v)) * dx
    mass, robin = power(-6, 5, 0.4), power(-4, 14, 0.3)
    a = norm + constant(V, robin * unit / length) * inner(u, v) * ds
    if structure == "species":
        rates = rng.normal(size=(components, components))
        a += inner(constant(V, mass * unit / length**2 * rates @ rates.T) * u, v) * dx
    elif structure == "vibration":
        mass = (rng.uniform(0.05, 0.4) * nodes.min()) ** 2
        a -= constant(V, mass * unit / length**2) * inner(u, v) * dx
    else:
        a += constant(V, mass * unit / length**2) * s * inner(u, v) * dx
    if structure == "transport":
        b = constant(V, rng.normal(size=dim) * power(0, 2) * unit / length)
        a += inner(dot(b, grad(u)), v) * dx
    push = constant(V, rng.normal(size=v.ufl_shape) * unit / length**2)
    L = inner((f + 0.1) * push, v) * dx + constant(V, length * rng.normal()) * inner(push, v) * ds
    options = {
        "basis": BASES[rng.integers(len(BASES))],
        "coarse": [None, None, 2, 2 if dim == 3 else 5][rng.integers(4)],
        "norm": norm if structure in ("transport", "vibration") else None,
        "rtol": [None, None, 1e-4, 1e-7][rng.integers(4)],
    }
    if mild:  # for the multilevel formulation, which is the default only in 3-D
        options |= {
            "basis": None,
            "coarse": None,
            "formulation": "multilevel" if dim == 2 else None,
        }
    about = {"seed": seed, "cell": cell, "degree": degree, "structure": structure, "nodes": nodes}
    about |= {"contrast": contrast, "ν": float(nu.value.real), "mass": mass, "robin": robin}
    about |= {"shift": shift, "sides": len(sides)}
    fields = np.arange(components) if structure == "species" else np.zeros(components or 1)
    return Drawn(a, L, bcs, norm, options["norm"] or a, fields, (1, 1), options, about)


def judge(seed, kinds, comm=MPI.COMM_SELF):
    """The verdict on rank 0, where the same problem is posed again for LU. Collective."""
    pose = systems.draw if kinds[seed % len(kinds)][2] in systems.STRUCTURES else draw
    drawn, refusal = pose(seed, kinds, comm), None
    options = dict(drawn.options)
    about, rtol = drawn.about | options | {"norm": options["norm"] is not None}, options.pop("rtol")
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            problem = edgems.MultiscaleProblem(*drawn[:3], **options)
            # Multigrid that is named has no fallback, and needs many steps near ν = 0.5.
            limit = {"max_iterations": 2000} if options.get("formulation") else {}
            values = by_position(problem.solve(rtol=rtol, **limit))
    except edgems.InputError as error:
        refusal = str(error)
    if comm.rank:
        return None
    if comm.size > 1:
        drawn = pose(seed, kinds, MPI.COMM_SELF)
    u_h, noise = lu(*drawn[:3], drawn.units)
    worst = _worst_field(drawn, u_h)
    rounding = worst(noise) + 1e-13
    if refusal:
        true = "working precision" in refusal and not rounding < 1e-3
        return Verdict("refused" if true else refusal, np.nan, np.nan, rounding, about)
    u = np.empty_like(u_h)
    u[position_order(drawn.a.arguments()[0].ufl_function_space())] = values
    error, estimate = worst(u - u_h), problem.estimate
    about |= {"steps": problem.iterations, "grid": problem.coarse, "ran": problem.formulation}
    if not rounding < 0.1:
        outcome = "beyond LU"
    elif any(warning.category is edgems.ConvergenceWarning for warning in said):
        outcome = "warned" if options["basis"] or estimate < 30 * rounding else "gave up"
    elif any(has_wrong_values(problem, rtol, u[m], u_h[m], noise[m]) for m in _masks(drawn, u_h)):
        outcome = "wrong values"
    elif min(error, estimate) > 0.3:
        outcome = "hopeless, and says so"
    else:
        outcome = compared(error, estimate, rounding)
    return Verdict(outcome, error, estimate, rounding, about)


def _masks(drawn, u_h):
    """Those of each field's dofs."""
    return [np.resize(drawn.fields == field, len(u_h)) for field in np.unique(drawn.fields)]


def _worst_field(drawn, u_h):
    """A function that gives the largest relative size of an error in any field."""
    K, M = matrix(drawn.diffusion), matrix(drawn.norm)
    masks, scales = _masks(drawn, u_h), []
    for field in (mask * u_h for mask in masks):
        # The norm of u_h is itself blurred by the entries' rounding.
        blurred = not 4e-16 * size(abs(K), np.abs(field)) ** 2 < 0.1 * size(K, field) ** 2
        scales.append(np.nan if blurred else min(size(M, field), 2 * size(K, field)))
    return lambda e: np.max([size(M, m * e) / s for m, s in zip(masks, scales, strict=True)])
