"""Loads as the user gives them: linear forms, or vectors already assembled."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from edgems.exceptions import InputError
from edgems.kernels import rows
from edgems.operator import forms
from edgems.operator.fine_space import FineSpace
from edgems.operator.operator import Operator
from edgems.operator.tabulation import Tabulator
from edgems.runtime import workers
from edgems.runtime.parallel import together

type LoadLike = ufl.Form | np.ndarray | la.Vector | PETSc.Vec


class _Assembled(NamedTuple):
    how: tuple[FineSpace, bool]  # the second is whether cells shared their quadrature
    values: list[np.ndarray]  # of the form's Functions and Constants
    vector: np.ndarray


class Load:
    """A load that is read afresh at every use. Collective.

    With ``split``, a form's Neumann and Robin terms can be had on their own too. With
    ``remember``, a form is assembled again only if its values or the mesh have changed.
    """

    def __init__(
        self, operator: Operator, load: LoadLike, split: bool, remember: bool = False
    ) -> None:
        self._operator, self._vector, self.given = operator, None, load
        self.form: fem.Form | None = None
        self.boundary_form: fem.Form | None = None
        self._source: ufl.Form | None = None
        self._kept: _Assembled | None = None
        self._by_cells = False  # whether a `Tabulator` can assemble it
        self._tabulator: Tabulator | None = None
        if isinstance(load, np.ndarray | la.Vector | PETSc.Vec):
            self._vector = load
            with together(operator.comm):
                values = self._values()
                sizes = (operator.space.unmerged.owned,), (operator.halo.size,)
                kind = operator.scalar.kind
                if values.shape not in sizes or values.dtype.kind not in "fiu" + kind:
                    raise InputError(
                        f"an assembled load must hold one {'real ' * (kind == 'f')}number for each "
                        f"local dof of the space ({sizes[0][0]:,}), not {values.dtype} of shape "
                        f"{values.shape}"
                    )
            return
        if forms.is_zero(load):
            if remember:
                self.form = operator.compile(ufl.ZeroBaseForm((ufl.TestFunction(operator.V),)))
        else:
            forms.check_load(load, operator.V)
            self.form, self._source = operator.compile(load), load if remember else None
            self._by_cells = {i.integral_type() for i in load.integrals()} <= {
                "cell",
                "exterior_facet",
            }
            if split and (on_facets := load.integrals_by_type("exterior_facet")):
                self.boundary_form = operator.compile(ufl.Form(on_facets))

    @property
    def is_vector(self) -> bool:
        return self._vector is not None

    @property
    def may_hold_a_solution(self) -> bool:
        """Whether it is a vector, or has a Function with the elements of the solution."""
        functions = self.given.coefficients() if isinstance(self.given, ufl.Form) else ()
        element = self._operator.V.ufl_element()
        return self.is_vector or any(f.ufl_element() == element for f in functions)

    def _values(self) -> np.ndarray:
        if isinstance(self._vector, PETSc.Vec):
            return self._vector.array_r
        return np.asarray(getattr(self._vector, "array", self._vector))

    def assemble(self) -> np.ndarray:
        """Its entries at V's owned dofs."""
        operator, kept = self._operator, self._kept
        if self._vector is not None:
            return self._values()[: operator.space.unmerged.owned]
        # Only where a has a term in u itself could sharing be felt, and there it is watched.
        elements = operator.elements
        shares = elements.sums is None or (elements.shareable and elements.shares_quadrature)
        if self._source is None:
            return self._summed(shares)
        values, how = [f.x.array for f in self._source.coefficients()], (operator.space, shares)
        values += [c.value for c in self._source.constants()]
        same = kept and kept.how == how and all(map(np.array_equal, values, kept.values))
        if operator.comm.allreduce(bool(same), op=MPI.LAND) and kept:
            return kept.vector
        self._kept = _Assembled(how, [v.copy() for v in values], self._summed(shares))
        return self._kept.vector

    def _summed(self, shares: bool) -> np.ndarray:
        operator, space = self._operator, self._operator.space
        if not self._by_cells:
            return operator.assemble(self.form)
        tabulator = self._tabulator or Tabulator(self.given, self.form, space)
        # It has a list of the cells, which is too much to keep for each of many loads.
        self._tabulator = None if self._source is None else tabulator
        packed, total = tabulator.pack(), np.zeros((space.halo.size, 1), operator.scalar)

        def parts(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            vectors = tabulator.tabulate(cells, packed, shares)
            return space.dofmap.take(cells, axis=0).ravel(), vectors.reshape(-1, 1)

        for dofs, values in workers.streamed(parts, tabulator.batches(None)):
            rows.add(total, dofs, values)
        vector = total[:, 0]
        vector[space.in_V] = vector.copy()
        return space.unmerged.reduce(vector)


def assemble(
    operator: Operator,
    loads: Sequence[Load],
    room: np.ndarray | None = None,
    any_balance: bool = False,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The loads as checked columns, and their boundary parts if any has one. Collective.

    With ``any_balance``, a net load on a free body is taken off, and not refused.
    """
    shape = operator.halo.owned, len(loads)
    vectors = np.empty(shape, operator.scalar, order="F") if room is None else room[:, : len(loads)]
    space, scaling = operator.space, operator.scaling
    # A load may cancel across a periodic seam. What rounding leaves of it is no imbalance.
    terms = np.empty(shape) if (periodic := space.period.any()) else vectors
    for i, load in enumerate(loads):
        vectors[:, i] = space.from_V(given := load.assemble())
        if periodic:
            terms[:, i] = scaling.of_loads(space.from_V(np.abs(given)))
    operator.nullspace.balance(scaling.of_loads(vectors), terms, refuse=not any_balance)
    if all(load.boundary_form is None for load in loads):
        return vectors, None
    boundary = [space.from_V(operator.assemble(load.boundary_form)) for load in loads]
    return vectors, scaling.of_loads(np.column_stack(boundary))


def as_given(operator: Operator, load: LoadLike) -> np.ndarray:
    """A load's vector in the user's units, balanced or not. Collective."""
    vector = operator.space.from_V(Load(operator, load, split=False).assemble())
    if operator.comm.allreduce(not np.isfinite(vector).all(), op=MPI.LOR):
        raise InputError("the load is NaN or infinite: every coefficient of L must be finite")
    return np.array(vector, operator.scalar)
