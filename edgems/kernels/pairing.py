"""Joining a graph's nodes in pairs, and the graph of those pairs. Edges are as in `relaxation`."""

import numpy as np

from edgems.kernels.native import at, kernel, release

_TIE = 1.1  # a later neighbour must be this much better, so that rounding does not choose


@kernel
def match(
    starts: np.ndarray,
    ends: np.ndarray,
    strengths: np.ndarray,
    lightness: np.ndarray,
    least: float,
    parent: np.ndarray,
) -> int:
    """Number the pairs from 1, into ``parent``, and return their count + 1.

    A pair's quality is its strength times the sum of its nodes' ``lightness``, and must exceed
    ``least``. A node left alone may follow a neighbour's pair. Those of no lightness get 0.
    """
    n, J, s, light = len(parent), at(ends, 0), at(strengths, 0), at(lightness, 0)
    open_, alone = (lightness > 0).view(np.uint8), np.zeros(n, np.uint8)
    is_open, is_alone = at(open_, 0), at(alone, 0)
    for i in range(n - 1, -1, -1):
        if is_open[i]:
            best, partner = least, i
            for e in range(starts[i], starts[i + 1]):
                j = J[e]
                quality = s[e] * (light[i] + light[j]) * is_open[j]
                if quality > best:
                    best, partner = _TIE * quality, j
            parent[i] = parent[partner] = i
            is_open[partner], is_alone[i] = False, partner == i
    # A follower is judged by itself alone, lest two heavy ones be joined through a light pair.
    pull = np.full(n, least / 2)
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            j = J[e]
            if is_alone[i] != is_alone[j]:
                follower, leader = (i, int(j)) if is_alone[i] else (int(j), i)
                if light[leader] > 0 and s[e] * light[follower] > pull[follower]:
                    pull[follower], parent[follower] = s[e] * light[follower], parent[leader]
    number, count = np.empty(n, np.int32), 1
    for i in range(n):
        number[i] = count
        count += (light[i] > 0) & (parent[i] == i)
    for i in range(n):
        parent[i] = number[parent[i]] if light[i] > 0 else 0
    release((open_, alone))
    return count


@kernel
def contract(
    starts: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    strengths: np.ndarray,
    parent: np.ndarray,
    new_starts: np.ndarray,
    new_ends: np.ndarray,
    new_weights: np.ndarray,
    new_strengths: np.ndarray,
    waiting: np.ndarray,
    waiting_sums: np.ndarray,
) -> None:
    """Sum the edges between each two parents. SciPy's PᵀAP is slower: see the benchmarks.

    An edge that turns out to lead to a later row is put on that row's ``waiting`` list. Stores
    are made whether or not they are kept, as a branch here could not be foreseen.
    """
    count, J, P = len(new_starts) - 1, at(ends, 0), at(parent, 0)
    first, following = np.full(count, -1, np.int32), np.empty(len(parent), np.int32)
    for i in range(len(parent) - 1, -1, -1):
        following[i], first[P[i]] = first[P[i]], i
    sums, seen = np.zeros(2 * count), np.full(count, -1, np.int32)
    met, heads = np.empty(count + 1, np.int32), np.full(count, -1, np.int32)
    total, mark, found, head = at(sums, 0), at(seen, 0), at(met, 0), at(heads, 0)
    w, s = at(weights, 0), at(strengths, 0)
    used = new_starts[0] = 0
    # Spent places on the lists are used again, so that few are ever touched.
    free, fresh = -1, 0
    for a in range(count):
        i, degree, item = first[a], 0, head[a]
        while i >= 0:
            for e in range(starts[i], starts[i + 1]):
                b = int(P[J[e]])
                found[degree] = b
                degree += mark[b] != a
                mark[b] = a
                total[2 * b] += w[e]
                total[2 * b + 1] += s[e]
            i = following[i]
        while item >= 0:
            link, values = at(waiting, 2 * item), at(waiting_sums, 2 * item)
            found[degree] = b = link[0]
            degree += mark[b] != a
            total[2 * b] += values[0]
            total[2 * b + 1] += values[1]
            item, link[1], free = link[1], free, item
        later = 0
        for k in range(degree):
            at(new_ends, used)[0] = found[later] = b = found[k]
            at(new_weights, used)[0], at(new_strengths, used)[0] = total[2 * b], total[2 * b + 1]
            used += b < a
            later += b > a
        for k in range(later):
            b, item = found[k], fresh if free < 0 else free
            link, values = at(waiting, 2 * item), at(waiting_sums, 2 * item)
            free, fresh = (free, fresh + 1) if free < 0 else (link[1], fresh)
            link[0], link[1], head[b] = a, head[b], item
            values[0], values[1] = total[2 * b], total[2 * b + 1]
            total[2 * b] = total[2 * b + 1] = 0.0
        for e in range(new_starts[a], used):
            b = at(new_ends, e)[0]
            total[2 * b] = total[2 * b + 1] = 0.0
        total[2 * a] = total[2 * a + 1] = 0.0
        new_starts[a + 1] = used
    release((sums, seen, met, heads))
