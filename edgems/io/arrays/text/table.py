"""Text and CSV: a table of rows, or a flat list.

NumPy and pandas must be told the separator, the decimal mark and which lines are headings.
"""

import math
import re

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_shape, fold
from edgems.io.arrays.interpret import as_stored
from edgems.io.arrays.placement import of_widths
from edgems.io.arrays.text.columns import coordinates, from_columns, is_lattice
from edgems.io.arrays.text.delimited import Row, split
from edgems.io.arrays.text.headings import without_headings
from edgems.io.arrays.text.stated import without_statement
from edgems.io.decoding import TextFile, is_number, numbers
from edgems.io.opening import File
from edgems.io.raster import Raster
from edgems.io.request import Request
from edgems.text import option, times

# A spreadsheet's #N/A and C's 1.#INF are bad values, not comments.
_HASH = r"#(?!N/A|DIV/0!|[A-Z]+[!?]|INF|IND|QNAN)"
_COMMENT = re.compile(rf'^[ \t"]*({_HASH}|%|!|//|--).*|({_HASH}|[ \t](%[ \t]*\w|!|//|--)).*', re.M)
_SPE10 = 85, 220, 60


def read_table(file: File, request: Request) -> Raster:
    """TextRows run along x, and the first lies at y = 0."""
    source, stated = without_statement(file.text)
    if stated and request.shape is None:
        check_shape(source.path, stated)
        stated = as_stored(request._replace(shape=stated)).shape
    else:
        stated = None
    likely = request._replace(shape=request.shape or stated)
    text, bulk = source.text, np.empty(0)
    if not _has_rows(source, stated):
        text, bulk = _take_bulk(source, likely)
    text = _COMMENT.sub("", text)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    if not lines:
        raise InputError(f"{source.path}: no numbers in the file")
    notes = ["text"]
    rows, names = without_headings(source, split(source, lines, likely), likely, notes, len(bulk))
    if names:
        placed = stated and coordinates(names) and len(rows) == math.prod(stated[:2])
        return _named_columns(source, names, rows, bulk, request if placed else likely)
    request.refuse_variable(source.path, "a table with no named columns")
    values = np.append(row_values(source, rows, notes), bulk)
    shape, first = request.shape, values[: len(rows[0].cells)]
    rest, shapes = len(values) - len(first), (shape, likely.shape)
    if len(first) in (2, 3) and any(_is_grid_of(first, rest, rows, s) for s in shapes):
        shape, values = tuple(int(n) for n in first), values[len(first) :]
        notes.append("the first line gives the shape")
    if len(values) == 3 * math.prod(_SPE10) and (shape or stated) in (None, _SPE10[::-1]):
        axes = of_widths(list(map(np.full, _SPE10[::-1], (20.0, 10.0, 2.0))))
        return Raster(list(values.reshape(3, *_SPE10)), ["SPE10 model 2, by its size"], axes)
    if shape is None and len(rows) > 1 and not len(bulk):
        width = _width(source, rows, ragged=bool(stated))
        listed = stated and len(values) == math.prod(stated)
        table = values.reshape(-1, width or 1)
        if width in (3, 4) and not listed and is_lattice(table, source.path.suffix):
            raster, _ = from_columns(source.end, [*"xyz"[: width - 1], "k"], table, None, request)
            if stated:
                fold(source.end, raster.arrays[0], _reconciled(raster.shape, stated, notes))
            raster.notes = [*notes, *raster.notes]
            return raster
        shape = (width, len(rows)) if width > 1 else None
    shape = _reconciled(shape, stated, notes) if stated else shape
    return Raster([fold(source.end, values, shape)], notes)


def _has_rows(source: TextFile, stated: tuple[int, ...] | None) -> bool:
    """Whether the lines may be the rows of a header's grid, or centres, and so must be kept."""
    if not stated or len(source.text) >= 10**7:
        return False
    width = len(source.text.rstrip().rpartition("\n")[2].split())
    return width in (3, 4, *stated[:2], *(n + 1 for n in stated[:2]))


def _width(source: TextFile, rows: list[Row], ragged: bool) -> int:
    """The values in each row; 0 if they differ, which is refused unless they may be ``ragged``."""
    counts = np.array([len(row.cells) for row in rows])
    usual = int(np.bincount(counts).argmax() if len(rows) > 2 else counts[0])
    if (counts == usual).all():
        return usual
    if ragged:
        return 0
    odd = rows[int(np.argmax(counts != usual))]
    raise source.error(
        odd.line,
        f"{len(odd.cells)} values where other rows have {usual}: mend the row, or give "
        f"{option('shape')} if the file is a flat list",
    )


def _reconciled(
    own: tuple[int, ...] | None, stated: tuple[int, ...], notes: list[str]
) -> tuple[int, ...]:
    """A table may be one layer of the grid that its header states, or have its rows along y."""
    if own == stated[:2]:
        notes += [f"one layer of the header's {times(stated)}"] * (math.prod(stated[2:]) > 1)
        return stated[:2]
    if own == stated[1::-1] and math.prod(stated[2:]) == 1:
        notes.append(f"the header states {times(stated)}, which {option('axes')} can make it")
        return stated[1::-1]
    notes.append("the header gives the shape")
    return stated


def _named_columns(
    source: TextFile, names: list[str], rows: list[Row], bulk: np.ndarray, request: Request
) -> Raster:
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
    raster, chosen = from_columns(str(source.path), names, values, request.shape, request)
    raster.notes = [*notes, f"column {', '.join(map(repr, chosen))}", *raster.notes]
    return raster


def _take_bulk(source: TextFile, request: Request) -> tuple[str, np.ndarray]:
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


def row_values(source: TextFile, rows: list[Row], notes: list[str]) -> np.ndarray:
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
