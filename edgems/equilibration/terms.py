"""The coefficients of a diffusion problem, read off its forms.

a = ∫ κ∇u·∇v + c u v dx + ∫ α u v ds, and L = ∫ f v + F·∇v dx + ∫ g v ds.
"""

from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_type
from ufl.algorithms.comparison_checker import do_comparison_check
from ufl.checks import is_cellwise_constant
from ufl.classes import Expr, Grad, Zero

from edgems import compat
from edgems.exceptions import InputError
from edgems.operator import Operator, cells, forms
from edgems.runtime.parallel import together

_CHUNK = 2**20  # numbers


class _Term(NamedTuple):
    integral: ufl.Integral  # one of those with its measure
    values: Expr


def refuse(what: str) -> NoReturn:
    raise InputError(
        f"{what}: the flux and the bound are for real diffusion on scalar elements of degree 1, "
        "with reaction and Robin terms of at least zero"
    )


def check(operator: Operator) -> None:
    """What the space and the element matrices show."""
    space = operator.space
    if not space.simple:
        refuse(f"the elements are {space.description}")
    if not operator.kind.definite:
        refuse(f"a is {operator.kind.objection}")
    if space.dim != space.V.mesh.topology.dim:
        refuse("the mesh is a curved or tilted surface")


class Terms:
    """For the solution u, whose reaction and Robin terms count as sources. Collective.

    Attributes:
        even: Whether all is constant within each cell.
    """

    def __init__(self, operator: Operator, L: ufl.Form | None, u: fem.Function) -> None:
        self._operator, self._mesh, self._u = operator, operator.V.mesh, u
        self._sign = fem.Constant(
            self._mesh, operator.scalar.type(operator.scaling.fields.signs[0])
        )
        measures: dict[tuple[object, ...], list[_Term]] = {}
        for form in [operator.a] if L is None or forms.is_zero(L) else [operator.a, L]:
            if any(f.ufl_element().is_quadrature for f in form.coefficients()):
                refuse("a coefficient is known only at quadrature points")
            for integral in expand_derivatives(form).integrals():
                where = integral.subdomain_id()
                tags = None if where == "everywhere" else id(integral.subdomain_data())
                term = _Term(integral, self._read(integral))
                measures.setdefault((integral.integral_type(), where, tags), []).append(term)
        self._each = [term for some in measures.values() for term in some]
        terms = [
            _Term(first.integral, self._sign * sum((term.values for term in rest), first.values))
            for first, *rest in measures.values()
        ]
        self._cells = [term for term in terms if term.integral.integral_type() == "cell"]
        self._facets = [term for term in terms if term.integral.integral_type() != "cell"]
        self.even = all(is_cellwise_constant(term.values) for term in self._cells)
        self.on_boundary = bool(self._facets)

    def _read(self, integral: ufl.Integral) -> Expr:
        """A row of `kernels.fluxes`' data; or, on a facet, α and the outflow α u − g."""
        integrand, kind = integral.integrand(), integral.integral_type()
        if kind not in ("cell", "exterior_facet"):
            refuse(f"L has {kind.replace('_', '-')} terms")
        for node in extract_type(integrand, Grad):
            if isinstance(node.ufl_operands[0], Grad) and extract_arguments(node):
                refuse("a form has second derivatives")
        arguments, gdim = extract_arguments(integrand), self._mesh.geometry.dim
        axes, zero = self._operator.space.axes.tolist(), Zero()

        def factor(*which: int | None) -> Expr:
            """Of v and then u: of the function itself for None, and else of its slope."""
            values: dict[Expr, Expr] = {}
            for w, axis in zip(arguments, which, strict=True):
                values[w] = ufl.as_ufl(float(axis is None))
                values[Grad(w)] = Zero((gdim,)) if axis is None else ufl.unit_vector(axis, gdim)
            return ufl.replace(integrand, values)

        if len(arguments) == 2:
            if any(factor(*pair) != zero for a in axes for pair in ((a, None), (None, a))):
                refuse("a has first-order terms")
            kappa, push = [factor(a, b) for a in axes for b in axes], [zero] * len(axes)
            source = -(reaction := factor(None, None)) * self._u
        else:
            kappa, push = [zero] * len(axes) ** 2, [factor(a) for a in axes]
            source, reaction = factor(None), zero
        if kind == "cell":
            return ufl.as_vector([*kappa, *push, source, reaction])
        if any(entry != zero for entry in kappa + push):
            refuse("a term on ds has a derivative")
        return ufl.as_vector([reaction, -source])

    def _compiled(self, values: Expr, points: np.ndarray) -> fem.Expression:
        if self._operator.scalar.kind == "c":  # as for a form: C cannot order complex numbers
            values = do_comparison_check(expand_derivatives(values))
        return fem.Expression(values, points, jit_options=forms.fast_jit_options())

    def _covered(self, integral: ufl.Integral, halves: int) -> np.ndarray | None:
        """Its cells, or its halves; None for all."""
        if integral.subdomain_id() == "everywhere":
            return None
        q = ufl.conj(ufl.TestFunction(self._operator.cell_space))
        form = self._operator.compile(ufl.Form([integral.reconstruct(q, metadata={})]))
        rows = np.concatenate([some.entities for some in compat.integrals(form)])
        return rows[:, 0] if rows.shape[1] == 1 else rows @ [halves, 1]

    def in_cells(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some owned cells at a time, and their data as cells × points × columns.

        The call is collective, and the iteration is not.
        """
        count, dim = len(self._operator.space.dofmap), self._operator.space.dim
        parts = [
            (self._covered(integral, 1), self._compiled(values, points))
            for integral, values in self._cells
        ]
        masks = [x if x is None else np.bincount(x, minlength=count) > 0 for x, _ in parts]
        step = max(1, _CHUNK // (len(points) * (dim * dim + dim + 2)))

        def chunk(start: int) -> tuple[np.ndarray, np.ndarray]:
            some = np.arange(start, min(start + step, count), dtype=np.int32)
            data = np.zeros((len(some), len(points), dim * dim + dim + 2), self._operator.scalar)
            for mask, (_, expression) in zip(masks, parts, strict=True):
                where = slice(None) if mask is None else np.flatnonzero(mask[some])
                if len(some[where]):
                    data[where] += expression.eval(self._mesh, some[where])
            return some, _real(data)

        return map(chunk, range(0, count, step))

    def on_facets(self, halves: np.ndarray, count: int, points: np.ndarray) -> np.ndarray:
        """Halves × points × (α, the outflow, and the area's density)."""
        entities, domain = np.column_stack(np.divmod(halves, count)).astype(np.int32), self._mesh
        shape = ufl.as_vector([abs(ufl.classes.FacetJacobianDeterminant(domain))])
        data = np.zeros((len(halves), len(points), 3), self._operator.scalar)
        domain.topology.create_entity_permutations()
        parts: list[tuple[np.ndarray | None, Expr, slice]] = [(None, shape, slice(2, None))]
        parts += [
            (self._covered(integral, count), values, slice(2)) for integral, values in self._facets
        ]
        for covered, values, columns in parts:
            where = (
                np.arange(len(halves))
                if covered is None
                else np.flatnonzero(np.isin(halves, covered))
            )
            expression = self._compiled(values, points)
            if len(where):
                data[where, :, columns] += expression.eval(domain, entities[where])
        with together(self._operator.comm):
            return _real(data)

    def sources(self) -> np.ndarray:
        """∫ f − c u over each owned cell, by the rule of each term's own measure."""
        operator, column = self._operator, self._operator.space.dim * (self._operator.space.dim + 1)
        q = self._sign * ufl.conj(ufl.TestFunction(operator.cell_space))
        terms = [
            x.reconstruct(f * q)
            for x, values in self._each
            if x.integral_type() == "cell" and (f := _entry(values, column)) != Zero()
        ]
        if not terms:
            return np.zeros(len(operator.space.dofmap))
        return cells.assemble(operator, operator.compile(ufl.Form(terms)))

    def reacted(self, power: int = 1) -> float:
        """About ∫ c |u|ᵖ dx + ∫ α |u|ᵖ ds, on all ranks."""
        operator, sums = self._operator, self._operator.nullspace.sums
        if sums is None:
            return 0.0
        u = self._u.x.array[operator.space.in_V][: len(sums)]
        return operator.comm.allreduce(float(np.abs(sums * u**power).sum()))


def _entry(vector: Expr, column: int) -> Expr:
    return expand_derivatives(vector[column])


def _real(data: np.ndarray) -> np.ndarray:
    if data.dtype.kind == "c" and data.imag.any():
        refuse("the data are complex")
    if not np.isfinite(data).all():
        raise InputError("a coefficient is NaN or infinite in some cell: it must be finite")
    return np.ascontiguousarray(data.real)
