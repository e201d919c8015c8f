"""Telling a form's diffusion from its zeroth-order terms, before either is rounded.

A weak mass term is lost in the rounding of the matrix entries, and diffusion is lost beside a
penalty. So the form gets two constant factors, and one compiled kernel gives each part alone.
"""

from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type
from ufl.classes import Argument, Expr, Grad
from ufl.corealg.traversal import unique_pre_traversal


class Switches(NamedTuple):
    """Factors of 1 in a form. Setting one to 0 takes its terms out."""

    values: fem.Constant  # on u and v themselves: without it, diffusion is left
    slopes: fem.Constant  # on the derivatives of u: without it, rows sum to a(1, v)


def with_switches(a: ufl.Form) -> tuple[ufl.Form, Switches | None]:
    """A form equal to a, and its switches. It has none if a(1, v) = 0 by its structure."""
    expanded = expand_derivatives(a)
    if not any(
        isinstance(operand, Argument) and not isinstance(node, Grad)
        for integral in expanded.integrals()
        for node in unique_pre_traversal(integral.integrand())
        for operand in node.ufl_operands
    ):
        return a, None
    v, u = a.arguments()
    domain = u.ufl_function_space().mesh
    switches = Switches(fem.Constant(domain, 1.0), fem.Constant(domain, 1.0))
    factors = {u: switches.values * u, v: switches.values * v}
    for derivative in extract_type(expanded, Grad):
        if isinstance(of := _differentiated(derivative), Argument):
            factors[derivative] = switches.slopes * derivative if of.number() else derivative
    return ufl.replace(expanded, factors), switches


def _differentiated(node: Expr) -> Expr:
    return _differentiated(node.ufl_operands[0]) if isinstance(node, Grad) else node
