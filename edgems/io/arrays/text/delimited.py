"""Lines of text as rows of cells, whatever separates them."""

import csv
import math
import re
from typing import NamedTuple

from edgems.io.decoding import TextFile
from edgems.io.request import Request
from edgems.text import option


class Row(NamedTuple):
    line: int
    cells: list[str]
    blanks: int = 0  # empty cells dropped from its end


def split(source: TextFile, lines: list[tuple[int, str]], request: Request) -> list[Row]:
    """The cells of numbered lines."""
    return _split(lines, _separator(source, lines, request))


def _separator(source: TextFile, lines: list[tuple[int, str]], request: Request) -> str | None:
    """Judged by the rows of numbers, as a title may hold anything. None is any run of blanks."""
    sample = [line for _, line in lines[-200:] if not re.search(r"[^\W\d_eEdD]", line)]
    sample = sample or [lines[-1][1]]
    text = "\n".join(line.strip() for line in sample)
    for mark in ";|":
        if mark in text:
            return mark
    bare = re.sub(r'"[^"]*"', "'0'", text)
    if "," not in bare:
        gaps = re.search(r"\d\t\t+\d", text) and _same(sample, "\t")
        headed = "\t" in text and " " not in text and _same([lines[0][1], *sample], "\t")
        return "\t" if gaps or headed else None
    if re.search(r""",\s|\s,|,$|,[^\s,]*,|,'|',""", bare) or (
        "." in bare and not re.search("[ \t]", bare)
    ):
        return ","
    if re.search(r"[ \t]", bare):
        return None
    # "1,5" on every line: two columns, or one with decimal commas.
    count = math.prod(request.shape) if request.shape else None
    data = sum(not re.search(r"[^\W\d_eEdD]", line) for _, line in lines)
    if count not in (data, 2 * data):
        raise source.error(
            next(n for n, line in lines if line in sample and "," in line),
            f"the comma may separate two columns or mark decimals: give a {option('shape')} that "
            "settles it",
        )
    return "," if count == 2 * data else None


def _same(lines: list[str], mark: str) -> bool:
    return len({line.count(mark) for line in lines}) == 1


def _split(lines: list[tuple[int, str]], separator: str | None) -> list[Row]:
    rows = []
    for number, line in lines:
        blanks = 0
        if separator is None:
            cells = line.replace('"', " ").replace("'", " ").split()
        else:
            quoted = '"' in line and len(line) < csv.field_size_limit()
            parts = (
                next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                if quoted
                else line.split(separator)
            )
            cells = [part.strip().strip("'") for part in parts]
            while cells and not cells[-1]:
                cells.pop()
                blanks += 1
        if cells:
            rows.append(Row(number, cells, blanks))
    while rows and not any(row.cells[0] for row in rows[len(rows) // 2 :]):  # a blank margin
        rows = [row if row.cells[0] else row._replace(cells=row.cells[1:]) for row in rows]
    return rows
