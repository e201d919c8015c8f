"""Text and CSV: a table of rows, or a flat list."""

import csv
import math
import re
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.io.field import Field, Request, fold
from edgems.io.source import Source, is_number, numbers

# A spreadsheet's #N/A and C's 1.#INF are bad values, not comments.
_HASH = r"#(?!N/A|DIV/0!|[A-Z]+[!?]|INF|IND|QNAN)"
_COMMENT = re.compile(rf'^[ \t"]*({_HASH}|%|!|//|--).*|({_HASH}|[ \t](%[ \t]*\w|!|//|--)).*', re.M)
_SPE10 = 85, 220, 60


class Row(NamedTuple):
    line: int
    cells: list[str]
    blanks: int = 0  # empty cells dropped from its end


def read_table(source: Source, request: Request) -> Field:
    """Rows run along x, and the first lies at y = 0."""
    text, bulk = _take_bulk(source, request)
    text = _COMMENT.sub("", text)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    if not lines:
        raise InputError(f"{source.path}: no numbers in the file")
    notes = ["text"]
    separator = _separator(source, lines, request)
    rows = _split(lines, separator)
    rows = _without_headings(source, rows, request, notes, len(bulk))
    values = np.append(_values(source, rows, notes), bulk)
    shape, end = request.shape, f"{source.path}, line {source.line_at(len(source.text.rstrip()))}"
    first = values[: len(rows[0].cells)]
    if len(first) in (2, 3) and _is_grid_of(first, len(values) - len(first), rows, shape):
        shape, values = tuple(int(n) for n in first), values[len(first) :]
        notes.append("the first line gives the shape")
    if len(values) == 3 * math.prod(_SPE10) and shape in (None, _SPE10[::-1]):
        widths = [np.full(n, w) for n, w in zip(_SPE10[::-1], (20.0, 10.0, 2.0), strict=True)]
        return Field(list(values.reshape(3, *_SPE10)), ["SPE10 model 2, by its size"], widths)
    if shape is None and len(rows) > 1:
        counts = np.array([len(row.cells) for row in rows])
        usual = np.bincount(counts).argmax() if len(rows) > 2 else counts[0]
        if (counts != usual).any():
            odd = rows[int(np.argmax(counts != usual))]
            raise source.error(
                odd.line,
                f"{len(odd.cells)} values where other rows have {usual}: mend the row, or give "
                "--shape if the file is a flat list",
            )
        if usual > 1:
            shape = int(usual), len(rows)
    return Field([fold(end, values, shape)], notes)


def _take_bulk(source: Source, request: Request) -> tuple[str, np.ndarray]:
    """A long flat list's first lines, and its other values at once if they are plain."""
    cut = source.text.find("\n", 100_000)
    head, rest = source.text[:cut], source.text[cut:]
    if cut > 0 and not re.search(r"[^\deEdD.+\s-]|--", rest):
        total = 3 * math.prod(_SPE10)
        bulk = numbers(source, rest, source.line_at(cut))
        counted = len(bulk) + len(re.findall(r"(?<!\S)[-+.\d]", _COMMENT.sub("", head)))
        if request.shape is not None or counted == total:
            return head, bulk
    return source.text, np.empty(0)


def _is_grid_of(first: np.ndarray, rest: int, rows: list[Row], shape: tuple | None) -> bool:
    whole = all(cell.isdigit() for cell in rows[0].cells)
    if not whole or first.prod() != rest or rest == 0:
        return False
    if shape is not None:
        return tuple(first) == shape
    return any(len(row.cells) != len(first) for row in rows[1:3])


def _separator(source: Source, lines: list[tuple[int, str]], request: Request) -> str | None:
    """Judged by the rows of numbers, as a title may hold anything. None is any run of blanks."""
    sample = [line for _, line in lines[-200:] if not re.search(r"[^\W\d_eEdD]", line)]
    sample = sample or [lines[-1][1]]
    text = "\n".join(line.strip() for line in sample)
    for mark in ";|":
        if mark in text:
            return mark
    bare = re.sub(r'"[^"]*"', "'0'", text)
    if "," not in bare:
        return "\t" if re.search(r"\d\t\t+\d", text) and _same(sample, "\t") else None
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
            "the comma may separate two columns or mark decimals: give a --shape that settles it",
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


def _numeric(cell: str) -> bool:
    return is_number(cell.replace(",", ".", 1))


def _without_headings(
    source: Source, rows: list[Row], request: Request, notes: list[str], unlisted: int
) -> list[Row]:
    """Drop titles, a header and an index column. A damaged row of numbers is not a title."""
    start = 0
    while start < len(rows):
        cells = rows[start].cells
        digits = sum(bool(re.match(r"[+-]?[.,]?\d", cell)) or is_number(cell) for cell in cells)
        words = any(
            re.search(r"[^\W\d_]{2}|^[^\W\d_]", cell) for cell in cells if not _numeric(cell)
        )
        as_wide = len(cells) == len(rows[min(start + 1, len(rows) - 1)].cells)
        if digits and not (words and (not as_wide or 2 * digits < len(cells))):
            break
        start += 1
    if start == len(rows):
        raise InputError(f"{source.path}: no rows of numbers in the file")
    header = [cell.lower() for cell in rows[start - 1].cells] if start else []
    if request.shape is None and {"x", "y"} <= set(header) and len(rows[start].cells) <= 6:
        raise source.error(
            rows[start - 1].line,
            "a list of points (x, y, ...) is not a grid: save the κ column alone, x fastest, "
            "and give --shape",
        )
    if len(rows[start].cells) < len(header) <= len(rows[start].cells) + rows[start].blanks:
        raise source.error(rows[start].line, f"an empty cell under the heading {header[-1]!r}")
    total = unlisted + sum(len(row.cells) for row in rows[start:])
    if request.shape is None or total != math.prod(request.shape):
        first = rows[start].cells
        labels = first[1:] if not first[0] else first
        if len(rows) > start + 1 and _counts_up(labels, ("0",) if first[0] else ("0", "1")):
            header, start = first, start + 1
        index = [row.cells[0] for row in rows[start:]]
        cornered = len(header) == len(rows[start].cells) and not header[0]
        if header and len(rows[start].cells) > 1 and (cornered or _counts_up(index, ("0", "1"))):
            rows = [row._replace(cells=row.cells[1:]) for row in rows]
            notes.append("index column skipped")
    if start:
        notes.append(f"{start} heading line{'s' * (start > 1)} skipped")
    return rows[start:]


def _counts_up(cells: list[str], starts: tuple[str, ...]) -> bool:
    if len(cells) < 3 or cells[0] not in starts:
        return False
    return all(cell == str(i) for i, cell in enumerate(cells, int(cells[0])))


def _values(source: Source, rows: list[Row], notes: list[str]) -> np.ndarray:
    parts, line = [], rows[0].line
    for row in rows:
        joined = " ".join(row.cells)
        if "" in row.cells or joined.count(" ") >= len(row.cells):
            bad = next(cell for cell in row.cells if not cell or " " in cell)
            raise source.error(
                row.line, f"{bad[:40]!r} is not a number" if bad else "an empty cell"
            )
        parts.append("\n" * (row.line - line) + joined)
        line = row.line
    text = "".join(parts)
    if "," in text:
        commas = re.findall(r"\S*,\S*", text)
        if "." in text or all(re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", cell) for cell in commas):
            raise source.error(
                rows[0].line + text.count("\n", 0, text.index(",")),
                f"the comma in {commas[0][:40]!r} may mark decimals or thousands: save the file "
                "with decimal points and no thousands separators",
            )
        text = text.replace(",", ".")
        notes.append("decimal commas")
    return numbers(source, text, rows[0].line)
