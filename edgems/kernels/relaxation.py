"""Products and Gauss–Seidel sweeps on a weighted graph that stores each edge once.

Row i lists its edges to the nodes before it, as in `linalg.graph.Edges`. With W for those weights,
A = D − W − Wᵀ. A library's sweep needs both triangles, and its product loses digits to contrast.
"""

import numpy as np

from edgems.kernels.native import at, kernel


@kernel
def add_degrees(starts: np.ndarray, ends: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """outᵢ += Σⱼ wᵢⱼ."""
    J, w, y = at(ends, 0), at(weights, 0), at(out, 0)
    for i in range(len(out)):
        total = 0.0
        for e in range(starts[i], starts[i + 1]):
            total += w[e]
            y[J[e]] += w[e]
        y[i] += total


@kernel
def add_flows(
    starts: np.ndarray, ends: np.ndarray, weights: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """outᵢ += Σⱼ wᵢⱼ (xᵢ − xⱼ)."""
    J, w, x, y = at(ends, 0), at(weights, 0), at(values, 0), at(out, 0)
    for i in range(len(out)):
        own, total = x[i], 0.0
        for e in range(starts[i], starts[i + 1]):
            j = J[e]
            flow = w[e] * (own - x[j])
            total += flow
            y[j] -= flow
        y[i] += total


@kernel
def add_across(
    rows: np.ndarray, ends: np.ndarray, weights: np.ndarray, ghosts: np.ndarray, out: np.ndarray
) -> None:
    """For a plain list of edges to ghosts: outᵢ += wᵢⱼ xⱼ."""
    x, y = at(ghosts, 0), at(out, 0)
    for e in range(len(rows)):
        y[rows[e]] += weights[e] * x[ends[e]]


@kernel
def add_flows_across(
    rows: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    ghosts: np.ndarray,
    out: np.ndarray,
) -> None:
    """The same with wᵢⱼ (xᵢ − xⱼ)."""
    own, x, y = at(values, 0), at(ghosts, 0), at(out, 0)
    for e in range(len(rows)):
        y[rows[e]] += weights[e] * (own[rows[e]] - x[ends[e]])


@kernel
def sweep_forward(
    starts: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    inverse: np.ndarray,
    r: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
) -> None:
    """Solve (D − W) x = r, and write down what that leaves: Wᵀx."""
    J, w, x, left = at(ends, 0), at(weights, 0), at(values, 0), at(residuals, 0)
    for i in range(len(r)):
        row, total = range(starts[i], starts[i + 1]), r[i]
        for e in row:
            total += w[e] * x[J[e]]
        x[i] = own = total * inverse[i]
        left[i] = 0.0
        for e in row:
            left[J[e]] += w[e] * own


@kernel
def sweep_back(
    starts: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    inverse: np.ndarray,
    forward: np.ndarray,
    coarse: np.ndarray,
    values: np.ndarray,
) -> None:
    """The sweep back from ``forward`` + ``coarse``: solve (D − Wᵀ) z = D x + W y + z, in place."""
    J, w, y, z = at(ends, 0), at(weights, 0), at(coarse, 0), at(values, 0)
    for i in range(len(values) - 1, -1, -1):
        row, total = range(starts[i], starts[i + 1]), 0.0
        for e in row:
            total += w[e] * y[J[e]]
        z[i] = own = forward[i] + (total + z[i]) * inverse[i]
        for e in row:
            z[J[e]] += w[e] * own


@kernel
def sum_by(parent: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """As np.bincount, which would copy and scan ``parent`` at every call."""
    sums = np.zeros(count)
    for i in range(len(parent)):
        at(sums, parent[i])[0] += values[i]
    return sums


@kernel
def from_parents(parent: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """As np.take, which would copy ``parent`` at every call."""
    for i in range(len(parent)):
        out[i] = at(values, parent[i])[0]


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
