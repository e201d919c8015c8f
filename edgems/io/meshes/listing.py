"""What a mesh file holds, as plain arrays that can leave the process which read them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from edgems.io.meshes.mesh_file import CELLS, Block

_QUADRATIC = {"interval": 3, "triangle": 6, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 27}
_VTK = {
    "point": (1,), "interval": (3, 21, 68), "triangle": (5, 22, 34, 69),
    "quadrilateral": (8, 9, 23, 28, 70), "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72), "prism": (13, 26, 32, 73), "pyramid": (14, 27),
}  # fmt: skip
VTK_CELLS = {number: cell for cell, numbers in _VTK.items() for number in numbers}
_BOOKKEEPING = re.compile(
    "vtk|ObjectId|SourceElement|(Pedigree|Global)(Element|Node)Id|point_tags|cell_ids"
)


class StructuredPoints(NamedTuple):
    """One of VTK's images or rectilinear grids.

    Attributes:
        counts: Of the points along each index, the fastest first.
        points: The arrays of the points by name, as ``cells`` has those of the cells.
        lines: A rectilinear grid's coordinates along each index.
        matrix: For an image, the point of an index is at ``first + matrix @ index``.
    """

    counts: tuple[int, ...]
    points: dict[str, np.ndarray]
    cells: dict[str, np.ndarray]
    lines: list[np.ndarray]
    matrix: np.ndarray
    first: np.ndarray


@dataclass
class Listing:
    """A mesh. Elements are numbered through the ``blocks`` in turn.

    Attributes:
        sets: The elements of each set once more, with its tag.
        names: By dimension and tag.
        short_names: By name, as in `Group`.
        cell_data: One row for each element; NaN where an array has none.
        name: The mesh's, if the file has several. --variable then begins with it.
        ties: As in `MeshFile`, and so is ``ordering``.
    """

    note: str
    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    sets: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    short_names: dict[str | None, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    name: str = ""
    ties: str | None = None
    ordering: str = "vtk"

    def block(self, cell: str, nodes: np.ndarray) -> Block:
        """Elements of an order that dolfinx lacks, or past 2, keep only their vertices."""
        nodes, (dim, vertices) = nodes.astype(np.int64), CELLS[cell]
        if nodes.shape[1] == _QUADRATIC.get(cell):
            return Block(cell, 2, nodes, ())
        if dim > 1 and nodes.shape[1] > vertices and "straightened" not in self.note:
            self.note += f", with its cells of {nodes.shape[1]} nodes straightened"
        return Block(cell, 1, nodes[:, :vertices], ())

    def add_set(self, name: str | None, blocks: list[Block], tag: int | None = None) -> None:
        """Without a ``tag``, it gets the next number."""
        tag = max((b.tags[0] for b in self.sets), default=0) + 1 if tag is None else tag
        for block in blocks:
            if len(block.nodes):
                self.sets.append(block._replace(tags=(tag,)))
                if name:
                    self.names[CELLS[block.cell][0], tag] = name

    def add_cell_data(self, name: str, parts: Sequence[Any], counts: Sequence[int]) -> None:
        """From the values for runs of so many elements. A run that has none has None."""
        pairs = list(zip(parts, counts, strict=True))
        width = max(np.size(part) // max(n, 1) for part, n in pairs)
        rows = [
            np.full((n, width), np.nan) if p is None else np.reshape(p, (n, -1)) for p, n in pairs
        ]
        self.cell_data |= numeric({name: np.concatenate(rows)})

    def at(self, places: np.ndarray) -> list[Block]:
        """The elements of these numbers."""
        ends = np.cumsum([0, *(len(block.nodes) for block in self.blocks)])
        parts = np.split(np.bincount(places, minlength=ends[-1]) > 0, ends[1:])
        return [b._replace(nodes=b.nodes[x]) for b, x in zip(self.blocks, parts, strict=False)]

    def dimensions(self) -> np.ndarray:
        """Of each element."""
        dims = np.array([CELLS[block.cell][0] for block in self.blocks], dtype=np.int8)
        return dims.repeat([len(block.nodes) for block in self.blocks])


def of_points(points: np.ndarray) -> list[Block]:
    return [Block("point", 1, np.asarray(points, dtype=np.int64).reshape(-1, 1), ())]


def numeric(arrays: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The arrays of numbers, less those that a library keeps for itself."""
    found = {name: np.asarray(values) for name, values in arrays.items()}
    return {n: a for n, a in found.items() if a.dtype.kind in "fiub" and not _BOOKKEEPING.match(n)}
