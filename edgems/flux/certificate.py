"""An answer's balanced flux and error bound, which are kept until the next answer."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from edgems.exceptions import InputError
from edgems.flux import boundary, dirichlet, terms
from edgems.flux.equilibrium import Equilibrium
from edgems.flux.halves import Halves
from edgems.operator import Operator, loads
from edgems.solve.answer import Answer


class _Balanced(NamedTuple):
    answer: Answer
    u: fem.Function
    halves: Halves
    held: np.ndarray  # a mask of `Halves.boundary`
    terms: terms.Terms
    equilibrium: Equilibrium


class Certifier:
    """Every method is collective, and takes an answer that is current, with its load."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._last: _Balanced | None = None

    def flux(self, answer: Answer, load: loads.Load) -> fem.Function:
        found = self._equilibrium(answer, load)
        return found.halves.function(found.equilibrium.flows, found.equilibrium.jacobians)

    def squares(self, answer: Answer, load: loads.Load, data: Any) -> np.ndarray:
        """The bound's square by owned cell, with the error of any exact Dirichlet ``data``."""
        return self._squares(self._equilibrium(answer, load), data)

    def _squares(self, found: _Balanced, data: Any) -> np.ndarray:
        operator, squares = self._operator, found.equilibrium.bound.squares
        if data is None:
            return squares
        given = found.halves, found.held, found.terms, found.u, dirichlet.checked(operator, data)
        return squares + dirichlet.squares(operator, *given, abs(found.answer.energy))

    def bound(self, answer: Answer, load: loads.Load, data: Any) -> float:
        """Over the energy norm of u. Refuses one that cannot be guaranteed."""
        operator, found = self._operator, self._equilibrium(answer, load)
        found.terms.refuse_thin_features()
        if data is None:
            dirichlet.refuse_clashes(operator)
            dirichlet.refuse_steps(operator, found.halves)
        found.equilibrium.bound.refuse_if_folded()
        if not found.equilibrium.bound.rules_agree:
            raise InputError(
                "no bound can be certified: quadrature does not settle, as the data swing within "
                "cells or facets, or cells are nearly degenerate; refine or smooth the mesh, or "
                "make the data constant in each cell"
            )
        energy = abs(answer.energy)
        if answer.jumps is not None:  # that is the broken energy
            energy = operator.energy.squared(operator.halo.gather(answer.guess()[:, None])).item()
        total = operator.comm.allreduce(self._squares(found, data).sum())
        return float(np.sqrt(total / (energy or 1.0)))

    def _equilibrium(self, answer: Answer, load: loads.Load) -> _Balanced:
        operator, comm = self._operator, self._operator.comm
        terms.check(operator)
        if load.is_vector:
            terms.refuse(
                "the load is an assembled vector, which does not say where its source lies"
            )
        if comm.allreduce(bool(answer.w.imag.any() or answer.offset.imag.any())):
            terms.refuse("the data are complex")
        same = np.array_equal(loads.assemble(operator, [load])[0][:, 0], answer.load)
        if comm.allreduce(not (same and np.array_equal(operator.boundary_values(), answer.values))):
            raise InputError(
                "L or the conditions have changed since the last answer: ask for the flux or the "
                "bound before you change them, and let u= be no Function that they hold"
            )
        if (last := self._last) and last.answer is answer:
            return last
        same_mesh = last and last.halves.space is operator.space
        halves = last.halves if last and same_mesh else Halves(operator.space)
        held, u = self._held(halves, answer.values), operator.function(answer.guess())
        w = operator.halo.gather(answer.scaling.to_user(answer.w.copy()).real.copy())
        read = terms.Terms(operator, halves, load.given, u)
        self._last = _Balanced(answer, u, halves, held, read, Equilibrium(halves, read, w, held))
        return self._last

    def _held(self, halves: Halves, values: np.ndarray) -> np.ndarray:
        operator = self._operator
        held = boundary.held_halves(halves, [*map(operator.mask_of, operator.bcs)])
        # Conditions that meet with one value are as one.
        level = (
            np.ptp(
                operator.halo.gather(values.real.copy())[halves.vertices(halves.boundary)], axis=1
            )
            == 0
        )
        held |= level & boundary.held_halves(halves, [operator.halo.gather(operator.dirichlet)])
        place = operator.space.first_place(boundary.strays(halves, held, operator.dirichlet))
        # One node that only fixes the level of a pure Neumann problem draws no flow.
        alone = operator.comm.allreduce(int(operator.dirichlet.sum())) == 1
        if place and not (alone and operator.nullspace.sums is None):
            raise InputError(
                f"a condition holds the node at {place}, but no whole facet of the "
                "boundary with it, and no flux can leave there: hold whole boundary facets only, "
                "and give a well or a held line inside as a source in its cells"
            )
        return held
