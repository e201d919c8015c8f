"""From a raster and the user's flags to κ on the grid that will be meshed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.labels import Labels, style_of, suspect
from edgems.io.decoding import is_number, number
from edgems.io.raster import Raster, marked
from edgems.io.request import Request
from edgems.text import counted

_FLOOR = 1e-9  # of a cell's largest component, in place of a zero one


class Across(NamedTuple):
    """What the file says of the third direction of a 2-D grid.

    Attributes:
        kappa: Across each of the file's cells, if it is a component of its own.
        lines: Those of the file's cells, which --cells does not change.
    """

    thickness: float | None = None
    kappa: np.ndarray | None = None
    lines: tuple[np.ndarray, ...] = ()


@dataclass
class Grid:
    """κ on a box.

    Attributes:
        lines: The grid lines along each axis, x first.
        kappa: Indexed [(z,) y, x, component]; zero in the cells left out.
        tags: The cells' labels, if they have whole-numbered ones.
        whole: Whether the file has a value for every cell.
        stretched: Whether its cells are oblong only because it has no spacing.
        top: The depth of its first layer.
    """

    lines: list[np.ndarray]
    kappa: np.ndarray
    notes: list[str]
    remarks: list[str]  # what the user may not have meant
    tags: np.ndarray | None = None
    whole: bool = True
    stretched: bool = False
    across: Across = Across()  # noqa: RUF009  (it is immutable)
    top: float = 0.0


def lay_out(where: str, raster: Raster, request: Request, cubes: bool = False) -> Grid:
    """Choose the box of a loaded raster, give labels their κ, and check it.

    With ``cubes``, a label image that has no spacing keeps its proportions.
    """
    notes, remarks = list(raster.notes), _on_geometry(raster, request)
    axes = list(range(len(raster.shape)))
    kappa = np.stack(raster.arrays, axis=-1, dtype=float)
    active = _active(raster, request, kappa)
    if (flat := _flat_axis(raster.shape, request)) is not None:
        kappa, active = (a.take(0, axis=2 - flat) for a in (kappa, active))
        axes.remove(flat)
        notes.append(f"layer {request.layer}" if request.layer else "taken as 2-D")
    third = None
    if kappa.shape[-1] == 3 and len(axes) == 2:
        third = np.nan_to_num(kappa[..., 3 - sum(axes)], nan=request.nan or 0.0)
        kappa, third = kappa[..., axes], None if request.labelled else np.where(active, third, 0.0)
    if kappa.shape[-1] not in (1, len(axes)):
        raise InputError(f"{where}: a 3-D field needs one or three components: use --variable")
    if request.size is not None and len(request.size) != len(axes):
        raise InputError(f"--size has {len(request.size)} lengths, and the field is {len(axes)}-D")
    size, stretched = request.size, not (raster.widths or request.size) and np.ptp(active.shape) > 0
    if stretched and cubes and request.labelled:
        size, stretched = tuple(n / max(active.shape) for n in active.shape[::-1]), False
        notes.append("voxels taken as cubes")
    lines = [_lines(raster, *pair) for pair in zip(axes, size or [0.0] * 3, strict=False)]
    grid = Grid(lines, np.ascontiguousarray(kappa), notes, remarks, stretched=bool(stretched))
    thickness = float(raster.widths[flat][0]) if raster.widths and flat is not None else None
    grid.across = Across(thickness, third, tuple(lines))
    if len(raster.shape) == 3 and flat in (None, 2):
        grid.top = raster.axes[0].datum or (0.0 if request.size else raster.origin[2])
    missing = _give_kappa(where, raster, request, grid, active)
    _check(where, grid.kappa)
    grid.kappa = without_zero_components(grid.kappa, notes)
    if inactive := (~active).sum():
        what = "inactive cell" if raster.kind == "kappa" else "missing cell"
        notes.append(f"{counted(inactive, what)} left out")
    if impermeable := (grid.kappa[..., 0] == 0).sum() - inactive - missing:
        notes.append(f"{counted(impermeable, 'zero-permeability cell')} left out")
    grid.whole = not (inactive or missing)
    if grid.stretched and raster.kind not in ("array", "kappa"):
        grid.remarks.append(stretching(grid.lines))
    return grid


def _on_geometry(raster: Raster, request: Request) -> list[str]:
    """The remarks on it. --size takes the place of whatever the file says or we assume."""
    if not raster.not_a_box:
        return [] if request.size else list(raster.remarks)
    other = "an even box, which is another medium: its results may be far from the true grid's"
    if request.size is None:
        raise InputError(
            f"{raster.not_a_box}: the grid is not a box; mesh it, or give --size to lay its values "
            f"on {other}"
        )
    return [f"{raster.not_a_box}: --size lays the values on {other}"]


def _active(raster: Raster, request: Request, values: np.ndarray) -> np.ndarray:
    """The cells that are to get a κ. --kappa may name a NODATA value, or fill all such as NaN."""
    missing = raster.missing
    if raster.nodata and missing.any():
        given = np.array([number(label) for label, _ in request.labels if is_number(label)])
        missing &= ~marked(values[..., 0], given[marked(given, raster.nodata)].tolist())
        if request.nan is not None:
            values[missing], missing[:] = np.nan, False
    return ~missing


def stretching(lines: list[np.ndarray]) -> str:
    """The remark on a `Grid.stretched`."""
    counts = ",".join(str(len(axis) - 1) for axis in lines)
    return (
        "the file has no spacing, so it fills the unit box and its cells are oblong: give --size "
        f"{counts} if they have equal sides"
    )


def _lines(raster: Raster, axis: int, length: float) -> np.ndarray:
    """A ``length`` of zero stands for the file's own."""
    widths = raster.widths[axis] if raster.widths else np.ones(raster.shape[axis])
    ends = np.concatenate([[0.0], np.cumsum(widths)])
    origin = 0.0 if length else raster.origin[axis]
    length = length or (ends[-1] if raster.widths else 1.0)
    even = np.ptp(widths) == 0
    return origin + (np.linspace(0, length, len(ends)) if even else ends / ends[-1] * length)


def _give_kappa(
    where: str, raster: Raster, request: Request, grid: Grid, active: np.ndarray
) -> int:
    """Returns how many cells of NaN are left out."""
    kappa = grid.kappa
    kappa[~active] = 0.0
    missing = np.isnan(kappa).any(axis=-1) & (request.nan is not None)
    if request.labelled:
        if kappa.shape[-1] == 1 and np.abs(whole := np.nan_to_num(kappa[..., 0])).max() < 2**31:
            grid.tags = whole.astype(np.int32) if (whole == np.rint(whole)).all() else None
        kappa[active] = Labels(kappa[active], style_of(raster)).kappa(where, request, grid.remarks)
    else:
        grid.remarks += suspect(where, raster, kappa[active & ~missing])
        kappa[missing] = request.nan or 0.0
    if request.nan is not None:
        fate = f"given κ = {request.nan:g}" if request.nan else "left out"
        grid.notes.append(f"{counted(missing.sum(), 'NaN cell')} {fate}")
    return 0 if request.nan else int(missing.sum())


def without_zero_components(kappa: np.ndarray, notes: list[str]) -> np.ndarray:
    """κ, with its components last, such that a cell has all of them or none. Equal ones merge."""
    largest = kappa.max(axis=-1, keepdims=True)
    if (blocked := (kappa == 0) & (largest > 0)).any():
        kappa = np.where(blocked, _FLOOR * largest, kappa)
        notes.append(f"{blocked.sum():,} zero components raised to {_FLOOR:g} of their cell's κ")
    return kappa[..., :1] if (kappa == largest).all() else kappa


def _flat_axis(shape: tuple[int, ...], request: Request) -> int | None:
    """The axis of a 3-D field that is dropped, if any."""
    if len(shape) == 2:
        return None
    counts = [len(given or ()) for given in (request.size, request.cells)]
    dim = next((count for count in counts if count > 1), None)
    if request.layer is not None or (shape[2] == 1 and dim != 3):
        return 2
    return shape.index(1) if dim == 2 and 1 in shape else None


def _check(where: str, kappa: np.ndarray) -> None:
    for bad, what, more in (
        (np.isnan(kappa), "NaN", "; --kappa nan=0 leaves those cells out"),
        (np.isinf(kappa), "infinite", ""),
        (kappa < 0, "negative", ", and not a logarithm"),
    ):
        if bad.any():
            cell = tuple((np.argwhere(bad)[0, -2::-1] + 1).tolist())
            raise InputError(
                f"{where}: κ is {what} in {bad.any(axis=-1).sum():,} cells, first in cell {cell} "
                f"(x first, from 1): it must be finite and positive{more}"
            )
    if not kappa.any():
        raise InputError(f"{where}: every cell is inactive or has κ = 0")
