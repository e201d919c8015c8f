"""Joining a graph's nodes in pairs, and the graph of those pairs. Edges are as in `relaxation`."""

import numpy as np

from edgems.kernels.native import at, kernel, release, subroutine
from edgems.kernels.relaxation import Pattern, opened, row

_TIE = 1.1  # a later neighbour must be this much better, so that rounding does not choose


@kernel
def match(
    pattern: Pattern, strengths: np.ndarray, lightness: np.ndarray, least: float, parent: np.ndarray
) -> int:
    """Number the pairs from 1, into ``parent``, and return their count + 1.

    A pair's quality is its strength times the sum of its nodes' ``lightness``, and must exceed
    ``least``. A node left alone may follow a neighbour's pair. Those of no lightness get 0.
    """
    n, rows, s, light = len(parent), opened(pattern), at(strengths, 0), at(lightness, 0)
    open_, alone = (lightness > 0).view(np.uint8), np.zeros(n, np.uint8)
    is_open = at(open_, 0)
    for i in range(n - 1, -1, -1):
        if is_open[i]:
            best, partner = least, i
            edges, J, origin = row(rows, i)
            for e in edges:
                j = origin + J[e]
                quality = s[e] * (light[i] + light[j]) * is_open[j]
                if quality > best:
                    best, partner = _TIE * quality, j
            parent[i] = parent[partner] = i
            is_open[partner], alone[i] = False, partner == i
    release(open_)
    return _finish(pattern, strengths, lightness, least / 2, alone, parent)


@kernel
def join_in_boxes(
    pattern: Pattern, strengths: np.ndarray, lightness: np.ndarray, least: float,
    boxes: np.ndarray, parent: np.ndarray,
) -> int:  # fmt: skip
    """As `match`, but all nodes of a box join whose edge is good enough for the heavier one."""
    n, rows, alone = len(parent), opened(pattern), np.ones(len(parent), np.uint8)
    s, light, box, P = at(strengths, 0), at(lightness, 0), at(boxes, 0), at(parent, 0)
    for i in range(n):
        edges, J, origin = row(rows, i)
        P[i] = mine = i
        for e in edges:
            j = origin + J[e]
            if box[i] == box[j] and s[e] * min(light[i], light[j]) > least:
                alone[i] = alone[j] = 0
                while P[j] != j:
                    j = P[j]
                P[max(j, mine)], mine = min(j, mine), min(j, mine)
    for i in range(n):
        P[i] = P[P[i]]
    return _finish(pattern, strengths, lightness, 2 * least, alone, parent)


@subroutine
def _finish(
    pattern: Pattern, strengths: np.ndarray, lightness: np.ndarray, least: float,
    alone: np.ndarray, parent: np.ndarray,
) -> int:  # fmt: skip
    """Let nodes that are alone follow a set, and turn each set's leader into its number."""
    n, rows, s, light = len(parent), opened(pattern), at(strengths, 0), at(lightness, 0)
    # A follower is judged by itself alone, lest two heavy ones be joined through a light pair.
    pull, is_alone = np.full(n, least), at(alone, 0)
    for i in range(n):
        edges, J, origin = row(rows, i)
        for e in edges:
            j = origin + J[e]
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
    return count


@kernel
def contract(
    pattern: Pattern,
    weights: np.ndarray,
    strengths: np.ndarray,
    parent: np.ndarray,
    new_starts: np.ndarray,
    new_ends: np.ndarray,
    new_weights: np.ndarray,
    new_strengths: np.ndarray,
    waiting: np.ndarray,
    waiting_sums: np.ndarray,
) -> bool:
    """Sum the edges between each two parents. SciPy's PᵀAP is slower: see the benchmarks.

    An edge that turns out to lead to a later row is put on that row's ``waiting`` list. Stores
    are made whether or not they are kept, as a branch here could not be foreseen. Returns
    whether the new lists, which are of one length, were long enough.
    """
    count, rows, P = len(new_starts) - 1, opened(pattern), at(parent, 0)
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
            edges, J, origin = row(rows, i)
            for e in edges:
                b = int(P[origin + J[e]])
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
        if max(used, fresh) + degree > len(new_ends):
            return False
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
    return True
