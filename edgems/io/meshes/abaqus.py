"""Abaqus and CalculiX input files: nodes, elements, their sets, and surfaces.

meshio's reader lacks the heat-transfer elements, and gives some sets to the wrong elements.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.io.file import read_bytes
from edgems.io.meshes.listing import Listing, of_points
from edgems.io.meshes.mesh_file import Block
from edgems.io.source import Source, decode, is_number, numbers

_KEYWORD = re.compile(r"""^[ \t"]*\*(?!\*)((?:.*,[ \t]*\n(?=[ \t]*\w+[ \t]*=))*.*)""", re.M)
# By a type's name, whose number counts its nodes.
_KINDS = {
    r"(?:D?CC?|AC|EMC|Q)3D(\d+)": {
        4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 6: "prism",
        15: "prism", 5: "pyramid",
    },
    r"(?:CPEG?|CPS|(?:DCC?|AC|EMC)2D|(?:SF)?M3D|R3D|D?S|STRI)(\d)": {
        3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral",
    },
    r"(?:T[23]D|DCC?1D|RB?[23]D(?=2))(\d)": {2: "interval", 3: "interval"},
}  # fmt: skip
_FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "hexahedron": [
        (0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0),
    ],
}  # fmt: skip
_GENERATORS = "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "TIE"
_MOST_DEPTH = 20


class _Card(NamedTuple):
    source: Source
    line: int
    name: str
    options: dict[str, str]
    data: str

    def error(self, message: str) -> InputError:
        return self.source.error(self.line, f"*{self.name} {message}")

    def numbers(self) -> np.ndarray:
        return numbers(self.source, re.sub('[,"]', " ", self.data), self.line)


def is_abaqus(source: Source) -> bool:
    keyword = r"""^[ \t"]*\*(heading|node|element|part|include)[ \t"]*(,|$)"""
    return re.search(keyword, source.text[:100_000], re.M | re.I) is not None


def _cards(source: Source, depth: int = 0) -> Iterator[_Card]:
    text = re.sub(r"^[ \t]*\*\*.*", "", source.text, flags=re.M)
    source, heads, line = Source(source.path, text), list(_KEYWORD.finditer(text)), 1
    yield _Card(source, 1, "", {}, text[: heads[0].start() if heads else None])
    for i, head in enumerate(heads):
        line += text.count("\n", heads[i - 1].start() if i else 0, head.start())
        name, *words = (word.strip(' \t\n"') for word in head[1].split(","))
        options = {
            k.strip().upper(): v.strip(' "') for k, _, v in (w.partition("=") for w in words)
        }
        end = heads[i + 1].start() if i + 1 < len(heads) else None
        card = _Card(source, line, name.upper(), options, text[head.end() : end])
        if card.name != "INCLUDE":
            yield card._replace(data="") if "INPUT" in options else card
        if "INPUT" in options and card.name in ("INCLUDE", "NODE", "ELEMENT"):
            if depth > _MOST_DEPTH:
                raise card.error(f"makes a loop, or passes {_MOST_DEPTH} levels")
            path = source.path.parent / Path(options["INPUT"].replace("\\", "/"))
            yield from _cards(decode(path, read_bytes(path)), depth + 1)
            yield card._replace(name="")


def _joined(source: Source) -> list[_Card]:
    """An included file may go on with the data of the keyword before it."""
    cards: list[_Card] = []
    for card in _cards(source):
        if card.name:
            cards.append(card)
        elif cards and card.data.strip():
            cards[-1] = cards[-1]._replace(data=f"{cards[-1].data}\n{card.data}")
    return cards


def read_abaqus(source: Source) -> Listing:
    """One part. A section's material names its elements too."""
    cards = _joined(source)
    for kind in ("PART", "INSTANCE"):
        if len(some := [card for card in cards if card.name == kind]) > 1:
            raise some[1].error("is the second, and parts are not joined: merge them into one")
    for card in cards:
        if card.name in _GENERATORS or (card.name in ("INSTANCE", "SYSTEM") and _turns(card)):
            raise card.error("makes, moves or ties nodes, which is not done: export a flat mesh")
    nodes = [(card, _nodes(card)) for card in cards if card.name == "NODE"]
    rows = np.concatenate([np.empty((0, 4)), *(rows for _, rows in nodes)])
    shift = next((c.numbers() for c in cards if c.name == "INSTANCE"), np.zeros(3))
    listing = Listing("Abaqus", rows[:, 1:] + np.append(shift, np.zeros(3))[:3])
    sets = {"NSET": _Sets(rows[:, 0]), "ELSET": _Sets(np.empty(0))}
    for card, table in nodes:
        sets["NSET"].add(card, card.options.get("NSET"), table[:, 0])
    for card in (card for card in cards if card.name == "ELEMENT"):
        cell, table = _elements(card)
        listing.blocks.append(listing.block(cell, sets["NSET"].places(card, table[:, 1:])))
        sets["ELSET"].numbers = np.append(sets["ELSET"].numbers, table[:, 0])
        sets["ELSET"].add(card, card.options.get("ELSET"), table[:, 0])
    for card in cards:
        if card.name in sets:
            sets[card.name].add(card, card.options.get(card.name), sets[card.name].listed(card))
        elif card.name.endswith("SECTION") and {"MATERIAL", "ELSET"} <= card.options.keys():
            members = sets["ELSET"].named(card, card.options["ELSET"])
            sets["ELSET"].add(card, card.options["MATERIAL"], members)
    for name, members in sets["ELSET"].shown():
        listing.add_set(name, listing.chosen(np.isin(sets["ELSET"].numbers, members)))
    for card in cards:
        if card.name == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            listing.add_set(card.options.get("NAME"), list(_faces(card, listing, sets["ELSET"])))
    for name, members in sets["NSET"].shown():
        listing.add_set(name, of_points(np.flatnonzero(np.isin(rows[:, 0], members))))
    return listing


def _turns(card: _Card) -> bool:
    return len(card.numbers()) > (3 if card.name == "INSTANCE" else 0)


def _nodes(card: _Card) -> np.ndarray:
    values, lines = card.numbers(), len(re.findall(r"^[ \t\"]*\d", card.data, re.M))
    width, odd = divmod(len(values), max(lines, 1))
    if lines and (odd or width < 3 or card.options.get("SYSTEM", "R").upper() != "R"):
        raise card.error("needs a number and two or three Cartesian coordinates on every line")
    return np.pad(values.reshape(lines, width), ((0, 0), (0, 4)))[:, :4]


def _elements(card: _Card) -> tuple[str, np.ndarray]:
    kind, cell, count = card.options.get("TYPE", "").upper(), None, 0
    for pattern, cells in _KINDS.items():
        if found := re.match(pattern, kind):
            cell, count = cells.get(int(found[1])), int(found[1])
    if found := re.match(r"B[23]([123])", kind):  # a beam's number is its order
        cell, count = "interval", 3 if found[1] == "2" else 2
    if cell is None:
        raise card.error(f"has the type {kind!r}, which is not read: use plane or solid elements")
    values = card.numbers()
    if len(values) % (count + 1):
        raise card.error(f"needs a number and {count} nodes for each {kind}: is it truncated?")
    table = values.reshape(-1, count + 1)
    return cell, table[:, [0, 1, 3, 2]] if (cell, count) == ("interval", 3) else table


class _Sets:
    """Of nodes or of elements, by the file's numbers. Names are of any case."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers = numbers
        self._members: dict[str, list[np.ndarray]] = {}
        self._shown: dict[str, str] = {}

    def add(self, card: _Card, name: str | None, members: np.ndarray) -> None:
        if name:
            self._members.setdefault(name.upper(), []).append(members)
            if "INTERNAL" not in card.options:
                self._shown.setdefault(name.upper(), name)

    def named(self, card: _Card, name: str) -> np.ndarray:
        for key in (name, name.rpartition(".")[2]):  # an instance's name may stand before it
            if is_number(key):
                return np.array([float(key)])
            if key.upper() in self._members:
                return np.concatenate(self._members[key.upper()])
        raise card.error(f"names the set {name[:40]!r}, which has not been defined")

    def listed(self, card: _Card) -> np.ndarray:
        if "GENERATE" not in card.options:
            words = re.findall(r'[^\s,"]*[A-Za-z_][^,"\n]*', card.data)
            rest = card._replace(data=re.sub(r'[^\s,"]*[A-Za-z_][^,"\n]*', "", card.data))
            return np.concatenate([rest.numbers(), *(self.named(card, w.strip()) for w in words)])
        found = np.zeros(len(self.numbers), dtype=bool)
        for line in filter(str.strip, card.data.split("\n")):
            first, last, step, *_ = [*card._replace(data=line).numbers(), 1, 1, 1]
            steps = (self.numbers - first) / (step or 1)
            found |= (first <= self.numbers) & (self.numbers <= last) & (steps == np.rint(steps))
        return self.numbers[found]

    def shown(self) -> Iterator[tuple[str, np.ndarray]]:
        return ((name, np.concatenate(self._members[key])) for key, name in self._shown.items())

    def places(self, card: _Card, wanted: np.ndarray) -> np.ndarray:
        order = np.argsort(self.numbers)
        at = np.searchsorted(self.numbers[order], wanted)
        if (np.append(self.numbers[order], np.nan)[at] != wanted).any():
            raise card.error("uses a node that no *NODE defines")
        return order[at]


def _faces(card: _Card, listing: Listing, sets: _Sets) -> Iterator[Block]:
    """Lines of an element or a set, and a side such as S1."""
    sides: dict[int, list[np.ndarray]] = {}
    for name, side in re.findall(
        r'^[ \t"]*([^,"\n]+)[" \t]*,[ \t"]*[SE]([1-6])', card.data, re.M | re.I
    ):
        sides.setdefault(int(side) - 1, []).append(sets.named(card, name.strip()))
    for side, members in sides.items():
        for block in listing.chosen(np.isin(sets.numbers, np.concatenate(members))):
            for face in _FACES.get(block.cell, [])[side : side + 1]:
                cell = ("interval", "triangle", "quadrilateral")[len(face) - 2]
                yield Block(cell, 1, block.nodes[:, face], ())
