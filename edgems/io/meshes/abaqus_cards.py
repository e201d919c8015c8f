"""The syntax of an Abaqus input file: keyword lines, their parameters, and their data.

Case and blanks do not matter on a keyword line, its words may be cut short, and it goes on to the
next line if it ends in a comma.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.io.decoding import TextFile, numbers
from edgems.io.meshes.abaqus_keywords import HARMLESS, IN_A_STEP, TIES
from edgems.io.meshes.rows import TextRows, rows
from edgems.io.opening import included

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
    **dict.fromkeys(("ENDPART", "ENDINSTANCE", "SYSTEM"), ""),
}
_FLAGS = "GENERATE", "INTERNAL", "UNSORTED", "CROP"  # parameters that take no value
_STAR = re.compile(r"""^[ \t"]*\*(.*)""", re.M)
_NEXT_LINE = re.compile(r"""\s*\n[ \t"]*(([A-Za-z][^,=\n]*)(=?).*)""")
_WORD = re.compile(r"""(?:=[ \t]*"[^"\n]*"|[^,])+""")  # a quoted value may hold commas


def key(name: str) -> str:
    """One spelling of a word or a name."""
    return re.sub(r'[\s"]', "", name).upper()


class Card(NamedTuple):
    """A keyword and its parameters, spelled in full, and the data lines that follow."""

    source: TextFile
    line: int
    name: str
    written: str
    options: dict[str, str]
    data: str

    def error(self, message: str) -> InputError:
        return self.source.error(self.line, f"*{self.written} {message}")

    def numbers(self) -> np.ndarray:
        return numbers(self.source, re.sub('[,"]', " ", self.data), self.line)

    def rows(self) -> TextRows:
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


def read_cards(source: TextFile) -> tuple[list[Card], str | None]:
    """Those that shape the mesh, and the first constraint, as in `MeshFile.ties`."""
    cards: list[Card] = []
    for card in _cards(source):
        if card.name:
            cards.append(card)
        elif cards and card.data.strip():  # an included file goes on with the keyword before it
            cards[-1] = cards[-1]._replace(data=f"{cards[-1].data}\n{card.data}")
    ties, in_a_step = None, False
    for card in cards:
        in_a_step = card.name == "STEP" or (in_a_step and card.name != "ENDSTEP")
        if card.name in _PARAMETERS or (_is_among(card.name, HARMLESS) and card.name not in TIES):
            continue
        if _is_among(card.name, TIES) or key(card.options.get("TYPE", "")) == "CONTACTPAIR":
            ties = ties or str(card.error("")).strip()
        elif not in_a_step or _is_among(card.name, IN_A_STEP):
            raise card.error(
                "may change the mesh, and is not applied: export one merged mesh without it"
            )
    return [card for card in cards if card.name in _PARAMETERS], ties


def _is_among(name: str, words: Iterable[str]) -> bool:
    return any(name.startswith(w) or (len(name) > 3 and w.startswith(name)) for w in words)


def _cards(source: TextFile) -> Iterator[Card]:
    source = source.without(r'^[ \t"]*\*\*.*')
    first = _STAR.search(source.text)
    yield Card(source, 1, "", "", {}, source.text[: first and first.start()])
    for head, line, data in source.sections(_STAR):
        card = _card(source, line, head[1], data)
        if card.name != "INCLUDE":
            yield card._replace(data="") if "INPUT" in card.options else card
        if "INPUT" in card.options and card.name in ("INCLUDE", "NODE", "ELEMENT"):
            yield from _cards(included(source, line, card.options["INPUT"]))
            yield card._replace(name="")
        elif card.name == "INCLUDE":
            raise card.error("names no file: give it INPUT=FILE")


def _card(source: TextFile, line: int, head: str, data: str) -> Card:
    name = key(written := head.partition(",")[0].strip().upper()[:60])
    card = Card(source, line, name, written, {}, data)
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
