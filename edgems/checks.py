"""Refusing bad numbers among the arguments."""

import reprlib
import warnings
from contextlib import suppress
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from edgems.exceptions import ConvergenceWarning, InputError


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """Return ``value`` as an int, or refuse it if it is not a whole number in the range."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")


def check_rtol(rtol: object, optional: bool = True) -> None:
    """Refuse anything but a relative tolerance, or None if it is ``optional``."""
    if not ((rtol is None and optional) or (isinstance(rtol, Real) and 0 < float(rtol) < 1)):
        raise InputError(f"rtol must lie between 0 and 1, not {rtol!r}")


def warn_if_short(work: str, error: float, rtol: float) -> None:
    """For a public function to call, inside its `public_call`."""
    if error > rtol:
        message = f"{work} stalled at {error:.1e}, short of rtol = {rtol:g}: ask for less"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def real_array(name: str, values: ArrayLike, or_complex: bool = False) -> np.ndarray:
    """Return ``values`` as floats, or refuse text, ragged lists and unwanted complex numbers."""
    with suppress(ValueError):
        if (array := np.asarray(values)).dtype.kind in "fiub":
            return array.astype(float, copy=False)
        if or_complex and array.dtype.kind == "c":
            return array.astype(complex, copy=False)
    raise InputError(f"{name} must be an array of real numbers, not {reprlib.repr(values)}")


def finite_columns(
    name: str, values: ArrayLike, rows: int, row: str, or_complex: bool
) -> np.ndarray:
    """A block of finite columns that a kernel may read. A vector is one column."""
    block = real_array(name, values, or_complex)
    if block.ndim not in (1, 2) or len(block) != rows:
        raise InputError(
            f"{name} must have {rows} rows, one for each {row}, and a column for each function, "
            f"not the shape {block.shape}"
        )
    if not np.isfinite(block).all():
        raise InputError(f"{name} hold NaN or infinity: every value must be finite")
    return np.ascontiguousarray(block if block.ndim == 2 else block[:, None])


def checked_threads(threads: object, name: str = "threads") -> int | None:
    """None stands for the default."""
    return None if threads is None else whole_number(name, threads, 1, 1024)
