"""A scheme on a lattice, as a graph whose rows share stencils."""

from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.kernels import voxels
from edgems.linalg.krylov import ratio
from edgems.multigrid.blocks import BlockGraph
from edgems.multigrid.graph import Edges, Graph, Links, delivered, joined, place_along
from edgems.multigrid.seam import Seam
from edgems.runtime.halo import Halo
from edgems.text import option
from edgems.upscaling.voxels.lattice import FACE, GHOSTS, Lattice
from edgems.upscaling.voxels.schemes import Scheme, with_seals

_CHUNK = 2**17  # points
_ROUNDING = 1e-12  # of a cell's largest conductance
_SLOTS = 2**17  # keys that are remembered


class _Stencils(NamedTuple):
    nodes: np.ndarray  # as in `add_rows`
    ends: np.ndarray
    lengths: np.ndarray  # of the stencils
    slants: np.ndarray  # of their edges
    weights: np.ndarray
    strengths: np.ndarray


def count_nodes(lattice: Lattice, scheme: Scheme) -> int:
    """On all ranks, with none on the borders of the two-point scheme. Collective."""
    _, _, first, count = _numbered(lattice.kinds, lattice, scheme)
    start = GHOSTS * lattice.strides[-1]
    return lattice.comm.allreduce(count - int(first[start]) if start < len(first) else 0)


def _numbered(
    kinds: np.ndarray, lattice: Lattice, scheme: Scheme
) -> tuple[Scheme, np.ndarray, np.ndarray, int]:
    """The scheme that has the points' codes; those codes; each point's first node; the count."""
    codes: np.ndarray = np.zeros(kinds.size, np.uint8)
    kinds, around = kinds.ravel(), scheme.around @ lattice.strides
    if scheme.nodal and lattice.sealing:
        passes = (lattice.passes @ (1 << np.arange(lattice.dim))).astype(np.int32)[kinds]
        keys = sum(np.roll(passes, -step) << lattice.dim * c for c, step in enumerate(around))
        keys, codes = np.unique(
            keys * (np.arange(len(kinds)) >= -around.min()), return_inverse=True
        )
        scheme = with_seals(lattice.dim, lattice.sealing, keys)
    else:
        voxels.mark(kinds, around, codes)
    if not scheme.nodal:
        faces = np.flatnonzero(kinds == FACE)
        for axis, step in enumerate(around[1:]):
            apart = faces[kinds[faces + step] == FACE]  # two faces are never joined
            if axis in lattice.sealing:
                passes = lattice.passes[kinds, axis]
                apart = np.append(apart, np.flatnonzero(~(passes & np.roll(passes, -step))))
            codes[apart] &= ~np.uint8(2 << axis)
    first = np.empty(kinds.size, np.int32)
    count = voxels.number(codes, np.count_nonzero(scheme.members, axis=1), first)
    return scheme, codes, first, count


class Network:
    """Its nodes are in the order of the grid. Collective.

    Attributes:
        points: Each node's place in the lattice.
        members: The cells around it that each node joins, as bits.
        groups: Each node's group of parts.
        slants: Of the stencils' edges.
        table: By kind and axis, the cells' conductances or, in the two-point scheme, resistances.
            For a displacement, `Lattice.stiffnesses`.
    """

    def __init__(self, lattice: Lattice, scheme: Scheme) -> None:
        self.lattice, self.scheme, self.table = lattice, scheme, lattice.conductances
        kinds, groups, layer = lattice.kinds, lattice.groups.of_cell, int(lattice.strides[-1])
        if scheme.block:
            self.table = lattice.stiffnesses()
        elif scheme.nodal and lattice.sealing and lattice.periodic:
            # With no held side, a cell's potential is free along an axis that it seals.
            self.table = np.maximum(self.table, _ROUNDING * self.table.max(axis=1, keepdims=True))
        if not scheme.nodal:
            kinds, groups = _with_faces(lattice)
            self.table = ratio(np.ones_like(self.table), self.table)
        scheme, codes, numbers, _ = _numbered(kinds, lattice, scheme)
        self.scheme, self._grid = scheme, (kinds.ravel(), codes, numbers)
        del codes, numbers
        start, down = GHOSTS * layer, scheme.steps[..., -1] < 0
        second, stored = min(start + layer, kinds.size), np.zeros(3, np.int64)
        # The first layer's edges to the one below belong to two ranks.
        below = _joined(self._rows(start, second, down, stored.copy()))
        rows = _joined(
            self._rows(start, second, ~down, stored) + self._rows(second, kinds.size, True, stored)
        )
        del self._grid
        if lattice.comm.allreduce(max(stored.max(), rows.nodes.shape[1]) >= 2**31 - 1):
            raise InputError(
                "too many cells for one thread or rank: use more, or take a part with "
                f"{option('crop')}"
            )
        self.points, self.members = rows.nodes[0].copy(), rows.nodes[1].astype(np.uint8)
        codes = np.arange(len(scheme.entries)).clip(1)
        first = (scheme.around @ lattice.strides)[np.log2(codes & -codes).astype(int)]
        self.groups = groups.ravel()[self.points + first.astype(np.int32)[self.members]]
        self.slants, n = rows.slants, len(self.points)
        cut = _cut(Halo(lattice.comm, n, np.empty(0, np.int64)), _edges(below))
        kind, leak = (BlockGraph, np.empty((n, 0, 0))) if scheme.block else (Graph, np.zeros(n))
        self.graph = kind(lattice.comm, _edges(rows), leak, np.zeros(n, bool), cut, self._places())

    def _places(self) -> np.ndarray:
        places = np.zeros(len(self.points), np.int32)
        for axis, cells in enumerate(self.lattice.axes):
            places |= self.along(axis, place_along(axis, cells.places))
        return places

    def _rows(
        self, start: int, stop: int, kept: np.ndarray | bool, stored: np.ndarray
    ) -> list[_Stencils]:
        """Of a range of points, with the scheme's edges that are ``kept``: a mask, or all."""
        scheme, strides, parts = self.scheme, self.lattice.strides, []
        offsets, around = scheme.steps @ strides * kept, scheme.around @ strides
        # Each edge's offset in the array goes before its `Scheme.entries`; those left out go last.
        entries = np.concatenate([offsets[..., None], scheme.entries], axis=2)
        entries = np.take_along_axis(entries, (offsets == 0).argsort(kind="stable")[..., None], 1)
        entries = np.ascontiguousarray(entries)
        most = max(1, min(_CHUNK, stop - start)) * scheme.members.shape[1]
        known = np.zeros((min(_SLOTS, 1 << most.bit_length()), len(around) + 2), np.int32)
        nodes, keys = np.empty((4, most), np.int32), np.empty((most, len(around)), np.int32)
        ends = np.empty(most * entries.shape[1], np.int32)
        tables = around, scheme.members, scheme.copy_of, entries, known, stored
        for first in range(start, max(stop, start + 1), _CHUNK):
            points = first, min(first + _CHUNK, stop)
            count, fresh, used = voxels.add_rows(points, self._grid, *tables, nodes, keys, ends)
            lengths, slants, sums = voxels.sum_cells(
                keys[:fresh], entries, self.table, scheme.shares
            )
            unit = 6.0 ** (self.lattice.dim - 1)
            sums = sums / unit if scheme.nodal else ratio(np.ones_like(sums), sums)
            both = sums[:, :-1].reshape(len(sums), *scheme.block).copy(), sums[:, -1].copy()
            parts.append(
                _Stencils(
                    nodes[:, :count].copy(), ends[:used].copy(), lengths, slants.copy(), *both
                )
            )
        return parts

    def along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """For each node, one of the ``values``, by its place along an axis of the lattice."""
        out = np.empty(len(self.points), values.dtype)
        voxels.along(self.points, self.lattice.strides[axis], values, out)
        return out

    def coordinates(self, axis: int) -> np.ndarray:
        """From the low side of each node's box."""
        cells = self.lattice.axes[axis]
        return self.along(axis, cells.offsets + cells.widths / 2 * (not self.scheme.nodal))

    def on_side(self, axis: int, end: int) -> np.ndarray:
        """A mask of the nodes on the low side (0) or the high side (1) across an axis."""
        border = self.lattice.axes[axis].border
        mask = self.along(axis, border > 0 if end else np.roll(border, self.scheme.nodal) < 0)
        if self.scheme.nodal and axis in self.lattice.sealing:
            mask[mask] = self._passing(mask, axis).any(axis=1)
        return mask

    def _passing(self, nodes: np.ndarray, axis: int) -> np.ndarray:
        """Nodes × their cells: whether each joins a cell that conducts along an axis."""
        lattice, bits = self.lattice, np.arange(len(self.scheme.around))
        kinds = lattice.kinds.ravel()[
            self.points[nodes, None] + self.scheme.around @ lattice.strides
        ]
        return lattice.passes[kinds, axis] & (self.members[nodes, None] >> bits & 1 == 1)

    def seam(self) -> Seam:
        """Joins the nodes of cells that face each other from opposite sides of a box."""
        lattice, nodes, pairs = self.lattice, self.graph.halo, []
        for axis in lattice.periodic:
            cells, stride = lattice.whole_axes[axis], lattice.strides[axis]
            sides = []
            for some in (np.flatnonzero(self.on_side(axis, end)) for end in (0, 1)):
                points = self.points[some] + (lattice.layers.start - GHOSTS) * lattice.strides[-1]
                index = points // stride % len(cells.box)
                points += (cells.box[index] - index) * stride
                meeting = self._passing(some, axis) if self.scheme.nodal else some[:, None] >= 0
                node, bit = np.nonzero(meeting)
                mine = 8 * points[node] + (bit & ~(1 << axis)), nodes.start + some[node]
                sides.append(np.hstack(lattice.comm.allgather(mine)))
            (keys, low), (others, high) = sides
            _, i, j = np.intersect1d(keys, others, assume_unique=True, return_indices=True)
            pairs.append(np.column_stack([low[i], high[j]]))
        return Seam(nodes, np.concatenate(pairs))


def _with_faces(lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """Kinds and groups, with a `FACE` in the border beside each cell that conducts."""
    inner, groups = lattice.kinds[GHOSTS:], lattice.groups.of_cell[GHOSTS:].copy()
    faces = np.zeros(inner.shape, np.uint8)
    for index, axis in enumerate(lattice.axes[::-1]):
        border = axis.border[GHOSTS if index == 0 else 0 :]
        outer = np.flatnonzero(border)
        there, beside = ((slice(None),) * index + (x,) for x in (outer, outer - border[outer]))
        passes = lattice.passes[inner[beside], lattice.dim - 1 - index]
        faces[there], groups[there] = FACE * passes, groups[beside]
    return lattice.kinds + lattice.with_ghosts(faces), lattice.with_ghosts(groups)


def _joined(parts: list[_Stencils]) -> _Stencils:
    nodes, *others = zip(*parts, strict=True)
    return _Stencils(np.concatenate(nodes, axis=1), *map(np.concatenate, others))


def _edges(rows: _Stencils) -> Edges:
    stops = np.cumsum(rows.lengths)
    starts = np.column_stack([stops - rows.lengths, stops]).ravel()
    if not len(starts):  # with no repeats, these are the starts of no rows
        starts = np.zeros(1, np.int64)
    return Edges(starts, rows.ends, *rows[-2:], np.ascontiguousarray(rows.nodes[2:].T))


def _cut(nodes: Halo, below: Edges) -> Links:
    """The edges to the ranks below, which get them too, and those from the ranks above."""
    links = below.listed(np.arange(len(below.repeats)), nodes.start)
    return joined(
        [links._replace(rows=links.rows - nodes.start), delivered(nodes, links.reversed())]
    )
