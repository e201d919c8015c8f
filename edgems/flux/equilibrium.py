"""A solution's balanced flux q, and Prager and Synge's bound from it.

For the error e and σ = F − κ∇u,

    a(e, e) = ∫ (σ − q)·∇e + (f − c u − ∇·q) e dx + ∫ (q·n − α u + g) e ds.

The second term has zero mean in each cell, and the third on each Neumann facet. So Poincaré's
inequality bounds them. It is taken on the reference cell, whose constant is 1/π for a square or a
cube, and at most its diameter over π for a simplex (Payne and Weinberger, 1960).
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np

from edgems.exceptions import InputError, Singular
from edgems.flux import hybrid
from edgems.flux.balancing import Balancer
from edgems.flux.boundary import find_boundary
from edgems.flux.halves import Halves
from edgems.flux.terms import Terms, refuse
from edgems.kernels import fluxes
from edgems.kernels.lanes import size
from edgems.operator.fine_space import geometry_element
from edgems.runtime.memory import TooLarge
from edgems.runtime.parallel import allreduce, together

# Of the rules that are tried in turn, where none is exact. Their counts of points alternate, as any
# two with an even count agree on a jump near a cell's middle.
_DEGREES = 4, 6, 12, 18, 24
_SETTLED, _DOUBTFUL = 1e-3, 4e-3  # how far two of them may differ


class Bound(NamedTuple):
    """By owned cell: the bound's square, −∫ q·∇u and ∫ q·κ⁻¹q.

    The first and the last are raised by what the rules of quadrature differ by.
    """

    squares: np.ndarray
    work: np.ndarray
    dissipation: np.ndarray
    folded: bool  # whether a curved cell folds over
    rules_agree: bool

    def refuse_if_folded(self, cure: str = "") -> None:
        if self.folded:
            raise InputError(
                "no bound can be certified, as some curved cells fold over: mend the mesh, as with "
                f"gmsh's HighOrderOptimize{cure}"
            )


class Equilibrium:
    """For local values of u, less any constant, and a mask of the boundary's ``held`` halves.

    Collective.

    Attributes:
        flows: Those of q.
        jacobians: Of the cells, with their signs.
    """

    def __init__(self, halves: Halves, terms: Terms, u: np.ndarray, held: np.ndarray) -> None:
        self._halves, self._terms, space = halves, terms, halves.space
        x, cell = np.ascontiguousarray(space.V.mesh.geometry.x[:, space.axes]), halves.cell
        self._field = space.cell_nodes, x, space.dofmap, np.ascontiguousarray(u)
        self._sizes = size(space.dim), size(space.cell_nodes.shape[1]), size(space.dofmap.shape[1])
        own, resistances = np.empty((2, *halves.shape))
        self.jacobians, slopes = np.empty(len(own)), self._slopes(halves.middles)
        points, weights = basix.make_quadrature(cell, 1 if terms.even else _DEGREES[0])
        tetrahedra, tensors = cell == basix.CellType.tetrahedron, [np.empty((0, 9))]
        self._kept = []  # data that are even serve the bound too
        for cells, data in self._data(points):
            means = data[:, 0] if terms.even else weights / weights.sum() @ data
            given = self._field, cells, means, slopes, halves.normals
            fluxes.own_flows(*given, own, resistances, self.jacobians, *self._sizes)
            if tetrahedra:
                tensors.append(means[:, :9])
            if terms.even:
                self._kept.append((cells, data))
        resistances *= basix.cell.volume(cell)
        self._boundary = find_boundary(halves, terms, held)
        sources, reacted, volumes = terms.sources(), terms.reacted(), np.abs(self.jacobians)
        kappa = np.concatenate(tensors)
        if tetrahedra and hybrid.pays(halves, kappa, resistances, volumes):
            with suppress(TooLarge, Singular):  # Without it the flux balances, and bounds hold.
                own = hybrid.agreed(halves, own, kappa, resistances, self._boundary, sources)
        self._balancer = Balancer(
            halves, own, resistances, self._boundary, sources, reacted, volumes
        )
        self.flows = self._balancer.flows

    def _data(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        chunks, dim = self._terms.in_cells(points), self._halves.space.dim
        with together(self._halves.space.comm):
            for cells, data in chunks:
                if (data[..., -1] < 0).any() or not (data[..., : dim * dim : dim + 1] > 0).all():
                    refuse("somewhere κ is not positive, or the reaction is negative")
                yield cells, data

    def _slopes(self, points: np.ndarray) -> fluxes.Slopes:
        V = self._halves.space.V
        first, second = (
            np.ascontiguousarray(element.tabulate(1, points)[1:, :, :, 0].transpose(1, 2, 0))
            for element in (geometry_element(V.mesh), V.ufl_element().basix_element)
        )
        return first, second

    @cached_property
    def bound(self) -> Bound:
        """One rule is exact for even data on affine cells. Else finer ones are tried."""
        comm, even, totals = self._halves.space.comm, self._terms.even, list[float]()
        for degree in (2, *_DEGREES) if even else _DEGREES:
            sums, bent = self._integrals(degree, flows := self.flows)
            # The bound needs a flux that balances by this rule, which may see more than the form's.
            if bent or not even:
                flows = self._balancer.with_more(sums[:, fluxes.MISSED].copy())
            if flows is not self.flows:
                sums = self._integrals(degree, flows)[0]
            squares = self._squares(sums, flows)
            total, energy = allreduce(comm, [squares.sum(), sums[:, fluxes.DISSIPATION].sum()])
            # Where u is exact, all that is left is rounding, on which no two rules agree.
            exact = (even and not bent) or total <= 1e-20 * (energy + self._terms.reacted(2))
            totals.append(total)
            if exact or (len(totals) > 1 and abs(total - totals[-2]) <= _SETTLED * total):
                totals = totals[-1 if exact else -2 :]
                break
        change = np.ptp(totals) / (total or 1.0)  # over all the rules, if no two have agreed
        folded = comm.allreduce(bool((sums[:, fluxes.FOLD] < 0).any()), op=MPI.LOR)
        work, dissipation = sums[:, fluxes.WORK], sums[:, fluxes.DISSIPATION] + change * squares
        agree = bool(change <= _DOUBTFUL) and self._boundary.settled
        return Bound(squares * (1 + change), work, dissipation, folded, agree)

    def _integrals(self, degree: int, flows: np.ndarray) -> tuple[np.ndarray, bool]:
        halves, bent = self._halves, False
        points, weights = basix.make_quadrature(halves.cell, degree)
        shapes = halves.element.tabulate(0, points)[0] / halves.unit_flows[:, None]
        tables, sums = (self._slopes(points), shapes, weights), np.empty((len(flows), 7))
        for cells, data in self._kept if self._terms.even else self._data(points):
            bent |= fluxes.compare(self._field, cells, data, *tables, flows, sums, *self._sizes)
        return sums, halves.space.comm.allreduce(bent, op=MPI.LOR)

    def _squares(self, sums: np.ndarray, flows: np.ndarray) -> np.ndarray:
        """Terms that a cell's own energy bounds add up. Those on Robin facets add in squares."""
        halves, (outflows, resistances, swings, spreads, least, _) = self._halves, self._boundary
        cells, dim = halves.boundary // halves.shape[1], halves.space.dim
        within = np.sqrt(sums[:, fluxes.GAP].clip(0)) + np.sqrt(sums[:, fluxes.SWING])
        # On a simplex, from the divergence of w² (x − a vertex); else from the least Steklov mode.
        simplex = halves.shape[1] == dim + 1
        trace = 1 / np.pi**2 + 2 / (dim * np.pi) if simplex else 1 / (np.pi * np.tanh(np.pi))
        by_trace = spreads * trace * sums[cells, fluxes.REACH]
        by_robin = by_trace * least > swings
        np.add.at(within, cells, np.sqrt(by_trace) * ~by_robin)
        missed = flows.ravel()[halves.boundary] - outflows
        outside = np.abs(missed) * np.sqrt(np.where(np.isinf(resistances), 0.0, resistances))
        outside[by_robin] += np.sqrt(swings[by_robin] / least[by_robin])
        squares = within**2
        np.add.at(squares, cells, outside**2)
        return squares
