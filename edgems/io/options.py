"""From the arguments of `edgems.read` and `edgems.upscale` to a request."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from numbers import Real
from typing import Any

import numpy as np

from edgems.checks import whole_number
from edgems.exceptions import InputError
from edgems.io.request import EVERY, Request, Value, checked_axes, checked_crop


def checked(
    shape: Any, variable: Any, kappa: Any, size: Any, layer: Any, cells: Any, crop: Any, axes: Any,
    dtype: Any, facets: Any,
) -> Request:  # fmt: skip
    if not isinstance(variable, str | None) or not isinstance(facets, str | os.PathLike | None):
        raise InputError("variable and facets are names, such as 'permx' and 'facets.xdmf'")
    if not isinstance(kappa, Mapping | None):
        raise InputError("kappa maps labels or groups to values, as in {255: 1, 0: 0}")
    return Request(
        _by_axis("shape", shape, _count),
        variable,
        tuple((_label(key), _value(value)) for key, value in (kappa or {}).items()),
        _by_axis("size", size, _number),
        None if layer is None else _count("layer", layer),
        counts("cells", cells),
        None if crop is None else checked_crop(crop),
        None if axes is None else checked_axes(axes),
        dtype_name(dtype),
        None if facets is None else os.fspath(facets),
    )


type Pairs = Sequence[tuple[str, float]]


def moduli(young: Any, poisson: Any) -> tuple[Pairs, Pairs]:
    """As the command's flags give them."""
    poisson = {EVERY: poisson} if isinstance(poisson, Real) else poisson
    if not (isinstance(young, Mapping | None) and isinstance(poisson, Mapping | None)):
        raise InputError("young and poisson map labels or groups to values, as in {255: 70, 0: 0}")
    for value in (poisson or {}).values():
        if not isinstance(value, Real):
            raise InputError(f"poisson takes numbers, not {value!r}")
    return (
        [(_label(key), _number("young", value, True)) for key, value in (young or {}).items()],
        [(_label(key), float(value)) for key, value in (poisson or {}).items()],
    )


def with_moduli(request: Request, young: Pairs, poisson: Pairs) -> Request:
    """A request for the stiffness, if either is given."""
    if not (young or poisson):
        return request
    if request.kappa:
        raise InputError(
            "--kappa is for conduction, and --young and --poisson for the stiffness: give one or "
            "the other"
        )
    if not poisson:
        raise InputError(
            "a stiffness needs Poisson's ratio too: give --poisson 0.3, or --poisson LABEL=NU for "
            "each"
        )
    if not young and [name for name, _ in poisson] != [EVERY]:
        raise InputError("a stiffness needs Young's modulus too: give --young LABEL=E for each")
    for _, value in poisson:
        if not -1 < value < 0.5:
            raise InputError(
                f"Poisson's ratio must lie between −1 and 0.5, ends left out, not {value:g}: for "
                "rubber use 0.49"
            )
    return request._replace(kappa=tuple(young), poisson=tuple(poisson))


@contextmanager
def reworded(words: Callable[[str], str]) -> Iterator[None]:
    """Change the messages that leave the block."""
    try:
        yield
    except InputError as error:
        error.args = (words(str(error)),)
        raise


def in_pythons_terms(flags: Iterable[str]) -> AbstractContextManager[None]:
    """Messages name the command's flags. Make those that leave the block name arguments."""
    return reworded(lambda message: as_arguments(message, flags))


def as_arguments(message: str, flags: Iterable[str]) -> str:
    message = re.sub(r"--(kappa|young|poisson) ([\w.]+)=(\w+)(?![,.]\d)", r"\1={\2: \3}", message)
    message = message.replace("{nan", '{"nan"')
    message = message.replace("--crop X0:X1,Y0:Y1,Z0:Z1", "crop=[(X0, X1), (Y0, Y1), (Z0, Z1)]")
    message = re.sub(r"--scheme (both|nodal|two-point)", r'scheme="\1"', message)
    message = message.replace("--boundary no-flow", 'boundary="no-flow"')
    return re.sub(rf"(?<![\w/-])--({'|'.join(flags)})\b(?: (?=[A-Z\d]))?", r"\1=", message)


def dtype_name(dtype: Any) -> str | None:
    """That of a type that raw voxels may have."""
    try:
        if dtype is None or (found := np.dtype(dtype)).kind in "fiub":
            return None if dtype is None else str(found)
    except (TypeError, ValueError, SyntaxError):
        pass
    raise InputError(f"unknown --dtype {dtype!r}: use uint8, int16, float32, '>u2' or the like")


def counts(name: str, values: Any) -> tuple[int, ...] | None:
    """One for all axes, or one for each."""
    return (_count(name, values),) if np.isscalar(values) else _by_axis(name, values, _count)


def _value(value: Any) -> Value:
    if isinstance(value, list | tuple) or np.ndim(value):
        return _by_axis("a tensor in kappa", value, lambda _, x: _number("kappa", x, True)) or ()
    return _number("kappa", value, True)


def _label(key: Any) -> str:
    return str(int(key) if isinstance(key, bool | np.bool_) else key)


def _by_axis(name: str, values: Any, item: Callable[[str, Any], Any]) -> tuple[Any, ...] | None:
    if values is None:
        return None
    if not isinstance(values, list | tuple | np.ndarray) or len(values) not in (2, 3):
        raise InputError(f"{name} has an entry for each of 2 or 3 axes, x first, not {values!r}")
    return tuple(item(name, value) for value in values)


def _count(name: str, value: Any) -> int:
    return whole_number(name, value, 1, 10**18)


def _number(name: str, value: Any, or_zero: bool = False) -> float:
    if isinstance(value, Real) and (0 < float(value) < np.inf or (or_zero and value == 0)):
        return float(value)
    raise InputError(f"{name} takes finite, positive numbers, not {value!r}")
