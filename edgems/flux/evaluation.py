"""Evaluating the user's expressions at points in the cells, or on the facets, of a measure."""

from collections.abc import Iterator
from functools import partial

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.comparison_checker import do_comparison_check
from ufl.classes import Expr

from edgems import compat
from edgems.exceptions import InputError
from edgems.flux.features import thin_features
from edgems.flux.halves import Halves
from edgems.flux.intervals import CellRanges
from edgems.operator import Operator, forms
from edgems.runtime.parallel import together

CHUNK = 2**20  # numbers
# Margins, over the largest coordinate. On ds, people pick a side by tests such as x > 1 − 1e-8.
_IN_CELLS, _ON_FACETS = 4e-11, 4e-8
_WIDEST = 0.01  # of a cell


class Evaluator:
    """Entities are owned cells, or rows of (cell, local facet). Collective."""

    def __init__(self, operator: Operator, halves: Halves) -> None:
        self._operator, self._halves, self._mesh = operator, halves, operator.V.mesh

    def compiled(self, values: Expr, points: np.ndarray) -> fem.Expression:
        if self._operator.scalar.kind == "c":  # as for a form: C cannot order complex numbers
            values = do_comparison_check(expand_derivatives(values))
        return fem.Expression(values, points, self._mesh.comm, jit_options=forms.fast_jit_options())

    def _every(self, integral: ufl.Integral) -> np.ndarray:
        """All the cells, or all the halves, that its measure may cover."""
        on_cells = integral.integral_type() == "cell"
        return np.arange(self._halves.shape[0]) if on_cells else self._halves.exterior

    def covered(self, integral: ufl.Integral) -> np.ndarray | None:
        """Its cells or halves, or None for all. Refuses any that no flux can follow."""
        if integral.subdomain_id() == "everywhere":
            return None
        q = ufl.conj(ufl.TestFunction(self._operator.cell_space))
        form = self._operator.compile(ufl.Form([integral.reconstruct(q, metadata={})]))
        rows = np.concatenate([some.entities for some in compat.integrals(form)])
        covered = rows[:, 0] if rows.shape[1] == 1 else rows @ [self._halves.shape[1], 1]
        with together(self._operator.comm):
            if (
                len(np.unique(covered)) < len(covered)
                or (rows[:, 0] >= self._halves.shape[0]).any()
            ):
                raise InputError(
                    "a measure lists a cell or a facet twice, or on a rank that does not own it: "
                    "for the flux and the bound, list each once"
                )
            if not np.isin(covered, self._every(integral)).all():
                raise InputError(
                    "a term on ds lies on facets inside the mesh, where the flux would jump: for "
                    "the flux and the bound, give it as a term on dx in the cells beside them"
                )
        return covered

    def entities(self, integral: ufl.Integral, covered: np.ndarray | None) -> np.ndarray:
        """Those that it has `covered`, as dolfinx lists them."""
        covered = self._every(integral) if covered is None else covered
        on_cells = integral.integral_type() == "cell"
        return covered.astype(np.int32) if on_cells else self._halves.entities(covered)

    def _chunks(
        self, scalars: list[Expr], points: np.ndarray, entities: np.ndarray
    ) -> Iterator[np.ndarray]:
        self._mesh.topology.create_entity_permutations()
        expression = self.compiled(ufl.as_vector(scalars), points)
        step = max(1, CHUNK // (len(points) * len(scalars)))
        for start in range(0, len(entities), step):
            yield expression.eval(self._mesh, entities[start : start + step]).real

    def on(self, entities: np.ndarray) -> CellRanges:
        """With margins that allow for the rounding of a switch that is meant to follow the mesh."""
        space, cell, on_cells = self._operator.space, self._halves.cell, entities.ndim == 1
        shape = cell if on_cells else basix.cell.subentity_types(cell)[-2][0]
        corners = space.x[space.dofmap[entities if on_cells else entities[:, 0]]]
        reach = (_IN_CELLS if on_cells else _ON_FACETS) * np.abs([space.lower, space.upper]).max()
        margins = np.minimum(reach / np.ptp(corners, axis=1).min(axis=1), _WIDEST)
        return CellRanges(shape, partial(self._chunks, entities=entities), margins)

    def values_on(
        self, scalars: list[Expr], points: np.ndarray, entities: np.ndarray
    ) -> np.ndarray:
        """Entities × points × scalars."""
        none = np.empty((0, len(points), len(scalars)))
        return np.concatenate([none, *self._chunks(scalars, points, entities)])

    def refuse_thin_features(self, data: Expr, entities: np.ndarray, name: str) -> None:
        """Refuse ``data`` with a feature on these ``entities`` that every rule could miss."""
        space, on_cells = self._operator.space, entities.ndim == 1
        found = entities[thin_features(space.comm, data, partial(self.on, entities))]
        if place := space.first_place(space.dofmap[found if on_cells else found[:, 0], 0]):
            raise InputError(
                f"{name} has a conditional that switches, or a function too steep for any rule of "
                f"quadrature, within a {'cell' if on_cells else 'facet'} near {place}, so no bound "
                "can be certified: fit or refine the mesh to it, or interpolate it into a "
                "Function that is constant in each cell"
            )
