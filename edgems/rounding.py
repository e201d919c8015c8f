"""Which nodes lie on a side of the box, given the precision of their coordinates.

The precision is read off the numbers themselves, so it is known for a mesh from any source.
"""

from collections.abc import Callable

import numpy as np

type Most = Callable[[int], int]  # the largest of the ranks' values

_DOUBLE = 1e-14  # of a coordinate: what a little arithmetic in double precision loses
_SINGLE = 1e-6  # of the box: numbers may have been in single precision before they were scaled
_FEW_DIGITS = 5e-4  # of the box: past this, short numbers such as 0.99 are taken as meant
_FARTHEST = 1e-2  # of the box
_DEPTH = 0.3  # of a cell. The nodes inside one of order 3 lie a third of the way across it
_SLIVER = 0.02  # of a cell
_DIGITS = 13


def on_sides(x: np.ndarray, cells: np.ndarray, box: np.ndarray, most: Most = int) -> np.ndarray:
    """Axes × ends × points: whether a point is on that side, to within rounding.

    It must also be much nearer to the side than each of its ``cells`` is deep. So the far nodes of
    a first layer are never on the side, however thin that is. Collective if ``most`` is.
    """
    near = np.zeros((x.shape[1], 2, len(x)), dtype=bool)
    doubtful = False
    for axis, end in np.ndindex(*near.shape[:2]):
        gaps = np.abs(x[:, axis] - box[end, axis])
        mask = gaps <= _FARTHEST * np.ptp(box[:, axis])
        some = cells[(mask & (gaps > 0))[cells].any(axis=1)]
        depths = np.ptp(x[some, axis], axis=1)
        mask[some[gaps[some] > _DEPTH * depths[:, None]]] = False
        near[axis, end], doubtful = mask, doubtful or bool(gaps[mask].any())
    if most(doubtful):
        for axis, limits in enumerate(_tolerances(x, box, most).T):
            near[axis] &= np.abs(x[:, axis] - box[:, axis, None]) <= limits[:, None]
    return near


def snapped(x: np.ndarray, cells: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The points, with those of ``cells`` that are `on_sides` put exactly on them."""
    result, used = x.copy(), np.zeros(len(x), dtype=bool)
    used[cells] = True
    near = on_sides(x[used], (np.cumsum(used) - 1)[cells], box)
    for axis, end in np.ndindex(*near.shape[:2]):
        result[np.flatnonzero(used)[near[axis, end]], axis] = box[end, axis]
    return result


def near_miss(x: np.ndarray, cells: np.ndarray, box: np.ndarray) -> tuple[int, int, float] | None:
    """A point that is off a side by a sliver of its cells; the side's number; and the gap."""
    for axis, end in np.ndindex(x.shape[1], 2):
        gaps, depths = np.abs(x[:, axis] - box[end, axis]), np.full(len(x), np.inf)
        close = (gaps > 0) & (gaps < _FARTHEST * np.ptp(box[:, axis]))
        some = cells[close[cells].any(axis=1)]
        np.minimum.at(depths, some, np.ptp(x[some, axis], axis=1)[:, None])
        near = close & np.isfinite(depths)
        if len(points := np.flatnonzero(near & (gaps < _SLIVER * depths))):
            return int(points[0]), 2 * axis + end, float(gaps[points[0]])
    return None


def flat_axis(x: np.ndarray) -> int | None:
    """The axis, if any, along which the points of a surface differ only by rounding."""
    box = np.array([x.min(axis=0), x.max(axis=0)])
    widths = box[1] - box[0]
    axis = len(widths) - 1 - int(widths[::-1].argmin())
    single = 4 * np.finfo(np.float32).eps * np.abs(box[:, axis]).max()
    stored_so = np.abs(box).max() < 1e38 and np.array_equal(x, x.astype(np.float32))
    limit = max(_SINGLE * np.sort(widths)[1], min(single * stored_so, _FEW_DIGITS * widths.max()))
    return axis if widths[axis] <= max(limit, 1e-12 * np.abs(box).max()) else None


def _tolerances(x: np.ndarray, box: np.ndarray, most: Most) -> np.ndarray:
    """Ends × axes: how far from each side rounding may have left its nodes."""
    largest, widths = np.abs(box).max(), box[1] - box[0]
    values, noise = np.abs(x).ravel(), _DOUBLE * largest

    def decade(sizes: np.ndarray) -> np.ndarray:
        return 10.0 ** np.floor(np.log10(np.maximum(sizes, noise)))

    # Text has a fixed number of significant digits, or of decimal places.
    digits = most(_digits(values, decade(values), noise))
    places = most(_digits(values, np.full_like(values, decade(largest)), noise))

    def last_digit(sizes: np.ndarray) -> np.ndarray:
        return np.maximum(decade(sizes) / 10 ** (digits - 1), decade(largest) / 10 ** (places - 1))

    units = last_digit(np.abs(box))
    limits = np.minimum(np.maximum(2.5 * units, _SINGLE * widths.max()), _FEW_DIGITS * widths)
    if largest < 1e38:
        off = np.abs(values - values.astype(np.float32)) > last_digit(values) / 2 + noise
        steps = np.spacing(np.abs(box).max(axis=0).astype(np.float32)).astype(float)
        if not most(bool(off.any())):  # single precision, unless the digits are coarser still
            limits = np.maximum(limits, 4 * steps * (steps > units))
    return np.maximum(limits, noise)


def _digits(values: np.ndarray, firsts: np.ndarray, noise: float) -> int:
    """How many digits spell all the values, if their first digits are worth ``firsts``."""
    for count in range(1, _DIGITS):
        units = firsts / 10 ** (count - 1)
        longer = np.abs(values - units * np.rint(values / units)) > noise
        if not longer.any():
            return count
        values, firsts = values[longer], firsts[longer]
    return _DIGITS
