"""When congruent cells may share their quadrature.

If a form does not mention x, cells that are translates of each other and have the same coefficients
have the same matrix. If it is also linear in those, their matrices are combinations of a few. On a
grid that saves most of assembly.
"""

import math

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

_ADDITIVE = (
    classes.Sum,
    classes.ListTensor,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Transposed,
    classes.Conj,
    classes.Variable,
)
_MULTIPLICATIVE = (classes.Product, classes.Inner, classes.Dot, classes.Outer)
_SHAPES = (
    classes.CellDiameter,
    classes.CellVolume,
    classes.Circumradius,
    classes.MaxCellEdgeLength,
    classes.MinCellEdgeLength,
)


def is_homogeneous(a: ufl.Form) -> bool:
    """Whether the cell integrands are the same everywhere, but for their Functions."""
    terms = (term.integrand() for term in a.integrals_by_type("cell"))
    nodes = (node for term in terms for node in unique_post_traversal(term))
    return all(isinstance(n, _SHAPES) for n in nodes if isinstance(n, classes.GeometricQuantity))


def is_affine(a: ufl.Form) -> bool:
    """Whether they are affine in the Functions."""
    return all(_degree(term.integrand()) <= 1 for term in a.integrals_by_type("cell"))


def _degree(integrand: classes.Expr) -> float:
    """The polynomial degree in the Functions; infinite for anything that is not known to be one."""
    degrees: dict[classes.Expr, float] = {}
    for node in unique_post_traversal(integrand):
        below = [degrees[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Coefficient):
            degrees[node] = 1
        elif isinstance(node, _MULTIPLICATIVE):
            degrees[node] = sum(below)
        elif isinstance(node, _ADDITIVE) or (isinstance(node, classes.Division) and not below[1]):
            degrees[node] = max(below)
        else:
            degrees[node] = math.inf if any(below) else 0
    return degrees[integrand]
