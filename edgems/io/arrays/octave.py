"""Octave's text format, which its ``save`` writes by default: named variables, each with a type."""

import math
import re
from functools import partial

import numpy as np

from edgems.io.arrays.variables import Variable, Variables, choose
from edgems.io.decoding import TextFile, numbers
from edgems.io.raster import Raster
from edgems.io.request import Request

_VARIABLE = re.compile(r"^[ \t]*[#%] name: (\S+)\s*[#%] type: (?:global )?(.*\S)", re.M)
_NUMERIC = re.compile(r"((float|bool|u?int\d+) )?matrix")
_TABLE = re.compile(r"\s*[#%] rows: (\d{1,18})\s*[#%] columns: (\d{1,18})")
_PAGES = re.compile(r"\s*[#%] ndims: \d+\s*((?:\d{1,18}[ \t]*)+)")


def is_octave(source: TextFile) -> bool:
    return _VARIABLE.search(source.text, 0, 4096) is not None


def read_octave(source: TextFile, request: Request) -> Raster:
    """``K(j, i)`` is row j and column i, as in MATLAB's own files."""
    heads = list(_VARIABLE.finditer(source.text))
    variables: Variables = {}
    for head, end in zip(heads, [*(h.start() for h in heads[1:]), len(source.text)], strict=True):
        if not _NUMERIC.fullmatch(head[2]):
            continue
        table, pages = (form.match(source.text, head.end(), end) for form in (_TABLE, _PAGES))
        size = table or pages
        if size is None:
            raise source.error(
                source.line_at(head.start()), f"{head[1]} has no size: save it again"
            )
        shape = tuple(map(int, " ".join(size.groups()).split()))
        load = partial(_values, source, size.end(), end, shape, bool(table))
        variables[head[1]] = Variable(shape, load)
    return choose(source.path, "Octave text", variables, request)


def _values(
    source: TextFile, start: int, end: int, shape: tuple[int, ...], rows: bool
) -> np.ndarray:
    line = source.line_at(start)
    text = re.sub(r"[#%].*", "", source.text[start:end]).replace("NA", "NaN")
    values = numbers(source, text, line)
    if values.size != math.prod(shape):
        message = f"{values.size:,} values follow, not {math.prod(shape):,}: the file is damaged"
        raise source.error(line, message)
    return values.reshape(shape, order="C" if rows else "F")
