"""Interval arithmetic on UFL: for each cell, an interval that holds every value of a scalar."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import basix
import numpy as np
import ufl
from scipy.special import erf
from ufl import classes as nodes
from ufl.classes import Expr

# From scalars and reference points to chunks of their values, as cells × points × scalars.
type Evaluate = Callable[[list[Expr], np.ndarray], Iterator[np.ndarray]]

_LEBESGUE = 10.0  # a polynomial's largest value in a cell, over its largest on the lattice
_MONOTONE = {
    nodes.Sqrt: np.sqrt, nodes.Exp: np.exp, nodes.Ln: np.log, nodes.Sinh: np.sinh,
    nodes.Tanh: np.tanh, nodes.Asin: np.arcsin, nodes.Acos: np.arccos, nodes.Atan: np.arctan,
    nodes.Erf: erf,
}  # fmt: skip
_TRANSPARENT = nodes.Variable, nodes.Conj, nodes.Real


class Interval(NamedTuple):
    """A scalar lies between the interpolants of these, which are cells × (vertices, or 1)."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, *values: np.ndarray) -> "Interval":
        return cls(reduce(np.minimum, values), reduce(np.maximum, values))

    def flat(self) -> "Interval":
        """One interval for each whole cell."""
        return Interval(self.low.min(axis=1, keepdims=True), self.high.max(axis=1, keepdims=True))

    def width(self) -> np.ndarray:
        low, high = self.flat()
        return high - low

    def magnitude(self) -> "Interval":
        low, high = self.flat()
        crossing, sizes = (
            (low < 0) & (high > 0),
            Interval.around(np.abs(self.low), np.abs(self.high)),
        )
        return Interval(np.where(crossing, 0.0, sizes.low), sizes.high)


class CellRanges(NamedTuple):
    """Those, or the facets, that scalars are enclosed on."""

    shape: basix.CellType
    evaluate: Evaluate
    margins: np.ndarray  # the share of each that is left out along its boundary


class Intervals:
    """Called with one of the ``scalars``, or a part of one, it gives its `Interval`.

    The scalars have no free or summed indices. A condition is 1 where it holds, and else 0.
    """

    def __init__(self, scalars: Iterable[Expr], cells: CellRanges) -> None:
        leaves = list(dict.fromkeys(leaf for scalar in scalars for leaf in _leaves(scalar, set())))
        self._known = dict(zip(leaves, _of_leaves(leaves, cells), strict=True))

    def __call__(self, node: Expr) -> Interval:
        if node not in self._known:
            if isinstance(node, nodes.RealValue | nodes.Zero):
                self._known[node] = Interval.around(np.full((1, 1), float(node)))
            elif isinstance(node, _TRANSPARENT):
                self._known[node] = self(node.ufl_operands[0])
            else:
                with np.errstate(all="ignore"):
                    self._known[node] = _combined(node, *map(self, node.ufl_operands))
        return self._known[node]


def _is_leaf(node: Expr) -> bool:
    """A number that dolfinx must evaluate: a coefficient, a coordinate, or a derivative of one."""
    return node._ufl_is_terminal_ or isinstance(node, nodes.Indexed | nodes.Imag)


def _leaves(node: Expr, seen: set[Expr]) -> Iterator[Expr]:
    if node not in seen and not isinstance(node, nodes.RealValue | nodes.Zero | nodes.Label):
        seen.add(node)
        if _is_leaf(node):
            yield node
        else:
            yield from (leaf for x in node.ufl_operands for leaf in _leaves(x, seen))


def _of_leaves(leaves: list[Expr], cells: CellRanges) -> list[Interval]:
    """Each leaf's values just inside the vertices, widened by how far it bends between them."""
    elements = (f.ufl_element() for x in leaves for f in ufl.algorithms.extract_coefficients(x))
    degree = max([2, *(element.embedded_superdegree for element in elements)])
    lattice = basix.create_lattice(cells.shape, degree, basix.LatticeType.equispaced, True)
    linear = basix.create_element(basix.ElementFamily.P, cells.shape, 1)
    corners, weights = len(linear.points), linear.tabulate(0, lattice)[0, :, :, 0]
    chunks = [np.empty((0, corners + 1, len(leaves)))]
    for values in cells.evaluate(leaves, np.vstack([linear.points, lattice])):
        steps = values - values[:, :1]
        bend = np.abs(steps[:, corners:] - weights @ steps[:, :corners]).max(axis=1, keepdims=True)
        chunks.append(np.hstack([values[:, :corners], _LEBESGUE * bend]))
    inset, room = np.split(np.concatenate(chunks), [corners], axis=1)
    inset += cells.margins[:, None, None] * (inset.mean(axis=1, keepdims=True) - inset)
    return [Interval(*x) for x in np.moveaxis(np.array([inset - room, inset + room]), -1, 0)]


def difference(a: Interval, b: Interval) -> Interval:
    return Interval(a.low - b.high, a.high - b.low)


def _product(a: Interval, b: Interval) -> Interval:
    """Only a factor that is constant in each cell leaves the other one's vertices apart."""
    one, other = (
        Interval.around(*(x * y for x in p.flat() for y in q)) for p, q in ((a, b), (b, a))
    )
    return Interval(*(np.where(a.width() == 0, x, y) for x, y in zip(one, other, strict=True)))


def _combined(node: Expr, *operands: Interval) -> Interval:
    """A node's interval from those of its operands."""
    a, b = operands[0], operands[-1]
    match node:
        case nodes.Sum():
            return Interval(a.low + b.low, a.high + b.high)
        case nodes.Product() if node.ufl_operands[0] == node.ufl_operands[1]:
            return Interval(*np.square(a.magnitude().flat()))
        case nodes.Product():
            return _product(a, b)
        case nodes.Division():
            low, high = b.flat()
            crossing = np.where((low > 0) | (high < 0), 0.0, np.inf)
            return _product(a, Interval(1 / high - crossing, 1 / low + crossing))
        case nodes.Abs():
            return a.magnitude()
        case nodes.MinValue() | nodes.MaxValue():
            pick = np.minimum if isinstance(node, nodes.MinValue) else np.maximum
            return Interval(*map(pick, a.flat(), b.flat()))
        case nodes.Conditional():
            both = Interval.around(*operands[1].flat(), *b.flat())
            ends = zip(operands[1], b, both, strict=True)
            return Interval(
                *(np.where(a.low > 0, x, np.where(a.high < 1, y, z)) for x, y, z in ends)
            )
        case nodes.Condition():
            return _truth(node, a, b)
    return _of_function(node, a.flat(), b.flat())


def _truth(node: Expr, a: Interval, b: Interval) -> Interval:
    if isinstance(node, nodes.NotCondition):
        return Interval(1 - a.high, 1 - a.low)
    if isinstance(node, nodes.AndCondition | nodes.OrCondition):
        return Interval(
            *map(np.minimum if isinstance(node, nodes.AndCondition) else np.maximum, a, b)
        )
    low, high = difference(*(b, a) if isinstance(node, nodes.GT | nodes.GE) else (a, b)).flat()
    if isinstance(node, nodes.EQ | nodes.NE):
        equal, apart = (low == 0) & (high == 0), (low > 0) | (high < 0)
        always, ever = (equal, ~apart) if isinstance(node, nodes.EQ) else (apart, ~equal)
    elif isinstance(node, nodes.LT | nodes.GT):
        always, ever = high < 0, ~(low >= 0)
    else:
        always, ever = high <= 0, ~(low > 0)
    return Interval(1.0 * always, 1.0 * ever)


def _of_function(node: Expr, a: Interval, b: Interval) -> Interval:
    """For flat operands."""
    if type(node) in _MONOTONE:
        least = 0.0 if isinstance(node, nodes.Sqrt | nodes.Ln) else -np.inf
        return Interval.around(*_MONOTONE[type(node)](np.maximum(a, least)))
    match node:
        case nodes.Power():  # its extremes lie at the ends, or where the base is nearest to zero
            whole = (b.low == b.high) & (b.low % 1 == 0)
            low = np.where(whole, a.low, a.low.clip(0))
            return Interval.around(
                *(x**y for x in (low, np.clip(0.0, low, a.high), a.high) for y in b)
            )
        case nodes.Cosh():
            return Interval(*np.cosh(a.magnitude()))
        case nodes.Atan2():
            return Interval.around(*(np.arctan2(y, x) for y in a for x in b))
        case nodes.Sin() | nodes.Cos():
            turns = np.array(a) / (2 * np.pi) - isinstance(node, nodes.Sin) / 4
            ends = Interval.around(*np.cos(2 * np.pi * turns))
            trough, crest = (np.ceil(turns[0] - at) <= turns[1] - at for at in (0.5, 0.0))
            return Interval(np.where(trough, -1.0, ends.low), np.where(crest, 1.0, ends.high))
        case nodes.Tan():
            pole = np.where(np.ceil(a.low / np.pi - 0.5) <= a.high / np.pi - 0.5, np.inf, 0.0)
            return Interval(np.tan(a.low) - pole, np.tan(a.high) + pole)
    return Interval(np.full_like(b.low, -np.inf), np.full_like(b.low, np.inf))
