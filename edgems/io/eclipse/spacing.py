"""The spacing of a box, from an Eclipse deck's DX, DY, DZ and TOPS."""

import numpy as np

_WIDTHS = "DX", "DY", "DZ"


class NotABox(Exception):
    """The message says what is in the way."""


def spacing(arrays: dict[str, np.ndarray]) -> list[np.ndarray] | None:
    """The cells' widths along each axis, if the deck has any. Arrays are NaN where not set."""
    if not any(name in arrays for name in _WIDTHS):
        return None
    widths = [_along(axis, arrays) for axis in range(3)]
    tops = arrays.get("TOPS", np.zeros((1, 1, 1)))
    shift = tops - (np.cumsum(widths[2]) - widths[2])[: len(tops), None, None]
    shift = shift[~np.isnan(shift)]
    if shift.size and np.ptp(shift) > 1e-3 * widths[2].min():
        raise NotABox("dipping, faulted or parted layers (TOPS)")
    return widths


def _along(axis: int, arrays: dict[str, np.ndarray]) -> np.ndarray:
    name, shape = _WIDTHS[axis], arrays["PERMX"].shape
    values = arrays.get(name, np.ones(shape) if shape[2 - axis] == 1 else None)
    if values is None or np.isnan(values[0]).any():
        raise NotABox(f"an incomplete geometry ({name} is not set everywhere)")
    for k in range(1, len(values)):  # a layer left out repeats the one above
        np.copyto(values[k], values[k - 1], where=np.isnan(values[k]))
    slabs = np.moveaxis(values, 2 - axis, 0).reshape(shape[2 - axis], -1)
    if not (np.allclose(slabs, slabs[:, :1], 1e-6, 0) and 0 < slabs.min() < np.inf):
        raise NotABox(f"cells of uneven or zero {name} within one slab")
    return slabs[:, 0]
