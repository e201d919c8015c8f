"""Flows along the edges of a graph, from each row's node to the edge's end.

They are listed row after row. Row i has those from places[i] on, even if its stencil is shared.
"""

import numpy as np

from edgems.kernels.native import at, kernel
from edgems.kernels.relaxation import Pattern, opened, row


@kernel
def driven(pattern: Pattern, weights: np.ndarray, u: np.ndarray, flows: np.ndarray) -> None:
    """wᵢⱼ (uᵢ − uⱼ)."""
    rows, place = opened(pattern), 0
    for i in range(len(u)):
        edges, J, origin = row(rows, i)
        for e in edges:
            flows[place] = at(weights, e)[0] * (u[i] - at(u, origin + J[e])[0])
            place += 1


@kernel
def take_off(pattern: Pattern, flows: np.ndarray, left: np.ndarray) -> None:
    """Take each node's net outflow off what is ``left`` there."""
    rows, place = opened(pattern), 0
    for i in range(len(left)):
        edges, J, origin = row(rows, i)
        for e in edges:
            left[i] -= flows[place]
            at(left, origin + J[e])[0] += flows[place]
            place += 1


@kernel
def between_pieces(
    pattern: Pattern, weights: np.ndarray, parent: np.ndarray, starts: np.ndarray,
    ends: np.ndarray, drops: np.ndarray, flows: np.ndarray, left: np.ndarray,
) -> None:  # fmt: skip
    """Add the flows of the pieces' graph, given as ``drops``: each over its edge's weight."""
    rows, place, P, coarse = opened(pattern), 0, at(parent, 0), at(ends, 0)
    for i in range(len(left)):
        edges, J, origin = row(rows, i)
        for e in edges:
            a, b = P[i], P[origin + J[e]]
            if a != b and weights[e] > 0:
                k = at(starts, max(a, b))[0]
                while coarse[k] != min(a, b):
                    k += 1
                flow = weights[e] * (drops[k] if a > b else -drops[k])
                flows[place] += flow
                left[i] -= flow
                at(left, origin + J[e])[0] += flow
            place += 1


@kernel
def within_pieces(
    pattern: Pattern, weights: np.ndarray, places: np.ndarray, parent: np.ndarray, count: int,
    flows: np.ndarray, left: np.ndarray,
) -> None:  # fmt: skip
    """Even out what is ``left`` in each piece, along the spanning tree of its heaviest edges."""
    rows, n = opened(pattern), len(parent)
    first, following = np.full(count, -1, np.int32), np.empty(n, np.int32)
    lengths = np.zeros(count, np.int32)
    for i in range(n - 1, -1, -1):
        following[i], first[parent[i]] = first[parent[i]], i
        lengths[parent[i]] += 1 + places[i + 1] - places[i]
    most, local = lengths[1:].max() if count > 1 else 0, np.empty(n, np.int32)
    nodes, root, degree, tie = np.empty((4, most), np.int64)
    links, heavy = np.empty((most, 3), np.int64), np.empty(most)
    for piece in range(1, count):
        i, size, found = first[piece], 0, 0
        while i >= 0:
            nodes[size], root[size], degree[size], tie[size], local[i] = i, size, 0, 0, size
            edges, J, origin = row(rows, i)
            for e in edges:
                if parent[origin + J[e]] == piece:  # kept sorted, the heaviest first
                    k = found
                    while k > 0 and heavy[k - 1] < weights[e]:
                        heavy[k] = heavy[k - 1]
                        for column in range(3):
                            links[k, column] = links[k - 1, column]
                        k -= 1
                    heavy[k], links[k, 0], links[k, 1] = weights[e], size, local[origin + J[e]]
                    links[k, 2], found = places[i] + e - edges.start, found + 1
            i, size = following[i], size + 1
        # Kruskal's method. A node keeps the XOR of its tree's edges, which for a leaf is the one.
        for k in range(found):
            a, b = links[k, 0], links[k, 1]
            while root[a] != a:
                a = root[a]
            while root[b] != b:
                b = root[b]
            if a != b:
                root[max(a, b)] = min(a, b)
                for end in (links[k, 0], links[k, 1]):
                    degree[end] += 1
                    tie[end] ^= k
        for start in range(size):
            leaf = start
            while degree[leaf] == 1:
                k, flow = tie[leaf], left[nodes[leaf]]
                other = links[k, 0] + links[k, 1] - leaf
                flows[links[k, 2]] += flow if leaf == links[k, 0] else -flow
                left[nodes[other]] += flow
                degree[leaf], degree[other], tie[other] = 0, degree[other] - 1, tie[other] ^ k
                leaf = other
