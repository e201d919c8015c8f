"""An answer's balanced flux and error bound, which are kept until the next answer."""

import numpy as np
from dolfinx import fem

from edgems.equilibration import boundary, terms
from edgems.equilibration.equilibrium import Bound, Equilibrium
from edgems.equilibration.halves import Halves
from edgems.exceptions import InputError
from edgems.operator import Operator, loads
from edgems.runtime.threads import one_thread
from edgems.solve.answer import Answer
from edgems.text import describe


class Certifier:
    """Every method is collective, and takes an answer that is current, with its load."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._halves: Halves | None = None
        self._last: tuple[Answer, Equilibrium] | None = None

    def flux(self, answer: Answer, load: loads.Load) -> fem.Function:
        halves, found = self._equilibrium(answer, load)
        return halves.function(found.flows, found.jacobians)

    def bound(self, answer: Answer, load: loads.Load) -> tuple[Bound, float]:
        """With the energy of u."""
        operator, found = self._operator, self._equilibrium(answer, load)[1]
        if answer.jumps is None:
            return found.bound, abs(answer.energy)
        u = operator.halo.gather(answer.guess()[:, None])  # its own is the broken energy
        return found.bound, operator.energy.squared(u).item()

    def _equilibrium(self, answer: Answer, load: loads.Load) -> tuple[Halves, Equilibrium]:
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
        if self._halves and self._last and self._last[0] is answer:
            return self._halves, self._last[1]
        if not self._halves or self._halves.space is not operator.space:
            self._halves = Halves(operator.space)
        halves, held = self._halves, self._held(self._halves, answer.values)
        u = operator.function(answer.guess())
        w = operator.halo.gather(answer.scaling.to_user(answer.w.copy()).real.copy())
        with one_thread():
            found = Equilibrium(halves, terms.Terms(operator, load.given, u), w, held)
        self._last = answer, found
        return halves, found

    def _held(self, halves: Halves, values: np.ndarray) -> np.ndarray:
        operator = self._operator
        masks = [
            np.bincount(operator.dofs_of(bc), None, operator.halo.owned) > 0 for bc in operator.bcs
        ]
        held = boundary.held_halves(halves, [*map(operator.halo.gather, masks)])
        # Conditions that meet with one value are as one.
        level = (
            np.ptp(
                operator.halo.gather(values.real.copy())[halves.vertices(halves.boundary)], axis=1
            )
            == 0
        )
        held |= level & boundary.held_halves(halves, [operator.halo.gather(operator.dirichlet)])
        places = boundary.strays(halves, held, operator.dirichlet)
        # One node that only fixes the level of a pure Neumann problem draws no flow.
        alone = operator.comm.allreduce(int(operator.dirichlet.sum())) == 1
        if places and not (alone and operator.nullspace.sums is None):
            raise InputError(
                f"a condition holds the node at {describe(places[0])}, but no whole facet of the "
                "boundary with it, and no flux can leave there: hold whole boundary facets only, "
                "and give a well or a held line inside as a source in its cells"
            )
        return held
