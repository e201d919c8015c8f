"""A mesh as most formats list it: elements in VTK's node order, named sets, and arrays."""

from dataclasses import dataclass, field

import numpy as np

from edgems.io.meshes.mesh_file import CELLS, Block

_QUADRATIC = {"interval": 3, "triangle": 6, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 27}
_VTK = {
    "point": (1,), "interval": (3, 21, 68), "triangle": (5, 22, 34, 69),
    "quadrilateral": (8, 9, 23, 28, 70), "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72), "prism": (13, 26, 32, 73), "pyramid": (14, 27),
}  # fmt: skip
VTK_CELLS = {number: cell for cell, numbers in _VTK.items() for number in numbers}


@dataclass
class Listing:
    """Elements are numbered through the ``blocks`` in turn.

    Attributes:
        sets: The elements of each set once more, with its tag.
        names: By dimension and tag.
        short_names: By name, as in `Group`.
        cell_data: One row for each element; NaN where an array has none.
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

    def chosen(self, mask: np.ndarray) -> list[Block]:
        """The elements in a mask of them all."""
        parts = np.split(mask, np.cumsum([len(block.nodes) for block in self.blocks]))
        return [
            b._replace(nodes=b.nodes[some]) for b, some in zip(self.blocks, parts, strict=False)
        ]

    def at(self, places: np.ndarray) -> list[Block]:
        """The elements of these numbers."""
        mask = np.zeros(sum(len(block.nodes) for block in self.blocks), dtype=bool)
        mask[places] = True
        return self.chosen(mask)

    def dimensions(self) -> np.ndarray:
        """Of each element."""
        dims, counts = (
            [CELLS[b.cell][0] for b in self.blocks],
            [len(b.nodes) for b in self.blocks],
        )
        return np.repeat(np.array(dims, dtype=np.int8), counts)


def of_points(points: np.ndarray) -> list[Block]:
    return [Block("point", 1, np.asarray(points, dtype=np.int64).reshape(-1, 1), ())]
