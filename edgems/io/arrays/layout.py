"""From a file's field and the user's flags to κ on the grid that will be meshed."""

from dataclasses import dataclass

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.labels import Labels, suspect
from edgems.io.field import Field
from edgems.io.request import Request
from edgems.text import counted

_FLOOR = 1e-9  # of a cell's largest component, in place of a zero one


@dataclass
class Grid:
    """κ on a box.

    Attributes:
        lines: The grid lines along each axis, x first.
        kappa: Indexed [(z,) y, x, component]; zero in the cells left out.
        tags: The cells' labels, if they have whole-numbered ones.
        whole: Whether the file has a value for every cell.
        stretched: Whether its cells are oblong only because it has no spacing.
    """

    lines: list[np.ndarray]
    kappa: np.ndarray
    notes: list[str]
    remarks: list[str]  # what the user may not have meant
    tags: np.ndarray | None = None
    whole: bool = True
    stretched: bool = False


def lay_out(where: str, field: Field, request: Request) -> Grid:
    """Choose the box, give labels their κ, and check it."""
    if field.not_a_box and request.size is None:
        raise InputError(
            f"{field.not_a_box}: the grid is not a box; give --size to lay its values on one"
        )
    notes, axes = list(field.notes), list(range(len(field.shape)))
    kappa = np.stack(field.components, axis=-1)
    active = np.ones(kappa.shape[:-1], dtype=bool) if field.active is None else field.active
    if (flat := _flat_axis(field.shape, request)) is not None:
        kappa, active = (a.take(0, axis=2 - flat) for a in (kappa, active))
        axes.remove(flat)
        notes.append(f"layer {request.layer}" if request.layer else "taken as 2-D")
    if kappa.shape[-1] == 3 and len(axes) == 2:
        kappa = kappa[..., axes]
    if kappa.shape[-1] not in (1, len(axes)):
        raise InputError(f"{where}: a 3-D field needs one or three components: use --variable")
    if request.size is not None and len(request.size) != len(axes):
        raise InputError(f"--size has {len(request.size)} lengths, and the field is {len(axes)}-D")
    lines = [_lines(field, *pair) for pair in zip(axes, request.size or [0.0] * 3, strict=False)]
    grid = Grid(lines, kappa, notes, [])
    grid.stretched = not (field.widths or request.size) and len(set(active.shape)) > 1
    missing = _give_kappa(where, field, request, grid, active)
    _check(where, kappa)
    grid.kappa = without_zero_components(kappa, notes)
    if inactive := (~active).sum():
        notes.append(f"{counted(inactive, 'inactive cell')} left out")
    if impermeable := (grid.kappa[..., 0] == 0).sum() - inactive - missing:
        notes.append(f"{counted(impermeable, 'zero-permeability cell')} left out")
    grid.whole = not (inactive or missing)
    if grid.stretched and field.is_image:
        grid.remarks.append(stretching(grid.lines))
    return grid


def stretching(lines: list[np.ndarray]) -> str:
    """The remark on a `Grid.stretched`."""
    counts = ",".join(str(len(axis) - 1) for axis in lines)
    return (
        "the file has no spacing, so it fills the unit box and its cells are oblong: give --size "
        f"{counts} if they have equal sides"
    )


def _lines(field: Field, axis: int, length: float) -> np.ndarray:
    """A ``length`` of zero stands for the file's own."""
    widths = field.widths[axis] if field.widths else np.ones(field.shape[axis])
    ends = np.concatenate([[0.0], np.cumsum(widths)])
    origin = field.origin[axis] if field.origin and not length else 0.0
    length = length or (ends[-1] if field.widths else 1.0)
    even = np.ptp(widths) == 0
    return origin + (np.linspace(0, length, len(ends)) if even else ends / ends[-1] * length)


def _give_kappa(where: str, field: Field, request: Request, grid: Grid, active: np.ndarray) -> int:
    """Returns how many cells of NaN are left out."""
    kappa = grid.kappa
    kappa[~active] = 0.0
    missing = np.isnan(kappa).any(axis=-1) & (request.nan is not None)
    if request.labelled:
        if kappa.shape[-1] == 1 and np.abs(whole := np.nan_to_num(kappa[..., 0])).max() < 2**31:
            grid.tags = whole.astype(np.int32) if (whole == np.rint(whole)).all() else None
        kappa[active] = Labels(kappa[active], field.labels).kappa(where, request, grid.remarks)
    else:
        grid.remarks += suspect(where, field, kappa[active & ~missing])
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
