"""The multigrid's sweeps and transfers, on a graph whose weights are b × b blocks, or numbers.

A vector has b × m numbers for each node, where m counts the loads, or else the rigid motions.
SciPy's block matrices would have to be stored, and take the loads one after another.
"""

from typing import Any

import numpy as np

from edgems.kernels.lanes import Size, add, add_product, add_transposed, clear, zeros
from edgems.kernels.native import at, kernel, prefetch, subroutine
from edgems.kernels.relaxation import Pattern, opened, row

_AHEAD = 512  # numbers
_DEPENDENT = 1e-12  # a pivot over its diagonal entry


@kernel
def add_degrees(pattern: Pattern, weights: np.ndarray, out: np.ndarray, b: Size) -> None:
    """outᵢ += Σⱼ Wᵢⱼ."""
    rows, k = opened(pattern), len(b)
    for i in range(len(out)):
        edges, J, origin = row(rows, i)
        total = zeros(b, b)
        for e in edges:
            W, other = at(weights, e * k * k), at(out, (origin + J[e]) * k * k)
            add(total, 1.0, W, b, b)
            for entry in range(k * k):
                other[entry] += W[entry % k * k + entry // k]
        add(at(out, i * k * k), 1.0, total, b, b)


@kernel
def product(
    pattern: Pattern, weights: np.ndarray, leak: np.ndarray, x: np.ndarray, out: np.ndarray,
    b: Size, m: Size,
) -> None:  # fmt: skip
    """outᵢ = leakᵢ xᵢ + Σⱼ Wᵢⱼ (xᵢ − xⱼ). The leak may be empty."""
    rows, kk, width = opened(pattern), len(b) * len(b), len(b) * len(m)
    for i in range(len(x) // width):
        edges, J, origin = row(rows, i)
        own, total = zeros(b, m), zeros(b, m)
        add(own, 1.0, at(x, i * width), b, m)
        if leak.size:
            add_product(total, 1.0, at(leak, i * kk), own, b, b, m)
        for e in edges:
            j, step = (origin + J[e]) * width, zeros(b, m)
            add(step, 1.0, own, b, m)
            add(step, -1.0, at(x, j), b, m)
            add_product(total, 1.0, at(weights, e * kk), step, b, b, m)
            add_transposed(at(out, j), -1.0, at(weights, e * kk), step, b, b, m)
        clear(at(out, i * width), b, m)
        add(at(out, i * width), 1.0, total, b, m)


@kernel
def add_across(
    rows: np.ndarray, ends: np.ndarray, weights: np.ndarray, x: np.ndarray, out: np.ndarray,
    b: Size, m: Size,
) -> None:  # fmt: skip
    """For a plain list of edges: outᵢ += Wᵢⱼ xⱼ."""
    kk, width = len(b) * len(b), len(b) * len(m)
    for e in range(len(rows)):
        y, W = at(out, rows[e] * width), at(weights, e * kk)
        add_product(y, 1.0, W, at(x, ends[e] * width), b, b, m)


@kernel
def sweep(
    pattern: Pattern, weights: np.ndarray, inverses: np.ndarray, r: np.ndarray, x: np.ndarray,
    y: np.ndarray, back: bool, b: Size, m: Size,
) -> None:  # fmt: skip
    """Gauss–Seidel. Forward it starts from zero, and leaves the residual in y.

    On the way ``back`` it improves x, for the load r + y.
    """
    rows, n, kk, width = opened(pattern), len(inverses), len(b) * len(b), len(b) * len(m)
    for turn in range(n):
        i = n - 1 - turn if back else turn
        edges, J, origin = row(rows, i)
        total, own = zeros(b, m), zeros(b, m)
        # The processor does not foresee rows that come in reverse, each of which is read forwards.
        for entry in range(edges.start * kk, edges.stop * kk, 8):
            prefetch(at(weights, entry + (-_AHEAD if back else _AHEAD)))
        prefetch(at(J, edges.start + (-_AHEAD if back else _AHEAD)))
        add(total, 1.0, at(r, i * width), b, m)
        if back:
            add(total, 1.0, at(y, i * width), b, m)
        else:
            clear(at(y, i * width), b, m)
        for e in edges:
            add_product(total, 1.0, at(weights, e * kk), at(x, (origin + J[e]) * width), b, b, m)
        add_product(own, 1.0, at(inverses, i * kk), total, b, b, m)
        clear(at(x, i * width), b, m)
        add(at(x, i * width), 1.0, own, b, m)
        for e in edges:
            add_transposed(at(y, (origin + J[e]) * width), 1.0, at(weights, e * kk), own, b, b, m)


@kernel
def invert(blocks: np.ndarray, b: Size) -> None:
    """In place, by Gauss–Jordan. A motion that depends on the others gets zeros."""
    k = len(b)
    for node in range(len(blocks)):
        A, given = at(blocks, node * k * k), zeros(b, b)
        add(given, 1.0, A, b, b)
        for p in range(k):
            pivot = A[p * k + p]
            scale = 1 / pivot if pivot > _DEPENDENT * abs(given[p * k + p]) else 0.0
            A[p * k + p] = 1.0
            for j in range(k):
                A[p * k + j] *= scale
            for i in range(k):
                if i != p:
                    factor, A[i * k + p] = A[i * k + p], 0.0
                    for j in range(k):
                        A[i * k + j] -= factor * A[p * k + j]


@subroutine
def _set_motions(P: Any, arms: Any, i: int, m: Size) -> None:
    """Fill an m × m matrix of zeros with how node i moves, and turns, with its piece."""
    count, dim = len(m), len(m) // 3 + 1  # 1, 3 or 6 motions
    for k in range(count):
        P[k * count + k] = 1.0
    for high in range(1, dim):
        for low in range(high):
            P[low * count + dim + low + high - 1] = -arms[i * dim + high]
            P[high * count + dim + low + high - 1] = arms[i * dim + low]


@kernel
def transfer(
    parent: np.ndarray, arms: np.ndarray, fine: np.ndarray, coarse: np.ndarray, down: bool,
    b: Size, loads: Size, m: Size,
) -> None:  # fmt: skip
    """Move forces ``down`` to the pieces, and leave zeros; or add the pieces' motions to nodes."""
    count = len(loads)
    for i in range(len(parent)):
        node, piece = at(fine, i * len(b) * count), at(coarse, parent[i] * len(m) * count)
        P = zeros(m, m)
        _set_motions(P, at(arms, 0), i, m)
        if parent[i] and down:
            add_transposed(piece, 1.0, P, node, b, m, loads)
        elif parent[i]:
            add_product(node, 1.0, P, piece, b, m, loads)
        if down:
            clear(node, b, loads)


@kernel
def contract(
    pattern: Pattern, weights: np.ndarray, diagonal: np.ndarray, parent: np.ndarray,
    arms: np.ndarray, starts: np.ndarray, ends: np.ndarray, new_weights: np.ndarray,
    halves: np.ndarray, b: Size, m: Size,
) -> None:  # fmt: skip
    """Add PᵀAP to the pieces' edges. Its diagonal blocks are ``halves`` + their transposes."""
    rows, kk, mm = opened(pattern), len(b) * len(b), len(m) * len(m)
    coarse = at(ends, 0)
    for i in range(len(parent)):
        mine, P, within = parent[i], zeros(m, m), zeros(b, m)
        if mine == 0:
            continue
        edges, J, origin = row(rows, i)
        _set_motions(P, at(arms, 0), i, m)
        add_product(within, 0.5, at(diagonal, i * kk), P, b, b, m)
        for e in edges:
            theirs, W, Q = at(parent, origin + J[e])[0], at(weights, e * kk), zeros(m, m)
            _set_motions(Q, at(arms, 0), origin + J[e], m)
            if theirs == mine:
                add_product(within, -1.0, W, Q, b, b, m)
            elif theirs:
                k, moved = starts[max(mine, theirs)], zeros(b, m)
                while coarse[k] != min(mine, theirs):
                    k += 1
                if mine > theirs:
                    add_product(moved, 1.0, W, Q, b, b, m)
                    add_transposed(at(new_weights, k * mm), 1.0, P, moved, b, m, m)
                else:
                    add_transposed(moved, 1.0, W, P, b, b, m)
                    add_transposed(at(new_weights, k * mm), 1.0, Q, moved, b, m, m)
        add_transposed(at(halves, mine * mm), 1.0, P, within, b, m, m)
