"""What the user has said about a file. The parser imports this, so it must not load NumPy."""

from collections.abc import Iterable, Sized
from numbers import Integral
from typing import NamedTuple

from edgems.exceptions import InputError


class Request(NamedTuple):
    """As the command's flags. Tuples by axis have x first."""

    shape: tuple[int, ...] | None = None
    variable: str | None = None
    kappa: tuple[tuple[str, float], ...] = ()
    size: tuple[float, ...] | None = None
    layer: int | None = None
    cells: tuple[int, ...] | None = None
    crop: tuple[tuple[int | None, int | None], ...] | None = None
    axes: str | None = None
    dtype: str | None = None
    facets: str | None = None
    as_voxels: bool = False  # no flag: whether an array will be solved with no mesh

    @property
    def labels(self) -> list[tuple[str, float]]:
        """κ by label or group."""
        return [(name, value) for name, value in self.kappa if name.lower() != "nan"]

    @property
    def labelled(self) -> bool:
        return bool(self.labels)

    @property
    def nan(self) -> float | None:
        """κ of the cells that hold NaN."""
        return next((value for name, value in self.kappa if name.lower() == "nan"), None)

    @property
    def cuts(self) -> bool:
        """Whether only a part of an array is wanted."""
        return self.crop is not None or self.layer is not None

    def refuse_variable(self, where: object, what: str) -> None:
        """For a file that has no named arrays."""
        if self.variable is not None:
            raise InputError(
                f"{where}: {what} has no variable {self.variable!r}: leave --variable out"
            )


FLAGS = Request._fields[:-1]


def checked_axes(axes: object) -> str:
    if sorted(names := str(axes).lower().replace(",", "")) not in (["x", "y"], ["x", "y", "z"]):
        raise InputError(
            f"axes names the axis of each index, each once, as 'zyx' or 'xy' does, not {axes!r}"
        )
    return names


def checked_crop(crop: object) -> tuple[tuple[int | None, int | None], ...]:
    """From pairs or slices. Whether they lie within the array is for its reader to say."""
    ranges = [
        [ends.start, ends.stop]
        if isinstance(ends, slice) and ends.step in (None, 1)
        else _items(ends)
        for ends in _items(crop)
    ]
    if len(ranges) not in (2, 3) or any(len(ends) != 2 for ends in ranges):
        raise InputError("crop has a (start, end) for each of 2 or 3 axes, x first")
    return tuple((_end(start), _end(stop)) for start, stop in ranges)


def _items(values: object) -> list[object]:
    listed = isinstance(values, Sized) and not isinstance(values, str | bytes | dict | set)
    return list(values) if listed and isinstance(values, Iterable) else []


def _end(value: object) -> int | None:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0:
        return int(value)
    if value is not None:
        raise InputError(f"crop must be a whole number from 0 at each end, not {value!r}")
    return None
