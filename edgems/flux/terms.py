"""The coefficients of a diffusion problem, read off its forms.

a = ∫ κ∇u·∇v + c u v dx + ∫ α u v ds, and L = ∫ f v + F·∇v dx + ∫ g v ds.
"""

from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_type
from ufl.checks import is_cellwise_constant
from ufl.classes import Expr, Grad, Zero

from edgems.exceptions import InputError
from edgems.flux.evaluation import CHUNK, Evaluator
from edgems.flux.halves import Halves
from edgems.operator import Operator, cells, forms
from edgems.runtime.parallel import together


class _Term(NamedTuple):
    integral: ufl.Integral  # one of those with its measure
    values: Expr
    covered: np.ndarray | None  # its cells, or its halves; None for all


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

    def __init__(
        self, operator: Operator, halves: Halves, L: ufl.Form | None, u: fem.Function
    ) -> None:
        self._operator, self._halves, self._mesh, self._u = operator, halves, operator.V.mesh, u
        self._sign = fem.Constant(
            self._mesh, operator.scalar.type(operator.scaling.fields.signs[0])
        )
        self.evaluator = Evaluator(operator, halves)
        self._by_form: list[list[_Term]] = []
        measures: dict[tuple[object, ...], list[_Term]] = {}
        for form in [operator.a] if L is None or forms.is_zero(L) else [operator.a, L]:
            if any(f.ufl_element().is_quadrature for f in form.coefficients()):
                refuse("a coefficient is known only at quadrature points")
            self._by_form.append([])
            for integral in expand_derivatives(form).integrals():
                kind, where = integral.integral_type(), integral.subdomain_id()
                key = kind, where, None if where == "everywhere" else id(integral.subdomain_data())
                alike, values = measures.setdefault(key, []), self._read(integral)
                covered = alike[0].covered if alike else self.evaluator.covered(integral)
                alike.append(_Term(integral, values, covered))
                self._by_form[-1].append(alike[-1])
        terms = [
            first._replace(values=self._sign * sum((term.values for term in rest), first.values))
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

    def refuse_thin_features(self) -> None:
        """Refuse forms with a feature that every rule of quadrature could miss."""
        for name, terms in zip("aL", self._by_form, strict=False):
            for integral, _, covered in terms:
                entities = self.evaluator.entities(integral, covered)
                self.evaluator.refuse_thin_features(integral.integrand(), entities, name)

    def energies(self, w: Expr, support: np.ndarray, degree: int) -> np.ndarray:
        """a(w, w) in each owned cell, for a w that is zero outside the cells of its ``support``."""
        operator, total = self._operator, np.zeros(self._halves.shape[0])
        q = self._sign * ufl.conj(ufl.TestFunction(operator.cell_space))
        for integral, _, covered in self._by_form[0]:
            entities, integrand = self.evaluator.entities(integral, covered), integral.integrand()
            entities = entities[
                np.isin(entities if entities.ndim == 1 else entities[:, 0], support)
            ]
            cut = integral.reconstruct(
                ufl.replace(integrand, dict.fromkeys(extract_arguments(integrand), w)) * q,
                subdomain_id=1,
                subdomain_data=[(1, entities.ravel())],
                metadata={"quadrature_degree": degree},
            )
            total += cells.assemble(operator, operator.compile(ufl.Form([cut])))
        return total

    def in_cells(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some owned cells at a time, and their data as cells × points × columns.

        The call is collective, and the iteration is not.
        """
        count, dim = len(self._operator.space.dofmap), self._operator.space.dim
        parts = [
            (term.covered, self.evaluator.compiled(term.values, points)) for term in self._cells
        ]
        masks = [x if x is None else np.bincount(x, minlength=count) > 0 for x, _ in parts]
        step = max(1, CHUNK // (len(points) * (dim * dim + dim + 2)))

        def chunk(start: int) -> tuple[np.ndarray, np.ndarray]:
            some = np.arange(start, min(start + step, count), dtype=np.int32)
            data = np.zeros((len(some), len(points), dim * dim + dim + 2), self._operator.scalar)
            for mask, (_, expression) in zip(masks, parts, strict=True):
                where = slice(None) if mask is None else np.flatnonzero(mask[some])
                if len(some[where]):
                    data[where] += expression.eval(self._mesh, some[where])
            return some, _real(data)

        return map(chunk, range(0, count, step))

    def on_facets(self, points: np.ndarray) -> np.ndarray:
        """`Halves.exterior` × points × (α, the outflow, and the area's density)."""
        halves, domain = self._halves.exterior, self._mesh
        entities = self._halves.entities(halves)
        shape = ufl.as_vector([abs(ufl.classes.FacetJacobianDeterminant(domain))])
        data = np.zeros((len(halves), len(points), 3), self._operator.scalar)
        domain.topology.create_entity_permutations()
        parts: list[tuple[np.ndarray | None, Expr, slice]] = [(None, shape, slice(2, None))]
        parts += [(term.covered, term.values, slice(2)) for term in self._facets]
        for covered, values, columns in parts:
            where = (
                np.arange(len(halves))
                if covered is None
                else np.flatnonzero(np.isin(halves, covered))
            )
            expression = self.evaluator.compiled(values, points)
            if len(where):
                data[where, :, columns] += expression.eval(domain, entities[where])
        with together(self._operator.comm):
            return _real(data)

    def sources(self) -> np.ndarray:
        """∫ f − c u over each owned cell, by the rule of each term's own measure."""
        operator, column = self._operator, self._operator.space.dim * (self._operator.space.dim + 1)
        q = self._sign * ufl.conj(ufl.TestFunction(operator.cell_space))
        total = np.zeros(len(operator.space.dofmap))
        for terms in self._by_form:  # each form may have tags of its own
            integrals = [
                x.reconstruct(f * q)
                for x, values, _ in terms
                if x.integral_type() == "cell" and (f := _entry(values, column)) != Zero()
            ]
            if integrals:
                total += cells.assemble(operator, operator.compile(ufl.Form(integrals)))
        return total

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
