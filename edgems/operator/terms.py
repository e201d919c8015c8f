"""Telling a form's diffusion from its zeroth-order terms, before either is rounded.

A weak mass term is lost in the rounding of the matrix entries, and diffusion is lost beside a
penalty. So the form gets constant factors, and one compiled kernel gives each part alone.
"""

from typing import NamedTuple

import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import expand_derivatives, extract_type
from ufl.classes import Argument, Expr, Grad
from ufl.corealg.traversal import unique_pre_traversal


class Switches(NamedTuple):
    """Factors of 1 in a form. Setting one to 0 takes its terms out."""

    trial: fem.Constant  # on u itself
    test: fem.Constant  # on v itself: without these two, diffusion is left
    slopes: fem.Constant  # on the derivatives of u: without it, rows sum to a(1, v)
    reacts: bool  # whether u itself is in the form; if not, a(1, v) = 0
    tests_slopes_only: bool  # whether v itself is in no term


def with_switches(a: ufl.Form) -> tuple[ufl.Form, Switches | None]:
    """A form equal to a, and its switches. It has none if it is diffusion alone."""
    expanded = expand_derivatives(a)
    bare = {
        operand.number()
        for integral in expanded.integrals()
        for node in unique_pre_traversal(integral.integrand())
        for operand in node.ufl_operands
        if isinstance(operand, Argument) and not isinstance(node, Grad)
    }
    if not bare:
        return a, None
    v, u = a.arguments()
    domain = u.ufl_function_space().mesh
    one = default_scalar_type(1)
    trial, test, slopes = (fem.Constant(domain, one) for _ in range(3))
    switches = Switches(trial, test, slopes, u.number() in bare, v.number() not in bare)
    factors = {u: switches.trial * u, v: switches.test * v}
    for derivative in extract_type(expanded, Grad):
        if isinstance(of := _differentiated(derivative), Argument):
            factors[derivative] = switches.slopes * derivative if of.number() else derivative
    return ufl.replace(expanded, factors), switches


def _differentiated(node: Expr) -> Expr:
    return _differentiated(node.ufl_operands[0]) if isinstance(node, Grad) else node
