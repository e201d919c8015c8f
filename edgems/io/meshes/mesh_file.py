"""An unstructured mesh and its groups, as a file gave them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.rounding import flat_axis
from edgems.text import option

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
# The facets of each cell, numbered as in Abaqus. A cell's all turn the same way.
FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "hexahedron": [
        (0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0),
    ],
    "prism": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)],
}  # fmt: skip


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
    elements: tuple[np.ndarray, ...] = ()  # but for solids, their vertices, by block
    short_name: str | None = None  # by which it is found too, if no other group is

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
        numbers: For each of the file's elements of that dimension, its number without repeats.
        parents: The number of the element that each cell is, or was split from.
        remarks: What the user may not expect.
        material: κ or E, from the file's own arrays, if it is not a matter for the groups.
        ties: A constraint between nodes, such as Abaqus's *EQUATION, with its place in the file.
            It is only a condition if the mesh holds together without it.
    """

    points: np.ndarray
    cells: np.ndarray
    cell: str
    degree: int
    ordering: str
    groups: list[Group]
    note: str
    numbers: np.ndarray
    parents: np.ndarray
    remarks: list[str]
    material: Stored | None = None
    ties: str | None = None

    @property
    def dim(self) -> int:
        return CELLS[self.cell][0]

    @cached_property
    def axes(self) -> list[int]:
        """Those that it spans: two if it is a plane across the third."""
        used = np.zeros(len(self.points), dtype=bool)
        used[self.cells] = True
        across = flat_axis(self.points[used]) if self.dim == 2 else None
        return [axis for axis in range(3) if axis != across]

    @property
    def flat(self) -> bool:
        """Whether it lies in a plane of constant z."""
        return self.axes == [0, 1]


def no_cells(where: object) -> InputError:
    return InputError(
        f"{where}: no 2-D or 3-D cells: mesh the surfaces or volumes, and put them in a physical "
        "group, as gmsh saves nothing else once there is any group; a file of facets alone goes "
        f"with {option('facets')}"
    )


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
