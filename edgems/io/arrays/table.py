"""Text and CSV: a table of rows, or a flat list."""

import math
import re

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.columns import from_columns, is_lattice
from edgems.io.arrays.delimited import Row, split
from edgems.io.arrays.headings import without_headings
from edgems.io.arrays.stated import without_statement
from edgems.io.arrays.window import as_stored
from edgems.io.field import Field, check_shape, fold
from edgems.io.request import Request
from edgems.io.source import Source, is_number, numbers
from edgems.text import times

# A spreadsheet's #N/A and C's 1.#INF are bad values, not comments.
_HASH = r"#(?!N/A|DIV/0!|[A-Z]+[!?]|INF|IND|QNAN)"
_COMMENT = re.compile(rf'^[ \t"]*({_HASH}|%|!|//|--).*|({_HASH}|[ \t](%[ \t]*\w|!|//|--)).*', re.M)
_SPE10 = 85, 220, 60


def read_table(source: Source, request: Request) -> Field:
    """Rows run along x, and the first lies at y = 0."""
    source, stated = without_statement(source)
    if stated and request.shape is None:
        return _on_stated_grid(source, request, stated)
    return _read(source, request)


def _on_stated_grid(source: Source, request: Request, shape: tuple[int, ...]) -> Field:
    """A table may be one layer of the grid that its header states, or have its rows along y."""
    check_shape(source.path, shape)
    shape = as_stored(request._replace(shape=shape)).shape or shape
    try:
        own = _read(source, request) if len(source.text) < 10**7 else None
    except InputError:
        own = None
    if own and own.shape == shape[:2]:
        own.notes += [f"one layer of the header's {times(shape)}"] * (math.prod(shape[2:]) > 1)
        return own
    if own and own.shape == shape[1::-1] and math.prod(shape) == math.prod(own.shape):
        own.notes.append(f"the header states {times(shape)}, which --axes can make it")
        return own
    field = _read(source, request._replace(shape=shape))
    field.notes.append("the header gives the shape")
    return field


def _read(source: Source, request: Request) -> Field:
    text, bulk = _take_bulk(source, request)
    text = _COMMENT.sub("", text)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    if not lines:
        raise InputError(f"{source.path}: no numbers in the file")
    notes = ["text"]
    rows, names = without_headings(source, split(source, lines, request), request, notes, len(bulk))
    if names:
        return _named_columns(source, names, rows, bulk, request)
    request.refuse_variable(source.path, "a table with no named columns")
    values = np.append(row_values(source, rows, notes), bulk)
    shape, first = request.shape, values[: len(rows[0].cells)]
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
        if usual in (3, 4) and is_lattice(table := values.reshape(-1, usual), source.path.suffix):
            field, _ = from_columns(source.end, [*"xyz"[: usual - 1], "k"], table, None, request)
            field.notes = [*notes, *field.notes]
            return field
        if usual > 1:
            shape = int(usual), len(rows)
    return Field([fold(source.end, values, shape)], notes)


def _named_columns(
    source: Source, names: list[str], rows: list[Row], bulk: np.ndarray, request: Request
) -> Field:
    """One row a cell. Columns of text, such as wells' names, are passed over."""
    for row in rows:
        if len(row.cells) != len(names):
            raise source.error(row.line, f"{len(row.cells)} values under {len(names)} headings")
    if len(bulk) % len(names):
        raise InputError(f"{source.end}: the last row is incomplete")
    notes = ["text"]
    columns = zip(*(row.cells for row in rows[:50]), strict=True)
    numeric = [any(re.match(r"[-+.,]*\d", c) or is_number(c) for c in some) for some in columns]
    if not (kept := [i for i, name in enumerate(names) if name and numeric[i]]):
        raise source.error(rows[0].line, "no column of numbers under the headings")
    rows = [row._replace(cells=[row.cells[i] for i in kept]) for row in rows]
    values = row_values(source, rows, notes).reshape(len(rows), len(kept))
    values = np.concatenate([values, bulk.reshape(-1, len(names))[:, kept]])
    names = [names[i] for i in kept]
    field, chosen = from_columns(str(source.path), names, values, request.shape, request)
    field.notes = [*notes, f"column {', '.join(map(repr, chosen))}", *field.notes]
    return field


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


def row_values(source: Source, rows: list[Row], notes: list[str]) -> np.ndarray:
    """The numbers in the rows, flat."""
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
