"""NRRD volumes, with an attached or a detached header, through pynrrd."""

import io
import math
import re
from dataclasses import replace
from typing import IO, Any

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_unpacking
from edgems.io.arrays.scans.sampled import placed
from edgems.io.opening import File, damage
from edgems.io.raster import Axis, Lazy, Raster, Values, Window
from edgems.io.request import Request

_SPACE = "domain", "space", "none", "???"


def is_nrrd(head: bytes) -> bool:
    return re.match(rb"NRRD000\d\s*?\n", head) is not None


def read_nrrd(file: File, request: Request) -> Raster:
    import nrrd

    request.refuse_variable(file.path, "an NRRD volume")
    with damage(file.path, "NRRD"):
        stream = file.open()  # given bytes, pynrrd would drop the µ of a unit
        lines = (line.decode(errors="replace") for line in iter(stream.readline, b""))
        header = nrrd.read_header(lines)
        values, count = _values(file, stream, header, request), len(header["sizes"])
        kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * count)]
        steps = np.array(header.get("space directions", np.ones((count, 1))), dtype=float)
        space = [i for i in range(count) if kinds[i] in _SPACE and np.isfinite(steps[i]).all()]
        colours = [i for i in range(count) if kinds[i] in ("rgb-color", "rgba-color")]
        others = [i for i in range(count) if i not in space + colours]
        order = [count - 1 - i for i in (*others, *space[::-1], *colours)]

        def load(window: Window) -> np.ndarray:
            parts = dict(zip(order, (*window, slice(None)), strict=False))
            return values[tuple(parts[i] for i in range(count))].transpose(order)

        names = ["time" if kinds[i] == "time" else "channel" for i in others]
        axes = *map(Axis, names), *(_axis(header, i) for i in space[::-1])
        lazy = Lazy(tuple(values.shape[i] for i in order[: len(axes)]), load)
        raster = Raster([lazy], ["NRRD"], axes, "image")
        if "space directions" not in header:
            return raster
        centre = header.get("space origin", steps[space].sum(axis=0) / 2)
        raster = placed(file.path, raster, steps[space].T, centre)
        units = dict(zip("xyz", header.get("space units", ()), strict=False))
        axes = tuple(replace(axis, unit=units.get(str(axis.name)) or None) for axis in raster.axes)
        return replace(raster, axes=axes)


def _axis(header: dict[str, Any], i: int) -> Axis:
    """From the fields of a file that names no space."""

    def field(name: str, default: Any) -> Any:
        return header.get(name, header.get(name.replace(" ", ""), [default] * (i + 1)))[i]

    count, low, high = header["sizes"][i], field("axis mins", np.nan), field("axis maxs", np.nan)
    nodes = "node" in (field("centerings", ""), field("centers", ""))
    if not np.isfinite(step := field("spacings", np.nan)):
        step = (high - low) / max(count - nodes, 1)
    if not abs(step) > 0:
        return Axis()
    origin = low - nodes * step / 2 + min(count * step, 0) if np.isfinite(low) else None
    return Axis(None, np.full(count, abs(step)), field("units", "") or None, origin, bool(step < 0))


def _values(file: File, stream: IO[bytes], header: Any, request: Request) -> Values:
    """Indexed with the fastest last. Raw voxels are read a window at a time."""
    import nrrd

    shape, name = (
        tuple(header["sizes"][::-1].tolist()),
        header.get("data file", header.get("datafile")),
    )
    if name and (name.startswith("LIST") or "%" in name):
        raise InputError(f"{file.path}: its voxels lie in several files: save them as one")
    one = {key: header[key] for key in ("type", "endian") if key in header}
    one |= {"dimension": 1, "sizes": np.ones(1, int), "encoding": "raw"}
    dtype = nrrd.read_data(one, io.BytesIO(bytes(8))).dtype
    source = file.enter_context(File(file.path.parent / name)) if name else file
    if header["encoding"] == "raw" and not header.get("line skip", header.get("lineskip")):
        skip = header.get("byte skip", header.get("byteskip", 0))
        start = source.size - math.prod(shape) * dtype.itemsize if skip < 0 else skip
        return source.array(dtype, shape, max(start, 0) + stream.tell() * (not name and skip >= 0))
    check_unpacking(file.path, shape, dtype.itemsize, request)
    return nrrd.read_data(header, stream, str(file.path), index_order="C")
