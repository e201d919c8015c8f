"""What edgems raises and warns of."""

from numbers import Integral


class InputError(ValueError):
    """Input that edgems refuses. The message names the cause and the cure."""


class ConvergenceWarning(RuntimeWarning):
    """``solve(rtol=...)`` stopped short. The message gives the accuracy reached."""


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """Return ``value`` as an int, or refuse it if it is not a whole number in the range."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
