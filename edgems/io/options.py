"""From the arguments of `edgems.read` and `edgems.upscale` to a request."""

import os
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from edgems.checks import whole_number
from edgems.exceptions import InputError
from edgems.io.request import EVERY, Pairs, Request, Value, checked_axes, checked_crop
from edgems.text import option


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


def dtype_name(dtype: Any) -> str | None:
    """That of a type that raw voxels may have."""
    try:
        if dtype is None or (found := np.dtype(dtype)).kind in "fiub":
            return None if dtype is None else str(found)
    except (TypeError, ValueError, SyntaxError):
        pass
    raise InputError(
        f"unknown {option('dtype')} {dtype!r}: use uint8, int16, float32, '>u2' or the like"
    )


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
