"""Refusing bad numbers among the arguments."""

from numbers import Integral, Real

from edgems.exceptions import InputError


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """Return ``value`` as an int, or refuse it if it is not a whole number in the range."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")


def check_rtol(rtol: object) -> None:
    """Refuse anything but None or a relative tolerance."""
    if rtol is not None and not (isinstance(rtol, Real) and 0 < float(rtol) < 1):
        raise InputError(f"rtol must lie between 0 and 1, not {rtol!r}")
