"""A conforming mesh of a corner-point grid.

A piece's top and bottom are each a fan of triangles about their middle, which gives it the volume
of a trilinear cell. It is filled with the cones from the middle of its top. Away from faults, every
tetrahedron then has an upright edge, and no angle near 180° however flat the piece is.
"""

from typing import NamedTuple

import basix
import numpy as np

from edgems.io.corner_points import films
from edgems.io.corner_points.draft import Draft, Nodes, volumes
from edgems.io.corner_points.faces import overlay
from edgems.io.corner_points.grid import CornerGrid, lerp
from edgems.io.corner_points.pieces import CutCells, Division, PillarLattice, pieces_of
from edgems.io.meshes.adjacency import equal_rows, split_points

INSIDE, ELSEWHERE = -1, 6  # a facet that is on none of the six sides
FACETS = np.array(basix.topology(basix.CellType.tetrahedron)[2])
_SAME = 1e-4  # of a piece's thickness: depths on a pillar that are one node


class Tetrahedra(NamedTuple):
    """Arrays are by tetrahedron, but for the ``points``.

    Attributes:
        cell: The grid's, by flat number.
        sides: By facet, the side of its block, numbered from xmin to zmax; `ELSEWHERE` on the rest
            of the outside; and `INSIDE` within, and on the walls of a seal.
    """

    nodes: np.ndarray
    points: np.ndarray
    kappa: np.ndarray
    cell: np.ndarray
    sides: np.ndarray

    def only(self, some: np.ndarray | slice) -> "Tetrahedra":
        """With just their points, in the order in which they are first used."""
        nodes = self.nodes[some]
        first = np.full(len(self.points), nodes.size, np.int32)
        np.minimum.at(first, nodes.ravel(), np.arange(nodes.size, dtype=np.int32))
        used = np.argsort(first)[: np.count_nonzero(first < nodes.size)]
        first[used] = np.arange(len(used))
        return Tetrahedra(first[nodes], self.points[used], *(values[some] for values in self[2:]))


def mesh(grid: CornerGrid, division: Division) -> Tetrahedra:
    lattice = PillarLattice(grid, division)
    pieces = films.with_level_films(grid, pieces_of(grid, division, lattice))
    # A component that is zero has sealed its faces. Within the cell it takes the next least.
    least = np.where(pieces.kappa > 0, pieces.kappa, pieces.kappa.max(axis=1, keepdims=True))
    pieces = pieces._replace(kappa=np.maximum(pieces.kappa, least.min(axis=1, keepdims=True)))
    found = _cones(grid, pieces, lattice)
    for axis in (0, 1):
        found = films.with_upright_films(grid, pieces, lattice, found, axis)
    nodes, cells, piece, kappa = found
    cell, sides = pieces.cell[piece], _sides(found, pieces, lattice)
    some, facet = np.nonzero((sides >= 0) & (sides < ELSEWHERE))
    shut = grid.kappa.reshape(-1, 3)[cell[some], sides[some, facet] // 2] == 0
    sides[some[shut], facet[shut]] = INSIDE
    sealing = kappa[:, 0] == 0
    nodes.outer[cells[sealing]] = True
    kept = np.flatnonzero(~sealing)
    kept = kept[np.argsort(piece[kept], kind="stable")]  # neighbours stay near in memory
    cells, origin = split_points(cells[kept], "tetrahedron", nodes.outer)
    points, sides = nodes.points[origin] * [1, 1, grid.z_sign], sides[kept]
    turned = volumes(points, cells) < 0
    cells[turned, :2], sides[turned, :2] = cells[turned, 1::-1], sides[turned, 1::-1]
    return Tetrahedra(cells, points, kappa[kept], cell[kept], sides).only(slice(None))


def _pillar_nodes(
    pieces: CutCells, lattice: PillarLattice
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The node at each corner of each piece; and each node's pillar and depth."""
    around = np.add.outer([0, lattice.steps[1]], [0, 1])
    pillars = np.broadcast_to(pieces.column[:, None, None, None] + around, pieces.depths.shape)
    order = np.lexsort((pieces.depths.ravel(), pillars.ravel()))
    pillars, depths = pillars.ravel()[order], pieces.depths.ravel()[order]
    new = (np.diff(pillars, prepend=-1) > 0) | (np.diff(depths, prepend=depths[0]) > 0)
    starts = np.flatnonzero(new)
    pillars, depths = pillars[starts], depths[starts]
    # The thinnest piece at a depth has the say, so that no thin layer is lost.
    thickness = (pieces.depths[:, 1] - pieces.depths[:, 0]).max(axis=(1, 2))
    slack = _SAME * np.minimum.reduceat(thickness[order // 8], starts)
    apart = np.diff(depths) > np.minimum(slack[1:], slack[:-1])
    apart = np.append(True, apart | (np.diff(pillars) > 0))
    corners = np.empty(len(order), np.int64)
    corners[order] = (np.cumsum(apart) - 1)[np.cumsum(new) - 1]
    return corners.reshape(pieces.depths.shape), pillars[apart], depths[apart]


def _cones(grid: CornerGrid, pieces: CutCells, lattice: PillarLattice) -> Draft:
    corners, pillars, depths = _pillar_nodes(pieces, lattice)
    points, count = lattice.points(pillars, depths), len(pillars)
    moves = np.stack(
        [films.moves(grid, pieces, lattice, pillars, depths, axis) for axis in (0, 1)], 1
    )
    none = np.full(count, INSIDE, np.int8)
    parts = [Nodes(points, pillars[:, None].repeat(2, 1), moves, none, np.zeros(count, bool))]
    # A piece's top shares its middle with the bottom of the piece above, if the two are one face.
    shared = np.append(False, (corners[1:, 0] == corners[:-1, 1]).all(axis=(1, 2)))
    shared &= np.append(False, np.diff(pieces.column) == 0)
    new = np.column_stack([~shared, (corners[:, 0] != corners[:, 1]).any(axis=(1, 2))])
    middles = count - 1 + np.cumsum(new).reshape(-1, 2)
    bare = np.column_stack([~shared, ~np.append(shared[1:], False)])
    rims = points[corners[new].reshape(-1, 4)]
    side = np.where(bare & pieces.on_sides[:, 2], [4, 5], INSIDE).astype(np.int8)[new]
    centres = (rims[:, 0] + rims[:, 1] + (rims[:, 2] + rims[:, 3])) / 4
    still = np.zeros((len(side), 2, 3))
    parts.append(Nodes(centres, np.full((len(side), 2), -1), still, side, bare[new]))
    cells, owners, outer = [], [], [corners[bare].ravel()]
    for axis in (0, 1):
        far, near = (corners.take(end, axis=3 - axis) for end in (1, 0))
        faces = overlay(far, near, pillars, depths, sum(len(part.points) for part in parts))
        a, b, shares = *faces.rungs.T, faces.shares[:, None]
        # Along its own face, a crossing follows only the film behind it.
        ahead = moves[b] * (np.arange(2) == axis)[:, None]
        crossings = lerp(points[a], points[b], shares), pillars[faces.rungs]
        pushed = lerp(moves[a], ahead, shares[..., None])
        parts.append(Nodes(*crossings, pushed, none[a], np.zeros(len(a), bool)))
        real = [np.append(pieces.real, False)[piece] for piece in faces.cells]
        outer.append(faces.triangles[real[0] != real[1]].ravel())
        for high, (segments, piece) in enumerate(faces.floors):
            kept, walled = (pieces.real & new[:, 1])[piece], faces.cells[high][real[high]]
            floor = np.column_stack([segments[kept, ::-1], middles[piece[kept], 1]])
            bases = np.concatenate([faces.triangles[real[high]], floor])
            owners.append(np.concatenate([walled, piece[kept]]))
            bases = bases if high == axis else bases[:, ::-1]
            cells.append(np.hstack([bases, middles[owners[-1], :1]], dtype=np.int32))
    nodes = Nodes(*map(np.concatenate, zip(*parts, strict=True)))
    nodes.outer[np.concatenate(outer)] = True
    every, piece = np.concatenate(cells), np.concatenate(owners, dtype=np.int32)
    signed = volumes(nodes.points, every)
    grid.refuse(
        pieces.cell[piece[~(signed * signed.sum() > 0)]],
        "inside out, or has no width, as its pillars cross, meet or turn back",
        "mend the pillars, or make it inactive",
    )
    return Draft(nodes, every, piece, pieces.kappa[piece])


def _sides(found: Draft, pieces: CutCells, lattice: PillarLattice) -> np.ndarray:
    """As `Tetrahedra.sides`."""
    nodes, cells, piece, _ = found
    near = np.flatnonzero(nodes.outer[cells].sum(axis=1) >= 3)
    some, facet = np.nonzero(nodes.outer[cells[near][:, FACETS]].all(axis=2))
    triangles = cells[near[some, None], FACETS[facet]]
    alone = np.ones(len(some), bool)
    alone[np.concatenate(equal_rows(np.sort(triangles, axis=1)))] = False
    some, facet, triangles = near[some[alone]], facet[alone], triangles[alone]
    side = nodes.side[triangles].max(axis=1)
    for axis, end in np.ndindex(2, 2):
        line = lattice.place(pieces.column[piece[some]], axis) + end
        on = (nodes.planes(lattice, axis)[triangles] == line[:, None]).all(axis=1)
        side[on & pieces.on_sides[piece[some], axis, end]] = 2 * axis + end
    sides = np.full(cells.shape, INSIDE, np.int8)
    sides[some, facet] = np.where(side == INSIDE, ELSEWHERE, side)
    return sides
