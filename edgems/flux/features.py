"""Finding data that no rule of quadrature can certify.

Rules that agree may all have missed a thin layer. An interval holds every value in a cell, so it
shows each `conditional` that switches there, and each function that is too steep for the rules.
"""

from collections.abc import Callable
from functools import reduce

from mpi4py import MPI

import numpy as np
from ufl import classes as nodes
from ufl.algorithms import expand_indices
from ufl.checks import is_cellwise_constant
from ufl.classes import Expr
from ufl.corealg.traversal import unique_pre_traversal

from edgems.flux.intervals import CellRanges, Interval, Intervals, difference
from edgems.runtime.parallel import allreduce

_STEEP = 16.0  # the change of a function's argument in a cell, past which rules may miss its peak
_POLE = 100.0  # likewise, the ratio of a divisor's extremes
_FELT = 0.01  # of a function's largest value: a change in a cell that matters
_RISKY = (
    nodes.Condition, nodes.MathFunction, nodes.BesselFunction, nodes.Atan2, nodes.Power,
    nodes.Division, nodes.MinValue, nodes.MaxValue, nodes.Abs,
)  # fmt: skip


def thin_features(comm: MPI.Comm, integrand: Expr, cells: Callable[[], CellRanges]) -> np.ndarray:
    """Where among the ``cells`` a rule may miss a feature. Collective."""
    risky = {node: _scalar(node) for node in unique_pre_traversal(integrand) if _is_risky(node)}
    if not risky:
        return np.empty(0, int)
    with np.errstate(all="ignore"):
        survey = _FeatureSearch(comm, risky, Intervals(risky.values(), some := cells()))
        return np.flatnonzero(
            np.broadcast_to(survey.thin_features(integrand)[:, 0], len(some.margins))
        )


def _is_risky(node: Expr) -> bool:
    if isinstance(node, nodes.Division):
        return not is_cellwise_constant(node.ufl_operands[1])
    if isinstance(node, nodes.Power) and isinstance(node.ufl_operands[1], nodes.RealValue):
        return not 0 <= float(node.ufl_operands[1]) <= _STEEP / 2 and not is_cellwise_constant(node)
    scalar = isinstance(node, _RISKY) and not (node.ufl_shape or node.ufl_free_indices)
    return scalar and not is_cellwise_constant(node)


def _scalar(node: Expr) -> Expr:
    """What a risky node is judged by, without indices: a divisor, or else itself."""
    return expand_indices(node.ufl_operands[1] if isinstance(node, nodes.Division) else node)


class _FeatureSearch:
    """Masks are cells × 1."""

    def __init__(self, comm: MPI.Comm, risky: dict[Expr, Expr], intervals: Intervals) -> None:
        self._comm, self._risky, self._interval = comm, risky, intervals
        self._masks: dict[Expr, np.ndarray] = {}

    def thin_features(self, node: Expr) -> np.ndarray:
        if node not in self._masks:
            masks = [self.thin_features(x) for x in node.ufl_operands]
            if isinstance(node, nodes.Conditional) and node.ufl_operands[0] in self._risky:
                always, ever = self._interval(self._risky[node.ufl_operands[0]])
                masks = [masks[0], always != ever, masks[1] & (ever > 0), masks[2] & (always < 1)]
            elif isinstance(node, nodes.Division) and node in self._risky:
                masks.append(_has_pole(self._interval(self._risky[node])))
            elif node in self._risky and not isinstance(node, nodes.Condition):
                masks.append(self._is_steep(self._risky[node]))
            self._masks[node] = reduce(np.logical_or, masks, np.zeros((1, 1), dtype=bool))
        return self._masks[node]

    def _is_steep(self, node: Expr) -> np.ndarray:
        own, operands = self._interval(node), [*map(self._interval, node.ufl_operands)]
        last, wild = operands[-1], ~np.isfinite(own.width())
        if isinstance(node, nodes.Ln):
            return _has_pole(last)
        if isinstance(node, nodes.Atan2):  # it jumps across the negative x-axis
            return own.width() > np.pi
        if isinstance(node, nodes.Sqrt | nodes.Asin | nodes.Acos | nodes.Tan):
            return wild
        if isinstance(node, nodes.Abs):  # t + |t| is a peak if t is positive in a thin layer only
            low, high = last.flat()
            sides = allreduce(self._comm, [-low.min(initial=0.0), high.max(initial=0.0)], MPI.MAX)
            return (low < 0) & (high > 0) & (last.width() > _STEEP * sides.min())
        if isinstance(node, nodes.BesselFunction):
            return last.width() > _STEEP
        sizes = np.where(wild, 0.0, own.magnitude().flat().high)
        largest = self._comm.allreduce(sizes.max(initial=0.0), op=MPI.MAX)
        felt, change = own.width() > _FELT * largest, last.width()
        if isinstance(node, nodes.MinValue | nodes.MaxValue):
            change = difference(*operands).width() / largest
        elif isinstance(node, nodes.Power):
            base, power = operands[0].magnitude().flat(), last.flat()
            wild |= (power.low < 0) & _has_pole(base)
            change = np.abs(power).max(axis=0) * operands[0].width() / base.high
            change += np.nan_to_num(power.width() * np.abs(np.log(base.high)))
        return wild | (felt & (change > _STEEP))


def _has_pole(divisor: Interval) -> np.ndarray:
    low, high = divisor.magnitude().flat()
    return ~(high < _POLE * low)
