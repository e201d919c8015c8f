"""What every array reader returns: the values as they are stored, and what the file says of them.

Readers only report. `arrays.interpret` alone turns, flips, converts and crops.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

import numpy as np

from edgems.exceptions import InputError

type Window = tuple[slice, ...]
type Meaning = Literal["array", "kappa", "image", "rgb", "rgba"]


class Values(Protocol):
    """An array, or anything else that gives windows of one.

    A window is a masked array if cells are missing from it. Colours are one more axis, last.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, window: Window, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Lazy:
    """Values that are read a window at a time. ``load`` gets a start and a stop for each index."""

    shape: tuple[int, ...]
    load: Callable[[Window], np.ndarray]

    def __getitem__(self, window: Window) -> np.ndarray:
        return self.load(_spelt_out(window, self.shape))


def _spelt_out(window: Window, shape: tuple[int, ...]) -> Window:
    """The same window, with a start and a stop for every index."""
    parts = zip(shape, (*window, *[slice(None)] * len(shape)), strict=False)
    return tuple(slice(*part.indices(n)[:2]) for n, part in parts)


@dataclass(frozen=True)
class Axis:
    """What a file says of one index of its array. None is what it does not say.

    Attributes:
        name: "x", "y" or "z", or what else the index counts, such as "time" or "channel".
        widths: Of the cells, in the order of the index.
        unit: Of the widths and the origin.
        origin: The lowest coordinate of any face.
        falls: Whether the coordinate falls as the index rises.
        datum: The depth of the first face, for a deck, whose box starts at z = 0 all the same.
    """

    name: str | None = None
    widths: np.ndarray | None = None
    unit: str | None = None
    origin: float | None = None
    falls: bool = False
    datum: float | None = None

    @staticmethod
    def even(count: int, width: float, unit: str | None = None) -> "Axis":
        """Cells of one width. A width that is no length, such as 0, is none."""
        return Axis(None, np.full(count, float(width)), unit) if 0 < width < np.inf else Axis()


@dataclass
class Raster:
    """Cell values on a rectangular grid.

    Attributes:
        components: One array, or the diagonal of a tensor, x first.
        notes: How the file was read, for the summary. The first names the format.
        axes: One for each index, the slowest first. By default nothing is known of them.
        kind: What the format says of the values: nothing ("array"), that they are κ, or that whole
            numbers are labels ("image"). Loading packs colours into "rgb" or "rgba" numbers.
        nodata: Values that mark a cell as missing.
        not_a_box: What keeps the file's geometry from being a box, if anything.
        remarks: What was assumed of the geometry, and the user may not have meant.
        directions: The file's axis that each of ours is. They differ in a section such as [z, x].
        downward: The axis that its users draw downwards: a deck's z, or a picture's y.
        porosity: A deck's, by cell, if it has one.
    """

    components: Sequence[Values]
    notes: list[str] = field(default_factory=list)
    axes: tuple[Axis, ...] = ()
    kind: Meaning = "array"
    nodata: tuple[float, ...] = ()
    not_a_box: str | None = None
    remarks: list[str] = field(default_factory=list)
    directions: tuple[int, ...] = (0, 1, 2)
    downward: str | None = None
    porosity: np.ndarray | None = None
    is_deck: bool = False

    def __post_init__(self) -> None:
        self.axes = self.axes or (Axis(),) * len(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """Cells along each index, the fastest first. Once interpreted, that is x, y and z."""
        return self.components[0].shape[::-1]

    @property
    def widths(self) -> list[np.ndarray] | None:
        """In the order of `shape`, if every axis has them."""
        found = [axis.widths for axis in self.axes[::-1] if axis.widths is not None]
        return found if len(found) == len(self.axes) else None

    @property
    def origin(self) -> list[float]:
        return [axis.origin or 0.0 for axis in self.axes[::-1]]

    @property
    def arrays(self) -> list[np.ndarray]:
        """The components of a raster that has been loaded, with whatever lies in missing cells."""
        return [np.ma.getdata(values[()]) for values in self.components]

    @property
    def missing(self) -> np.ndarray:
        """A mask of the missing cells of a raster that has been loaded."""
        return np.logical_or.reduce([np.ma.getmaskarray(values[()]) for values in self.components])

    def load(self, where: str, window: Window = ()) -> "Raster":
        """The same in memory and in the stored type: all of it, or a window such as a slab."""
        window = _spelt_out(window, self.shape[::-1])
        components, kind = [], self.kind
        for values in self.components:
            stored = values[window]
            array, missing = np.asarray(np.ma.getdata(stored)), np.asarray(np.ma.getmask(stored))
            if self.nodata:
                missing = missing | marked(array, self.nodata)
            if array.ndim > len(window):
                array, colours = _from_colours(where, array)
                missing, kind = np.all(missing, axis=-1), colours or kind
            if array.dtype.kind == "c" and not array.imag.any():
                array = array.real
            if array.dtype.kind not in "fiub":
                raise InputError(f"{where}: the values must be real numbers, not {array.dtype}")
            components.append(np.ma.masked_array(array, missing) if missing.any() else array)
        axes = tuple(map(cropped, self.axes, window))
        return replace(self, components=components, axes=axes, kind=kind)


def cropped(axis: Axis, part: slice) -> Axis:
    """A part of a rising axis, which keeps its place if the axis has one."""
    if axis.widths is None:
        return axis
    shift = float(axis.widths[: part.start or 0].sum())
    origin, datum = (None if x is None else x + shift for x in (axis.origin, axis.datum))
    return replace(axis, widths=axis.widths[part], origin=origin, datum=datum)


def rescaled(raster: Raster, slope: float, offset: float) -> Raster:
    """With the values that the stored ones stand for. Shifted whole numbers are still labels."""
    if (slope, offset) == (1, 0):
        return raster
    (stored,) = raster.components

    def load(window: Window) -> np.ndarray:
        values = stored[window]
        whole = slope == 1 and offset.is_integer() and values.dtype.kind in "iu"
        return values + np.int32(offset) if whole else values * np.float64(slope) + offset

    notes = [*raster.notes, f"values times {slope:g} plus {offset:g}"]
    return replace(raster, components=[Lazy(stored.shape, load)], notes=notes)


def marked(values: np.ndarray, markers: Sequence[float]) -> np.ndarray:
    """Where the values are one of the markers, which may have been rounded to single precision."""
    found = np.zeros(values.shape, dtype=bool)
    for marker in map(np.float64, markers):
        if values.dtype.kind == "f":
            found |= np.isclose(values, marker, 1e-6, 0, equal_nan=True)
        else:
            found |= values == marker
    return found


def _from_colours(where: str, pixels: np.ndarray) -> tuple[np.ndarray, Meaning | None]:
    """Channels last → grey levels, or each colour as one number."""
    if pixels.shape[-1] in (2, 4) and np.ptp(pixels[..., -1]) == 0:  # evenly opaque
        pixels = pixels[..., :-1]
    if pixels.shape[-1] in (1, 3) and (pixels == pixels[..., :1]).all():
        return pixels[..., 0], None
    if pixels.dtype != np.uint8 or pixels.shape[-1] > 4:
        raise InputError(f"{where}: {pixels.shape[-1]} channels of {pixels.dtype}: save just one")
    pixels = pixels[..., [0, 0, 0, 1]] if pixels.shape[-1] == 2 else pixels
    packed = pixels @ 256 ** np.arange(pixels.shape[-1], dtype=np.uint32)[::-1]
    return packed, "rgb" if pixels.shape[-1] == 3 else "rgba"
