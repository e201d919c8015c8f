"""The nodes and elements of Abaqus's cards, and where an instance puts them."""

import re

import numpy as np

from edgems.io.meshes.abaqus_cards import Card, key

# By a type's name, whose number counts its nodes.
_KINDS = {
    r"(?:D?CC?|AC|EMC|Q)3D(\d+)": {
        4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron",
        6: "prism", 15: "prism", 5: "pyramid", 13: "pyramid",
    },
    r"(?:CPEG?|CPS|(?:DCC?|AC|EMC)2D|(?:SF)?M3D|R3D|D?S|STRI)(\d)": {
        3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral",
    },
    r"(?:T[23]D|DCC?1D|RB?[23]D(?=2))(\d)": {2: "interval", 3: "interval"},
}  # fmt: skip
# The nodes in VTK's order, where that is not Abaqus's.
_ORDERS = {("interval", 3): [0, 2, 1], ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20]}


def nodes(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """Their numbers and their coordinates."""
    found = card.rows()
    if (found.lengths < 3).any() or not key(card.options.get("SYSTEM", "R")).startswith("R"):
        raise card.error("needs a number and two or three Cartesian coordinates on every line")
    table = found.table(4)
    return table[:, 0], table[:, 1:]


def elements(card: Card) -> tuple[str, np.ndarray, np.ndarray]:
    """Their kind of cell, their numbers, and those of their nodes in VTK's order."""
    kind, cell, count = key(card.options.get("TYPE", "")), None, 0
    for pattern, cells in _KINDS.items():
        if found := re.match(pattern, kind):
            cell, count = cells.get(int(found[1])), int(found[1])
    if found := re.match(r"B[23]([123])", kind):  # a beam's number is its order
        cell, count = "interval", 3 if found[1] == "2" else 2
    if cell is None:
        raise card.error(f"has the type {kind!r}, which is not read: use plane or solid elements")
    values = card.numbers()
    if kind == "C3D6" and card.data.lstrip().partition("\n")[0].count(",") == 16:
        count = 18  # gmsh gives its curved prisms this type too, and fills the line with them
    if len(values) % (count + 1):
        raise card.error(f"needs a number and {count} nodes for each {kind}: is it truncated?")
    table = values.reshape(-1, count + 1)
    return cell, table[:, 0], table[:, 1:][:, _ORDERS.get((cell, count), list(range(count)))]


def placed(instance: Card, points: np.ndarray) -> np.ndarray:
    """Translated by its first line; then turned by its second, about the axis from a to b."""
    found = instance.rows()
    lengths, table = found.lengths.tolist(), found.table(7)
    if lengths == [7]:  # the translation's line is blank
        lengths, table = [0, 7], np.vstack([np.zeros(7), table])
    if lengths[1:] not in ([], [7]) or sum(lengths[:1]) > 3 or not np.isfinite(table).all():
        raise instance.error("takes a line of 3 numbers to move it, and then one of 7 to turn it")
    points = points + table[:1, :3].sum(axis=0)
    if len(table) < 2 or not table[1, 6]:
        return points
    from scipy.spatial.transform import Rotation  # slow to load

    a, axis, degrees = table[1, :3], table[1, 3:6] - table[1, :3], table[1, 6]
    if not 0 < (length := np.linalg.norm(axis)) < np.inf:
        raise instance.error("turns about no axis: give two different points on it")
    turn = Rotation.from_rotvec(axis / length * (degrees % 360), degrees=True).as_matrix()
    return a + (points - a) @ turn.round(15).T  # so that right angles are exact
