"""Products on a weighted graph that stores each edge once.

Row i lists its edges to the nodes before it: see `multigrid.graph.Edges`. With W for the weights,
A = D − W − Wᵀ. A library's product needs both triangles, and loses digits to contrast.
"""

from typing import Any

import numpy as np

from edgems.kernels.native import at, kernel, subroutine

type Pattern = tuple[np.ndarray, np.ndarray, np.ndarray]  # starts, ends and repeats


@subroutine
def opened(pattern: Pattern) -> Any:
    """As pointers, for `row`."""
    starts, ends, repeats = pattern
    return at(starts, 0), at(ends, 0), at(repeats, 0), len(repeats) > 0


@subroutine
def row(rows: Any, i: int) -> Any:
    """Row i, as (edges, J, origin): its edge e has the weight w[e], and ends at origin + J[e]."""
    starts, ends, repeats, repeating = rows
    first, place, origin = i, 0, 0
    if repeating:
        first, place, origin = 2 * repeats[2 * i], repeats[2 * i + 1], i
    return range(starts[first], starts[first + 1]), at(ends, place), origin


@kernel
def add_degrees(pattern: Pattern, weights: np.ndarray, out: np.ndarray) -> None:
    """outᵢ += Σⱼ wᵢⱼ."""
    rows, w = opened(pattern), at(weights, 0)
    for i in range(len(out)):
        edges, J, origin = row(rows, i)
        total, y = 0.0, at(out, origin)
        for e in edges:
            total += w[e]
            y[J[e]] += w[e]
        out[i] += total


@kernel
def add_flows(pattern: Pattern, weights: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """outᵢ += Σⱼ wᵢⱼ (xᵢ − xⱼ)."""
    rows, w = opened(pattern), at(weights, 0)
    for i in range(len(out)):
        edges, J, origin = row(rows, i)
        own, total, x, y = values[i], 0.0, at(values, origin), at(out, origin)
        for e in edges:
            j = J[e]
            flow = w[e] * (own - x[j])
            total += flow
            y[j] -= flow
        out[i] += total


@kernel
def add_energies(
    pattern: Pattern, weights: np.ndarray, u: np.ndarray, v: np.ndarray, groups: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """Add wᵢⱼ (uᵢ − uⱼ)(vᵢ − vⱼ) for each edge to its group's sum."""
    rows, w = opened(pattern), at(weights, 0)
    for i in range(len(u)):
        edges, J, origin = row(rows, i)
        total, x, y = 0.0, at(u, origin), at(v, origin)
        for e in edges:
            total += w[e] * (u[i] - x[J[e]]) * (v[i] - y[J[e]])
        at(out, groups[i])[0] += total


@kernel
def trimmed(spans: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Pairs of a start and a stop in ``values``, without the zeros at either end."""
    spans = spans.copy()
    for k in range(0, len(spans), 2):
        while spans[k] < spans[k + 1] and values[spans[k]] == 0:
            spans[k] += 1
        while spans[k] < spans[k + 1] and values[spans[k + 1] - 1] == 0:
            spans[k + 1] -= 1
    return spans


@kernel
def sum_by(parent: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """As np.bincount, which would copy and scan ``parent`` at every call."""
    sums = np.zeros(count)
    for i in range(len(parent)):
        at(sums, parent[i])[0] += values[i]
    return sums


@kernel
def eliminate(weights: np.ndarray, leak: np.ndarray) -> np.ndarray:
    """Turn a dense upper triangle of weights into Wᵀ of A = (D − W) D⁻¹ (D − Wᵀ), and return D.

    Each pivot is the sum of what its node is still joined to, so no contrast cancels in it.
    """
    n, pivots = len(leak), np.empty(len(leak))
    for p in range(n):
        pivots[p] = leak[p] + weights[p, p + 1 :].sum()
        for i in range(p + 1, n):
            if weights[p, i] != 0.0:
                share = weights[p, i] / pivots[p]
                leak[i] += share * leak[p]
                row, above = weights[i, i + 1 :], weights[p, i + 1 :]
                for j in range(len(row)):
                    row[j] += share * above[j]
    return pivots
