"""Seeded random systems whose fields differ by up to 1e12 in size, and as much in their units."""

from typing import NamedTuple

import numpy as np
import ufl
from ufl import div, dot, dx, grad, inner

import edgems
from tests.draws import pattern
from tests.equations.truth import constant, elastic, holding, space
from tests.helpers import CELLS, box, distort

STRUCTURES = "network", "exchange", "thermoelastic", "piezoelectric"
BASES = [None] * 6 + [edgems.Hierarchical(1), edgems.Haar(1)]


class Drawn(NamedTuple):
    a: ufl.Form
    L: ufl.Form
    bcs: list
    diffusion: ufl.Form
    norm: ufl.Form  # on any one field, what its error is judged in
    fields: np.ndarray  # by component
    units: tuple  # of the equations and of the unknowns, by component
    options: dict
    about: dict


def draw(seed, kinds, comm):
    rng = np.random.default_rng(seed)

    def power(low, high, chance=1.0, size=None):
        return 10 ** (rng.uniform(low, high, size) * (rng.uniform(size=size) < chance))

    cell, degree, structure = kinds[seed % len(kinds)]
    dim, solid = 2 if cell in CELLS[:2] else 3, structure in STRUCTURES[2:]
    fields = np.array([0] * dim + [1] if solid else [0, 1, 2])
    n = fields[-1] + 1
    nodes = rng.integers(*((18, 50) if dim == 2 else (6, 11)), dim)
    domain = box(nodes // degree, cell, comm=comm)
    if rng.uniform() < 0.25:
        distort(domain)
    k, c, f = (edgems.sample(pattern(rng, dim), domain) for _ in range(3))
    contrasts = power(0, 4, 0.7, 2)
    k.x.array[:], c.x.array[:] = contrasts[0] ** k.x.array.real, contrasts[1] ** c.x.array.real
    V, U, W = space(domain, degree, len(fields))

    # The first field is driven. The others may have data of any size, or only their couplings.
    sizes = power(-12, 0, 0.7, n) * np.append(True, rng.uniform(size=n - 1) < 0.6)
    sizes = np.roll(sizes, int(solid))  # heat drives a solid, and not the other way
    units, equations = power(-6, 6, 0.7, n), power(-6, 6, 0.7, n)
    if structure in ("exchange", "piezoelectric") and rng.uniform() < 0.7:
        equations = 1 / units  # then the form stays symmetric
    signs = np.where(rng.uniform(size=n) < 0.15, -1, 1)
    waves, held = rng.normal(size=(len(fields), 3)), (sizes * units)[fields, None]
    held, bcs = held * rng.choice([0, 1]), []
    for axis, end, component in [(0, 0, None), (1, 1, rng.integers(len(fields)))]:
        on_side = lambda x, axis=axis, end=end: np.isclose(x[axis], end)  # noqa: E731
        bcs.append(holding(V, on_side, lambda x: held * np.sin(waves @ x), component))
    length = power(-6, 4, 0.5)
    domain.geometry.x[:] *= length

    def times(factors, w):
        return ufl.elem_mult(constant(V, factors[fields]), w)

    def scalars(u, v):
        some = range(dim, dim + 1) if solid else range(3)
        return sum(inner((k, c)[i % 2 or solid] * grad(u[i]), grad(v[i])) for i in some)

    def moved(w):
        return ufl.as_vector([w[i] for i in range(dim)])

    def second_order(u, v):
        return scalars(u, v) + (elastic(k, 0.3, moved(u), moved(v)) if solid else 0)

    u, v, weak = times(1 / units, U), times(signs * equations, W), power(-12, 0, 0.7, (3, 3))
    diffusion = second_order(u, times(equations, W)) * dx
    if structure == "network":  # each species makes the next, and some act back
        rates = np.tril(weak, -1) * power(0, 3, 0.5) + np.triu(weak, 1) * 1e-4 * rng.choice([0, 1])
        b = constant(V, rng.normal(size=dim) * power(0, 1.5) * rng.choice([0, 1]) / length)
        coupling = inner(dot(grad(u), b) - f * constant(V, rates / length**2) * u, v)
    elif structure == "exchange":  # by reactions, and by diffusion along each other's gradients
        pairs = np.tril(weak, -1) + np.tril(weak, -1).T
        rates = (np.diag(pairs.sum(axis=1)) - pairs) * power(0, 2) / length**2
        cross = constant(V, 0.3 * pairs * rng.choice([0, 1]))
        coupling = inner(constant(V, rates) * u, v) + inner(cross * grad(u), grad(v))
    elif structure == "thermoelastic":
        coupling = -inner(
            constant(V, weak[0, 0] * power(0, 4) / length) * k * u[dim], div(moved(v))
        )
    else:
        e = constant(V, rng.normal(size=(dim, dim, dim)) * weak[0, 0] / 2)
        strain, test = (ufl.sym(grad(moved(w))) for w in (u, v))
        coupling = inner(dot(grad(u[dim]), e), test) - inner(strain, dot(grad(v[dim]), e))
    a = (second_order(u, v) + coupling) * dx
    L = inner((f + 0.1) * constant(V, sizes[fields] * rng.normal(size=len(fields))), v) * dx
    given = rng.uniform() < 0.3
    options = {
        "basis": BASES[rng.integers(len(BASES))],
        "coarse": [None, 2, 3, 2 if dim == 3 else 5][rng.integers(4)],
        "norm": diffusion if given else None,
        "rtol": [None, None, 1e-4, 1e-7][rng.integers(4)],
    }
    about = {"seed": seed, "cell": cell, "degree": degree, "structure": structure, "nodes": nodes}
    about |= {"contrasts": contrasts, "sizes": sizes, "units": units, "equations": equations}
    norm = a if structure == "exchange" and not given else diffusion
    by_component = equations[fields], units[fields]
    L = constant(V, length**-2) * L
    return Drawn(a, L, bcs, diffusion, norm, fields, by_component, options, about | {"weak": weak})
