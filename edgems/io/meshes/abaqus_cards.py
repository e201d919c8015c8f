"""The syntax of an Abaqus input file: keyword lines, their parameters, and their data.

Case and blanks do not matter on a keyword line, its words may be cut short, and it goes on to the
next line if it ends in a comma.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.io.decoding import TextFile, decode, numbers
from edgems.io.meshes.rows import Rows, rows
from edgems.io.opening import read_bytes

GENERATORS = "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "TIE"
# The keywords that shape the mesh, and their parameters. SECTION stands for those of every kind.
_PARAMETERS = {
    "NODE": "INPUT NSET SYSTEM",
    "ELEMENT": "ELSET FILE INPUT OFFSET TYPE",
    "NSET": "ELSET GENERATE INSTANCE INTERNAL NSET UNSORTED",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "COMBINE CROP INTERNAL NAME TRIM TYPE",
    "SECTION": "ELSET MATERIAL",
    "PART": "NAME",
    "ASSEMBLY": "NAME",
    "INSTANCE": "INSTANCE LIBRARY NAME PART",
    "INCLUDE": "INPUT PASSWORD",
    **dict.fromkeys(("ENDPART", "ENDINSTANCE", "SYSTEM", "PARAMETER", *GENERATORS), ""),
}
_FLAGS = "GENERATE", "INTERNAL", "UNSORTED", "CROP"  # parameters that take no value
_STAR = re.compile(r"""^[ \t"]*\*(.*)""", re.M)
_NEXT_LINE = re.compile(r"""\s*\n[ \t"]*(([A-Za-z][^,=\n]*)(=?).*)""")
_WORD = re.compile(r"""(?:=[ \t]*"[^"\n]*"|[^,])+""")  # a quoted value may hold commas
_MOST_DEPTH = 20


def key(name: str) -> str:
    """One spelling of a word or a name."""
    return re.sub(r'[\s"]', "", name).upper()


class Card(NamedTuple):
    """A keyword and its parameters, spelled in full, and the data lines that follow."""

    source: TextFile
    line: int
    name: str
    options: dict[str, str]
    data: str

    def error(self, message: str) -> InputError:
        return self.source.error(self.line, f"*{self.name} {message}")

    def numbers(self) -> np.ndarray:
        return numbers(self.source, re.sub('[,"]', " ", self.data), self.line)

    def rows(self) -> Rows:
        """A field that is left empty between two others is zero."""
        text = re.sub(r",(?=[ \t]*,[ \t,]*[^\s,])", ",0", self.data.replace('"', ""))
        text = re.sub(r"\n[ \t]*,(?=[ \t,]*[^\s,])", "\n0,", text)
        return rows(self.source, text.replace(",", " "), self.line)

    def in_full(self, word: str, choices: Iterable[str]) -> str:
        """The choice that begins so, or else the word itself."""
        word = key(word)
        found = [choice for choice in choices if word and choice.startswith(word)]
        if len(found) > 1 and word not in found:
            raise self.error(f"has {word}, which may be {' or '.join(found)}: spell it in full")
        return found[0] if len(found) == 1 else word


def read_cards(source: TextFile) -> list[Card]:
    """An included file may go on with the data of the keyword before it."""
    cards: list[Card] = []
    for card in _cards(source, 0):
        if card.name:
            cards.append(card)
        elif cards and card.data.strip():
            cards[-1] = cards[-1]._replace(data=f"{cards[-1].data}\n{card.data}")
    return cards


def _cards(source: TextFile, depth: int) -> Iterator[Card]:
    text = re.sub(r'^[ \t"]*\*\*.*', "", source.text, flags=re.M)
    source, heads, line = TextFile(source.path, text), list(_STAR.finditer(text)), 1
    yield Card(source, 1, "", {}, text[: heads[0].start() if heads else None])
    for i, head in enumerate(heads):
        line += text.count("\n", heads[i - 1].start() if i else 0, head.start())
        end = heads[i + 1].start() if i + 1 < len(heads) else None
        card = _card(source, line, head[1], text[head.end() : end])
        if card.name != "INCLUDE":
            yield card._replace(data="") if "INPUT" in card.options else card
        if "INPUT" in card.options and card.name in ("INCLUDE", "NODE", "ELEMENT"):
            if depth > _MOST_DEPTH:
                raise card.error(f"makes a loop, or passes {_MOST_DEPTH} levels")
            path = source.path.parent / Path(card.options["INPUT"].replace("\\", "/"))
            yield from _cards(decode(path, read_bytes(path)), depth + 1)
            yield card._replace(name="")
        elif card.name == "INCLUDE":
            raise card.error("names no file: give it INPUT=FILE")


def _card(source: TextFile, line: int, head: str, data: str) -> Card:
    name = key(head.partition(",")[0])
    card = Card(source, line, name, {}, data)
    if re.fullmatch(r"(SOLID|SHELL)(SE?)?|\w+SEC(T|TI|TIO|TION)?", name):
        name = "SECTION"
    elif len(name) > 2:
        name = card.in_full(name, _PARAMETERS)
    known = _PARAMETERS.get(name, "").split()
    # Some programs end the line with a comma and then give data, so only a parameter continues it.
    while head.rstrip(' \t"').endswith(",") and (more := _NEXT_LINE.match(data)):
        if not (more[3] or any(f.startswith(key(more[2])) for f in _FLAGS if f in known)):
            break
        head, data = head + more[1], "\n" * more[0].count("\n") + data[more.end() :]
    card = card._replace(name=name, data=data)
    for word in _WORD.findall(head.partition(",")[2]):
        parameter, _, value = word.partition("=")
        card.options[card.in_full(parameter, known)] = value.strip(' \t"')
    return card
