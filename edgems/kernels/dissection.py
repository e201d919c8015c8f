"""Nested dissection of a sum of element matrices: the plan that `frontal` carries out.

Elements are halved by coordinate, again and again. A dof is eliminated in the smallest part
that holds all of its elements. A plan depends on the topology alone, so congruent coarse
cells share one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edgems.kernels.native import kernel, subroutine

# Columns of Plan.fronts. Children come before their parent.
FIRST, LAST, LEFT, RIGHT, DEPTH, PIVOTS, WIDTH, INDEX, PANEL, UPDATE = range(10)

_MOST_KEPT = 512  # more than a grid has kinds of box; on other meshes no two are alike


class Plan(NamedTuple):
    """The fronts of a multifrontal Cholesky factorisation."""

    fronts: np.ndarray
    elements: np.ndarray  # in the order of the leaves
    slots: np.ndarray  # for each of those, where its dofs lie in the leaf's front, or −1
    indices: np.ndarray  # each front's dofs, as places in `order`, ascending
    in_parent: np.ndarray  # beside `indices`: where that dof lies in the parent's front
    order: np.ndarray  # the dofs as they are eliminated, then the kept ones
    eliminated: int
    size: int  # numbers in the factor
    work: int  # numbers of scratch


class Plans:
    """Makes each distinct plan once. Threads may share it."""

    def __init__(self, leaf: int) -> None:
        self._leaf = leaf
        self._made: dict[tuple[int, bytes, bytes], tuple[bytes, Plan]] = {}

    def get(self, dofmap: np.ndarray, kept: np.ndarray, centres: Callable[[], np.ndarray]) -> Plan:
        """The plan that eliminates all but the ``kept`` dofs; −1 pads a row of ``dofmap``.

        Those are ordered by their value in ``kept``, if it is of numbers.
        ``centres`` gives the elements' positions, in units that make them about square.
        """
        # Comparing is far faster than hashing, so the key has only some of the elements.
        step = 1 + len(dofmap) // 128
        key, whole = (len(dofmap), dofmap[::step].tobytes(), kept.tobytes()), dofmap.tobytes()
        made = self._made.get(key)
        if made is None or made[0] != whole:
            rank = kept.astype(np.uint8)
            tree, elements = _bisect(np.ascontiguousarray(centres(), dtype=float), self._leaf)
            made = whole, Plan(tree, elements, *_analyse(tree, dofmap[elements], rank))
            if len(self._made) >= _MOST_KEPT:
                self._made.clear()
            self._made[key] = made
        return made[1]


@subroutine
def _split(centres: np.ndarray, elements: np.ndarray, first: int, last: int) -> int:
    """Partition elements[first:last] across their longest axis; return where the halves meet."""
    axis, longest, cut = 0, -1.0, 0.0
    for a in range(centres.shape[1]):
        low, high, total = np.inf, -np.inf, 0.0
        for e in range(first, last):
            x = centres[elements[e], a]
            low, high, total = min(low, x), max(high, x), total + x
        if high - low > longest * (1 + 1e-6):
            # Just off the mean, so that rounding never parts a row of a grid.
            axis, longest, cut = a, high - low, total / (last - first) - 1e-6 * (high - low)
    middle = first
    for e in range(first, last):
        element = elements[e]
        below = centres[element, axis] < cut
        elements[e] = elements[middle]
        elements[middle] = element
        middle += below
    return middle if first < middle < last else (first + last) // 2


@kernel
def _bisect(centres: np.ndarray, leaf: int) -> tuple[np.ndarray, np.ndarray]:
    count = len(centres)
    elements = np.empty(count, np.int32)
    for e in range(count):
        elements[e] = e
    # Filled from the end, parents first, which leaves children before parents.
    tree = np.empty((2 * count + 1, 10), np.int64)
    stack = np.empty((count + 1, 4), np.int64)
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = 0, count, -1, 0
    waiting, node = 1, len(tree)
    while waiting:
        waiting -= 1
        node -= 1
        first, last, parent = stack[waiting, 0], stack[waiting, 1], stack[waiting, 2]
        tree[node, FIRST], tree[node, LAST] = first, last
        tree[node, LEFT] = tree[node, RIGHT] = -1
        tree[node, DEPTH] = tree[node, PIVOTS] = 0
        if parent >= 0:
            tree[parent, LEFT + stack[waiting, 3]] = node
            tree[node, DEPTH] = tree[parent, DEPTH] + 1
        if last - first > leaf:
            middle = _split(centres, elements, first, last)
            for side in range(2):
                stack[waiting, 0] = middle if side else first
                stack[waiting, 1] = last if side else middle
                stack[waiting, 2], stack[waiting, 3] = node, side
                waiting += 1
    for i in range(node, len(tree)):
        if tree[i, LEFT] >= 0:
            tree[i, LEFT] -= node
            tree[i, RIGHT] -= node
    return tree[node:].copy(), elements


@subroutine
def _rank(tree: np.ndarray, dofmap: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Each dof's place in the elimination; fills in the fronts' PIVOTS."""
    first, last = np.zeros(len(kept), np.int32), np.zeros(len(kept), np.int32)
    for e in range(len(dofmap)):
        for k in range(dofmap.shape[1]):
            dof = dofmap[e, k]
            if dof >= 0:
                if last[dof] == 0:
                    first[dof] = e
                last[dof] = e + 1
    place = np.empty(len(kept), np.int32)
    for dof in range(len(kept)):
        node = len(tree) - 1
        if kept[dof]:
            node += kept[dof]
        else:
            while tree[node, LEFT] >= 0:
                middle = tree[tree[node, LEFT], LAST]
                if first[dof] < middle < last[dof]:
                    break
                node = tree[node, LEFT + (first[dof] >= middle)]
            tree[node, PIVOTS] += 1
        place[dof] = node
    free = np.zeros(len(tree) + 257, np.int32)
    for dof in range(len(kept)):
        free[place[dof] + 1] += 1
    for node in range(len(free) - 1):
        free[node + 1] += free[node]
    for dof in range(len(kept)):
        node = place[dof]
        place[dof] = free[node]
        free[node] += 1
    return place


@kernel
def _analyse(
    tree: np.ndarray, dofmap: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int, int, int]:
    place = _rank(tree, dofmap, kept)
    order = np.empty(len(kept), np.int32)
    for dof in range(len(kept)):
        order[place[dof]] = dof
    room = 0
    for node in range(len(tree)):
        room += min(len(kept), (tree[node, LAST] - tree[node, FIRST]) * dofmap.shape[1])
    indices, in_parent = np.empty(room, np.int32), np.empty(room, np.int32)
    slots = np.empty(dofmap.shape, np.int32)
    seen, slot = np.zeros(len(kept), np.int32), np.empty(len(kept), np.int32)
    # Update matrices lie on two stacks, by parity of depth, so none is ever moved.
    top, peak = np.zeros(2, np.int64), np.zeros(2, np.int64)
    end = size = eliminated = 0
    for node in range(len(tree)):
        start, left, right = end, tree[node, LEFT], tree[node, RIGHT]
        side = tree[node, DEPTH] % 2
        if left < 0:
            for e in range(tree[node, FIRST], tree[node, LAST]):
                for k in range(dofmap.shape[1]):
                    dof = dofmap[e, k]
                    if dof >= 0 and seen[dof] != node + 1:
                        seen[dof] = node + 1
                        i = end
                        while i > start and indices[i - 1] > place[dof]:
                            indices[i] = indices[i - 1]
                            i -= 1
                        indices[i] = place[dof]
                        end += 1
            for i in range(start, end):
                slot[order[indices[i]]] = i - start
            for e in range(tree[node, FIRST], tree[node, LAST]):
                for k in range(dofmap.shape[1]):
                    slots[e, k] = slot[dofmap[e, k]] if dofmap[e, k] >= 0 else -1
        else:
            i, j = tree[left, INDEX] + tree[left, PIVOTS], tree[right, INDEX] + tree[right, PIVOTS]
            i_end = tree[left, INDEX] + tree[left, WIDTH]
            j_end = tree[right, INDEX] + tree[right, WIDTH]
            while i < i_end or j < j_end:
                a = indices[i] if i < i_end else len(kept)
                b = indices[j] if j < j_end else len(kept)
                indices[end] = min(a, b)
                if a <= b:
                    in_parent[i] = end - start
                    i += 1
                if b <= a:
                    in_parent[j] = end - start
                    j += 1
                end += 1
            top[1 - side] = tree[left, UPDATE]
        tree[node, WIDTH], tree[node, INDEX] = end - start, start
        tree[node, PANEL], tree[node, UPDATE] = size, top[side]
        size += tree[node, PIVOTS] * (end - start)
        eliminated += tree[node, PIVOTS]
        top[side] += (end - start - tree[node, PIVOTS]) ** 2
        peak[side] = max(peak[side], top[side])
    for node in range(len(tree)):
        tree[node, UPDATE] += peak[0] * (tree[node, DEPTH] % 2)
    work = peak[0] + peak[1]
    return slots, indices[:end].copy(), in_parent[:end].copy(), order, eliminated, size, work
