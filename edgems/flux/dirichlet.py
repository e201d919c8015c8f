"""The error of the Dirichlet data, which the space holds only at its nodes. Collective.

The error of u is that against the exact solution for u's own boundary values, plus a function that
is harmonic for a and takes up the rest of the data. The two are orthogonal, and the second has
less energy than any other function with those boundary values. One such is φ (g − I g), where I
interpolates, and φ is 1 at the nodes of the facets on which u misses g, and 0 at all others.
"""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from edgems.exceptions import InputError
from edgems.flux.boundary import held_halves
from edgems.flux.halves import Halves
from edgems.flux.terms import Terms
from edgems.operator import Operator
from edgems.operator.operator import AGREES
from edgems.runtime.parallel import allreduce

_ROUNDING = 1e-12  # of the largest value
_FELT = 0.1  # of a condition's range: a step that matters
_ABRUPT = 0.8  # a facet's share of the change over it and its neighbours; a slope's is a third
_CONTINUOUS = 1e-2  # of the range
_INSET = 2e-5  # FFCx rounds a point that lies much nearer to a vertex onto it
_DEGREES = 8, 14
_NEGLIGIBLE = 1e-16  # of the solution's energy
_RULES_AGREE = 0.05  # how far their energies may differ


def refuse_clashes(operator: Operator) -> None:
    """Refuse conditions that give one node two values. Across a seam, the solve refuses those."""
    space, values = operator.space, operator.boundary_values().real
    largest = operator.comm.allreduce(np.abs(values).max(initial=0.0), op=MPI.MAX)
    for bc in () if space.period.any() else operator.bcs:
        dofs, own = operator.dofs_of(bc), np.zeros(space.halo.size, operator.scalar)
        bc.set(own)
        if place := space.first_place(dofs[np.abs(own[dofs] - values[dofs]) > AGREES * largest]):
            raise InputError(
                f"two conditions give the node at {place} different values. The exact solution "
                "then has infinite energy, and no error bound exists: let them agree where they "
                "meet, or leave a gap between them"
            )


def refuse_steps(operator: Operator, halves: Halves) -> None:
    """Refuse data whose nodal values show that the facets between the nodes cannot follow them."""
    space, values = operator.space, operator.boundary_values().real.copy()
    largest = operator.comm.allreduce(np.abs(values).max(initial=0.0), op=MPI.MAX)
    for bc in operator.bcs:
        if not _is_affine(operator, dofs := operator.dofs_of(bc), values[dofs], largest):
            nodes = halves.vertices(halves.boundary[held_halves(halves, [operator.mask_of(bc)])])
            if place := space.first_place(_steps(operator, nodes, space.halo.gather(values))):
                raise InputError(
                    f"the Dirichlet data jump across one facet, at {place}, so their own error is "
                    "unknown, and no bound can be given: refine the mesh there, or pass the exact "
                    "data as dirichlet=g. If they are linear between the nodes, g is the solution"
                )


def _is_affine(operator: Operator, dofs: np.ndarray, values: np.ndarray, largest: float) -> bool:
    space = operator.space
    x = (space.x[dofs] - space.lower) / (space.upper - space.lower)
    rows = np.column_stack([np.ones(len(dofs)), x])
    normal = allreduce(operator.comm, rows.T @ np.column_stack([rows, values]))
    off = np.abs(rows @ np.linalg.lstsq(normal[:, :-1], normal[:, -1])[0] - values)
    return not operator.comm.allreduce(bool((off > AGREES * largest).any()), op=MPI.LOR)


def _steps(operator: Operator, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A node of each facet that takes nearly all of the change around it."""
    halo, ends = operator.halo, np.stack([-values[nodes].min(axis=1), values[nodes].max(axis=1)], 1)
    around = np.full((halo.size, 2), -np.inf)
    np.maximum.at(around, nodes, ends[:, None])
    around = halo.gather(halo.reduce(around, MPI.MAX))[nodes].max(axis=1).sum(axis=1)
    whole = allreduce(operator.comm, ends.max(axis=0, initial=-np.inf), MPI.MAX).sum()
    return nodes[ends.sum(axis=1) > np.maximum(_ABRUPT * around, _FELT * whole), 0]


def checked(operator: Operator, data: Any) -> Expr:
    """The user's exact data, as an expression."""
    if isinstance(data, int | float):
        data = fem.Constant(operator.V.mesh, operator.scalar.type(data))
    if (
        not isinstance(data, Expr)
        or data.ufl_shape
        or data.ufl_free_indices
        or ufl.algorithms.extract_arguments(data)
        or {*ufl.domain.extract_domains(data)} - {operator.V.mesh.ufl_domain()}
    ):
        raise InputError("dirichlet must be a scalar UFL expression or Function on the mesh of a")
    return expand_derivatives(data)


def _near_vertices(cell: basix.CellType) -> np.ndarray:
    vertices = basix.geometry(cell)
    return vertices + _INSET * (vertices.mean(axis=0) - vertices)


def squares(
    operator: Operator,
    halves: Halves,
    held: np.ndarray,
    terms: Terms,
    u: fem.Function,
    g: Expr,
    energy: float,
) -> np.ndarray:
    """By owned cell, the energy of the function that takes up what u misses of the data g."""
    space, halo, comm, facets = operator.space, operator.halo, operator.comm, halves.boundary[held]
    evaluator, facet = terms.evaluator, basix.cell.subentity_types(halves.cell)[-2][0]
    if not comm.allreduce(len(facets)):
        return np.zeros(halves.shape[0])
    entities, near_corners = halves.entities(facets), _near_vertices(halves.cell)
    evaluator.refuse_thin_features(g, entities, "dirichlet")
    points = np.vstack([_near_vertices(facet), basix.make_quadrature(facet, _DEGREES[-1])[0]])
    given, ours = np.moveaxis(evaluator.values_on([g, u], points, entities), -1, 0)
    # The data may be zero but for rounding, so g's values in the facets' cells count in its range.
    inside = evaluator.values_on([g], near_corners, entities[:, 0].copy())
    both = np.append(given, inside)
    ends = allreduce(comm, [-both.min(initial=np.inf), both.max(initial=-np.inf)], MPI.MAX)
    noise, marked = _ROUNDING * np.abs(ends).max(), np.zeros(halo.size, dtype=bool)
    marked[halves.vertices(facets[~(np.abs(given - ours) <= noise).all(axis=1)])] = True
    marked = halo.gather(halo.reduce(marked, MPI.LOR))
    cells = np.flatnonzero(marked[space.dofmap].any(axis=1)).astype(np.int32)
    # Cells may see g differently at a node. The check below refuses that, where it counts.
    corners = evaluator.values_on([g], near_corners, cells)[..., 0]
    nodal = np.full((halo.size, 2), -np.inf)
    np.maximum.at(nodal, space.dofmap[cells], np.stack([-corners, corners], axis=-1))
    nodal = halo.reduce(nodal, MPI.MAX)
    mine = marked[: halo.owned]
    jumps = np.flatnonzero(mine & ~(nodal.sum(axis=1) <= _CONTINUOUS * ends.sum() + noise))
    if place := space.first_place(jumps):
        raise InputError(
            f"dirichlet jumps at {place}, where a bound needs it to be continuous: give data that "
            "are continuous in the cells along the conditions"
        )
    evaluator.refuse_thin_features(g, cells, "dirichlet")
    near = np.where(np.isfinite(nodal[:, 1]), nodal[:, 1], 0.0)
    interpolant = np.where(operator.dirichlet, u.x.array[space.in_V][: halo.owned].real, near)
    rest = operator.function(1.0 * mine) * (g - operator.function(interpolant))
    rough, fine = (terms.energies(rest, cells, degree) for degree in _DEGREES)
    first, second = allreduce(comm, [rough.sum(), fine.sum()])
    if not abs(second - first) <= _RULES_AGREE * second + _NEGLIGIBLE * energy:
        raise InputError(
            "quadrature does not settle on dirichlet, which swings too fast within the cells along "
            "the conditions: refine the mesh there"
        )
    return fine * (1 + abs(second - first) / (second or 1.0))
