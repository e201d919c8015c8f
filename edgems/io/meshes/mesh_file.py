"""An unstructured mesh and its groups, as a file gave them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError

# Dimension and vertices.
CELLS = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "hexahedron": (3, 8),
    "prism": (3, 6),
    "pyramid": (3, 5),
}


class Block(NamedTuple):
    """Elements of one kind that belong to the same groups."""

    cell: str
    degree: int
    nodes: np.ndarray  # rows of the points, vertices first
    tags: tuple[int, ...]


class Group(NamedTuple):
    """A physical group: cells of the mesh, or for a lower dimension, points."""

    dim: int
    tag: int
    name: str | None
    members: np.ndarray
    elements: tuple[np.ndarray, ...] = ()  # for a lower dimension, their vertices, by block

    def __str__(self) -> str:
        return f"{self.tag}" if self.name is None else f"{self.name!r} ({self.tag})"


class Stored(NamedTuple):
    """κ as a file holds it: cells × components, or if ``nodal``, cells × their vertices."""

    note: str
    values: np.ndarray
    nodal: bool


@dataclass
class MeshFile:
    """Cells of one kind, in the node order of ``ordering`` ("gmsh" or "vtk").

    Attributes:
        numbers: The cell that each of the file's elements of that dimension is.
        kappa: From the file's own arrays, if it is not a matter for the groups.
    """

    points: np.ndarray
    cells: np.ndarray
    cell: str
    degree: int
    ordering: str
    groups: list[Group]
    note: str
    numbers: np.ndarray
    kappa: Stored | None = None

    @property
    def dim(self) -> int:
        return CELLS[self.cell][0]

    @property
    def flat(self) -> bool:
        """Whether it lies in a plane of constant z."""
        return bool(self.dim == 2 and np.ptp(self.points[:, 2]) <= 1e-12 * np.ptp(self.points))


def no_cells(where: object) -> InputError:
    return InputError(
        f"{where}: no 2-D or 3-D cells: mesh the surfaces or volumes, and put them in a physical "
        "group, as gmsh saves nothing else once there is any group; a file of facets alone goes "
        "with --facets"
    )


def collect(
    where: str,
    points: np.ndarray,
    blocks: list[Block],
    names: dict[tuple[int, int], str],
    ordering: str,
    note: str,
) -> MeshFile:
    """The elements of highest dimension are the mesh. Those in no group form group 0."""
    blocks = [block for block in blocks if len(block.nodes)]
    dim = max((CELLS[block.cell][0] for block in blocks), default=0)
    if not dim:
        raise no_cells(where)
    top = [block for block in blocks if CELLS[block.cell][0] == dim]
    kinds = sorted({(block.cell, block.degree) for block in top})
    cell, degree = kinds[0]
    if len(kinds) > 1 or cell in ("prism", "pyramid"):
        raise InputError(
            f"{where}: the mesh has {' and '.join(kind for kind, _ in kinds)} cells: use one kind "
            "of triangle, quadrilateral, tetrahedron or hexahedron"
        )
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise InputError(f"{where}: an element has a node that the file does not define")
    if not np.isfinite(points).all():
        raise InputError(f"{where}: a node's coordinates are NaN or infinite")
    # A cell is written once for each of its groups in gmsh 2.2 and XDMF.
    listed = np.concatenate([block.nodes for block in top])
    corners = np.sort(listed[:, : CELLS[cell][1]], axis=1)
    _, first, numbers = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    cells_of = iter(np.split(numbers.ravel(), np.cumsum([len(block.nodes) for block in top])))
    members: dict[tuple[int, int], list[np.ndarray]] = {}
    elements: dict[tuple[int, int], list[np.ndarray]] = {}
    loose = np.ones(len(first), dtype=bool)
    for block in blocks:
        block_dim = CELLS[block.cell][0]
        some = next(cells_of) if block_dim == dim else block.nodes.ravel()
        for tag in block.tags:
            # In gmsh a minus sign turns an entity over; it stays in the named group.
            turned = (block_dim, -tag) in names and (block_dim, tag) not in names
            key = block_dim, -tag if turned else tag
            members.setdefault(key, []).append(some)
            if block_dim == dim:
                loose[some] = False
            else:
                elements.setdefault(key, []).append(block.nodes[:, : CELLS[block.cell][1]])
    if loose.any():
        members.setdefault((dim, 0), []).append(np.flatnonzero(loose))
    groups = [
        Group(*key, names.get(key), np.unique(np.concatenate(parts)), tuple(elements.get(key, ())))
        for key, parts in sorted(members.items())
    ]
    return MeshFile(points, listed[first], cell, degree, ordering, groups, note, numbers.ravel())


def run(values: np.ndarray, stride: int, key: slice, most: int) -> int:
    """How many rows from the start share their ``key``. Looks only about as far as they go."""
    most, count = min(most, len(values) // stride), 16
    while True:
        keys = values[: min(count, most) * stride].reshape(-1, stride)[:, key]
        differs = (keys != keys[:1]).any(axis=1)
        if differs.any() or count >= most:
            return int(differs.argmax()) if differs.any() else max(most, 1)
        count *= 4


def by_tag(cell: str, degree: int, nodes: np.ndarray, tags: np.ndarray) -> list[Block]:
    """Blocks from elements that carry one tag each."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    parts = np.split(nodes[order], starts[1:])
    return [
        Block(cell, degree, part, (int(tag),)) for tag, part in zip(values, parts, strict=False)
    ]
