"""What the conditions say of the flow out through each half of the boundary. Collective."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np

from edgems.exceptions import InputError
from edgems.flux.halves import Halves
from edgems.flux.terms import Terms, refuse
from edgems.runtime.parallel import allreduce, together

_DEGREES = 12, 10  # of the rule on a facet, and of one that checks it
_AGREED = 1e-4


class Boundary(NamedTuple):
    """By half of `Halves.boundary`.

    Attributes:
        outflows: ∫ α u − g.
        resistances: What it costs to miss that by 1: zero if u is held, and infinite if α is zero.
        swings: The square of the norm of α u − g, less its mean.
        spreads: The variance of its density on the reference facet.
        least: The least α.
        settled: Whether two rules agree on all the outflows.
    """

    outflows: np.ndarray
    resistances: np.ndarray
    swings: np.ndarray
    spreads: np.ndarray
    least: np.ndarray
    settled: bool = True


def held_halves(halves: Halves, conditions: Sequence[np.ndarray]) -> np.ndarray:
    """A mask of the boundary's halves that lie wholly in one of some masks of the local dofs."""
    vertices = halves.vertices(halves.boundary)
    return np.any(
        [np.zeros(len(vertices), bool), *(x[vertices].all(axis=1) for x in conditions)], axis=0
    )


def strays(halves: Halves, held: np.ndarray, dirichlet: np.ndarray) -> np.ndarray:
    """Those of the owned ``dirichlet`` dofs that lie on no ``held`` half."""
    halo, covered = halves.space.halo, np.zeros(halves.space.halo.size, bool)
    covered[halves.vertices(halves.boundary[held])] = True
    return np.flatnonzero(dirichlet & ~halo.reduce(covered, MPI.LOR))


def find_boundary(halves: Halves, terms: Terms, held: np.ndarray) -> Boundary:
    zeros = np.zeros(len(held))
    if not terms.on_boundary:
        return Boundary(zeros, np.where(held, 0.0, np.inf), zeros, zeros, zeros)
    facet = basix.cell.subentity_types(halves.cell)[-2][0]
    (points, weights), (others, rough) = (basix.make_quadrature(facet, n) for n in _DEGREES)
    space, data = halves.space, terms.on_facets(np.vstack([points, others]))
    open_ = np.isin(halves.exterior, halves.boundary)
    with together(space.comm):
        if data[~open_, :, :2].any():
            raise InputError(
                "a term on ds lies on a periodic side, where the flux would jump: tag the other "
                "sides, and integrate over those"
            )
        if (data[open_][~held, :, 0] < 0).any():
            refuse("a Robin coefficient is negative")
    flows = (data[..., 1] * data[..., 2])[open_][~held]
    sums = (
        np.abs(flows @ np.append(weights, -rough)).sum(),
        (np.abs(flows[:, : len(weights)]) @ weights).sum(),
    )
    difference, gross = allreduce(space.comm, sums)
    alpha, leaving, density = data[open_, : len(weights)].transpose(2, 0, 1)
    # A Raviart–Thomas field has an even flow over the reference facet.
    density, weights = density * weights.sum(), weights / weights.sum()
    outflows, least = leaving * density @ weights * ~held, alpha.min(axis=1)
    squares = (leaving * density - outflows[:, None]) ** 2 * ~held[:, None]
    with np.errstate(divide="ignore"):
        resistances = np.where(held, 0.0, (1 / density) @ weights / np.abs(least))
    swings, spreads = squares / density @ weights, squares @ weights
    return Boundary(outflows, resistances, swings, spreads, least, difference <= _AGREED * gross)
