"""What the user has said about a file. The parser imports this, so it must not load NumPy."""

from collections.abc import Callable, Iterable, Sequence, Sized
from numbers import Integral
from typing import Any, NamedTuple

from edgems.exceptions import InputError
from edgems.text import option

type Value = float | tuple[float, ...]  # a scalar, or a tensor's diagonal
type Pairs = Sequence[tuple[str, float]]

EVERY = ".."  # the range that has all labels


class Quantity(NamedTuple):
    """What a file's values stand for, in the words of the messages."""

    symbol: str
    option: str  # that gives its value for a label
    void: str  # a cell in which it is zero


KAPPA, YOUNG = Quantity("κ", "kappa", "zero-permeability cell"), Quantity("E", "young", "pore cell")


class Request(NamedTuple):
    """As the command's flags. Tuples by axis have x first."""

    shape: tuple[int, ...] | None = None
    variable: str | None = None
    kappa: tuple[tuple[str, Value], ...] = ()
    size: tuple[float, ...] | None = None
    layer: int | None = None
    cells: tuple[int, ...] | None = None
    crop: tuple[tuple[int | None, int | None], ...] | None = None
    axes: str | None = None
    dtype: str | None = None
    facets: str | None = None
    as_voxels: bool = False  # no flag: whether an array will be solved with no mesh
    outside: str | None = None  # a label, from upscale's flag
    young: tuple[tuple[str, Value], ...] = ()
    poisson: tuple[tuple[str, float], ...] | None = None  # None unless a stiffness is wanted
    # No flag, and set only for a slice of a folder: whether all the slices index one palette.
    shared_palette: Callable[[], bool] | None = None

    @property
    def quantity(self) -> Quantity:
        return KAPPA if self.poisson is None else YOUNG

    @property
    def labels(self) -> list[tuple[str, Value]]:
        """The quantity's values, by label or group."""
        return [(name, value) for name, value in self.kappa + self.young if name.lower() != "nan"]

    @property
    def labelled(self) -> bool:
        return bool(self.labels)

    @property
    def nan(self) -> float | None:
        """Its value in the cells that hold NaN."""
        value = next((x for name, x in self.kappa + self.young if name.lower() == "nan"), None)
        if isinstance(value, tuple):
            raise InputError(f"{option('kappa')} for nan takes one number, not a tensor")
        return value

    def rows(self, axes: Sequence[int]) -> list[tuple[str, tuple[float, ...]]]:
        """`labels`, with one number each; or, if any is a tensor, with κ along x, y and z.

        Two numbers are for the two ``axes`` of a plane, across which κ is then their mean.
        """
        count, rows = 3 if any(isinstance(x, tuple) for _, x in self.labels) else 1, []
        for name, value in self.labels:
            value = value if isinstance(value, tuple) else (value,) * count
            if len(value) == 2 and len(axes) == 3:
                raise InputError(
                    f"{option('kappa', {name: tuple(f'{x:g}' for x in value)})} has 2 components, "
                    "and the medium is 3-D: give KX,KY,KZ (a decimal mark is a point)"
                )
            if len(value) == 2:
                value = tuple(
                    value[axes.index(a)] if a in axes else sum(value) / 2 for a in range(3)
                )
            rows.append((name, value))
        return rows

    @property
    def cuts(self) -> bool:
        """Whether only a part of an array is wanted."""
        return self.crop is not None or self.layer is not None

    def without(self, label: str) -> "Request":
        """With no values for a label, unless it is the only one that has them."""
        given = {"kappa": self.kappa, "young": self.young, "poisson": self.poisson or ()}
        left: dict[str, Any] = {
            name: tuple(pair for pair in pairs if pair[0] != label) for name, pairs in given.items()
        }
        return self._replace(**{name: pairs for name, pairs in left.items() if pairs})

    def refuse_variable(self, where: object, what: str) -> None:
        """For a file that has no named arrays."""
        if self.variable is not None:
            raise InputError(
                f"{where}: {what} has no variable {self.variable!r}: leave {option('variable')} out"
            )


FLAGS = Request._fields[: Request._fields.index("as_voxels")]


def with_moduli(request: Request, young: Pairs, poisson: Pairs) -> Request:
    """A request for the stiffness, if either is given."""
    if not (young or poisson):
        return request
    if request.kappa:
        raise InputError(
            f"{option('kappa')} is for conduction, and {option('young')} and {option('poisson')} "
            "for the stiffness: give one or the other"
        )
    if not poisson:
        raise InputError(
            f"a stiffness needs Poisson's ratio too: give {option('poisson', 0.3)}, or "
            f"{option('poisson', {'LABEL': 'NU'})} for each"
        )
    request = request._replace(young=tuple(young), poisson=tuple(poisson))
    if not request.labelled and [name for name, _ in poisson] != [EVERY]:
        raise InputError(
            f"a stiffness needs Young's modulus too: give {option('young', {'LABEL': 'E'})} for "
            f"each label; or if the values are E itself, one {option('poisson', 'NU')} for all"
        )
    for _, value in poisson:
        if not -1 < value < 0.5:
            raise InputError(
                f"Poisson's ratio must lie between −1 and 0.5, ends left out, not {value:g}: for "
                "rubber use 0.49"
            )
    return request


def spelt(value: Value) -> str:
    return ",".join(f"{x:g}" for x in (value if isinstance(value, tuple) else [value]))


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
