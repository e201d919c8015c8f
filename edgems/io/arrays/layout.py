"""From a file's field and the user's flags to κ on the grid that will be meshed."""

from dataclasses import dataclass

import numpy as np

from edgems.exceptions import InputError
from edgems.io.field import Field
from edgems.io.source import is_number, number
from edgems.text import times

_MOST_LABELS = 12  # listed in a message, or taken for a label image
_FLOOR = 1e-9  # of a cell's largest component, in place of a zero one


@dataclass
class Grid:
    """κ on a box with one corner at the origin.

    Attributes:
        lines: The grid lines along each axis, x first.
        kappa: Indexed [(z,) y, x, component]; zero in the cells left out.
    """

    lines: list[np.ndarray]
    kappa: np.ndarray
    notes: list[str]
    remarks: list[str]  # what the user may not have meant


def lay_out(
    where: str,
    field: Field,
    *,
    size: tuple[float, ...] | None,
    layer: int | None,
    labels: list[tuple[str, float]],
    axes: int | None,
) -> Grid:
    """Choose the layer and box, give labels their κ, and check it.

    ``axes`` is the dimension that the other flags imply, if they do.
    """
    if field.not_a_box and size is None:
        raise InputError(
            f"{field.not_a_box}: the grid is not a box; give --size to lay its values on one"
        )
    notes = [*field.notes, f"{times(field.shape)} values"]
    widths = field.widths or [np.full(n, 1 / n) for n in field.shape]
    kappa = np.stack(field.components, axis=-1)
    active = np.ones(kappa.shape[:-1], dtype=bool) if field.active is None else field.active
    if len(field.shape) == 2 and layer not in (None, 1):
        raise InputError(f"{where} is 2-D, so it has no layer {layer}: leave --layer out")
    flat = _flat_axis(where, field.shape, layer, axes)
    if flat is not None:
        kappa, active = (a.take((layer or 1) - 1, axis=2 - flat) for a in (kappa, active))
        widths = widths[:flat] + widths[flat + 1 :]
        notes.append(f"layer {layer}" if layer else "taken as 2-D")
    if kappa.shape[-1] == 3 and len(widths) == 2:
        kappa = np.delete(kappa, 2 if flat is None else flat, axis=-1)
    if kappa.shape[-1] not in (1, len(widths)):
        raise InputError(f"{where}: a 3-D field needs one or three components: use --variable")
    if size is not None and len(size) != len(widths):
        raise InputError(f"--size has {len(size)} lengths, and the field is {len(widths)}-D")
    lines = [np.concatenate([[0.0], np.cumsum(w)]) for w in widths]
    for axis, (ends, width) in enumerate(zip(lines, widths, strict=True)):
        length = size[axis] if size else ends[-1] if field.widths else 1.0
        even = np.ptp(width) == 0
        lines[axis] = np.linspace(0, length, len(ends)) if even else ends / ends[-1] * length
    kappa[~active] = 0.0
    if labels:
        kappa[active] = _relabel(where, kappa[active], labels)
    _check(where, kappa, active, labelled=bool(labels) or kappa.shape[-1] > 1 or field.is_kappa)
    remarks = [] if labels or field.is_kappa else _label_remarks(kappa[active])
    kappa = without_zero_components(kappa, notes)
    if inactive := (~active).sum():
        notes.append(f"{inactive:,} inactive cells left out")
    if impermeable := (kappa[..., 0] == 0).sum() - inactive:
        notes.append(f"{impermeable:,} zero-permeability cells left out")
    return Grid(lines, kappa, notes, remarks)


def without_zero_components(kappa: np.ndarray, notes: list[str]) -> np.ndarray:
    """κ, with its components last, such that a cell has all of them or none. Equal ones merge."""
    largest = kappa.max(axis=-1, keepdims=True)
    if (blocked := (kappa == 0) & (largest > 0)).any():
        kappa = np.where(blocked, _FLOOR * largest, kappa)
        notes.append(f"{blocked.sum():,} zero components raised to {_FLOOR:g} of their cell's κ")
    return kappa[..., :1] if (kappa == largest).all() else kappa


def _label_remarks(values: np.ndarray) -> list[str]:
    """Facies numbers and grey levels are small whole numbers, or the white of 16 bits."""
    small = values.max() < 256 or values.max() == 65535
    if values.shape[1] > 1 or not (small and np.ptp(values) and (values == np.rint(values)).all()):
        return []
    return [
        f"the values {_listed(np.unique(values))} are taken for κ itself: if they are labels or "
        "grey levels, give --kappa LABEL=VALUE for each"
    ]


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{v:g}" for v in values[:_MOST_LABELS]) + ", …" * (len(values) > _MOST_LABELS)


def _flat_axis(
    where: str, shape: tuple[int, ...], layer: int | None, axes: int | None
) -> int | None:
    """The axis of a 3-D field that is dropped, if any."""
    if len(shape) == 2:
        return None
    if layer is not None:
        if not 1 <= layer <= shape[2]:
            raise InputError(f"{where} has layers 1 to {shape[2]}, not {layer}")
        return 2
    if shape[2] == 1 and axes != 3:
        return 2
    return shape.index(1) if axes == 2 and 1 in shape else None


def _relabel(where: str, values: np.ndarray, labels: list[tuple[str, float]]) -> np.ndarray:
    found, which = np.unique(values, return_inverse=True)
    listed = _listed(found)
    kappa = np.full(len(found), np.nan)
    for label, value in labels:
        match = is_number(label) and np.isclose(found, number(label), 1e-6, 0)
        if not np.any(match):
            raise InputError(f"{where} has no label {label!r}: its values are {listed}")
        kappa[match] = value
    if np.isnan(kappa).any():
        raise InputError(
            f"{where}: label {found[np.isnan(kappa)][0]:g} has no κ: give --kappa LABEL=VALUE for "
            f"each of {listed}"
        )
    return kappa[which].reshape(values.shape)


def _check(where: str, kappa: np.ndarray, active: np.ndarray, labelled: bool) -> None:
    values = kappa[active]
    if not labelled and values.size and -1 <= values.min() <= 0 < np.ptp(values) < _MOST_LABELS:
        found = np.unique(values)
        if np.array_equal(found, np.arange(len(found))) or np.array_equal(found, [-1, 1]):
            raise InputError(
                f"{where} holds only {', '.join(f'{v:g}' for v in found)}, which look like labels, "
                "not κ: give --kappa LABEL=VALUE for each (a value of 0 leaves those cells out)"
            )
    for bad, what in (
        (np.isnan(kappa), "NaN"),
        (np.isinf(kappa), "infinite"),
        (kappa < 0, "negative"),
    ):
        if bad.any():
            cell = tuple((np.argwhere(bad)[0, -2::-1] + 1).tolist())
            raise InputError(
                f"{where}: κ is {what} in {bad.any(axis=-1).sum():,} cells, first in cell {cell} "
                "(x first, from 1): it must be finite and positive, and not a logarithm"
            )
    if not kappa.any():
        raise InputError(f"{where}: every cell is inactive or has κ = 0")
