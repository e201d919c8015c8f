"""HDF5 datasets, by their paths. NetCDF-4 files are HDF5 too."""

from functools import partial
from typing import Any

import numpy as np

from edgems.exceptions import InputError
from edgems.io.arrays.variables import Variables, choose
from edgems.io.field import Field, check_unpacking
from edgems.io.file import File
from edgems.io.request import Request


def read_datasets(file: File, root: Any, request: Request) -> Field:
    """A name may begin with a slash, or leave out its groups if no other ends so."""
    variables: Variables = {}

    def load(item: Any) -> Any:
        if item.chunks:
            check_unpacking(file.path, item.chunks, item.dtype.itemsize, request)
        if item.attrs.get("scale_factor", 1) != 1 or item.attrs.get("add_offset", 0) != 0:
            raise InputError(
                f"{file.path}: {item.name} is packed with a scale_factor or an add_offset, which "
                "are not applied: save it as floats"
            )
        fill = np.ravel(item.attrs.get("_FillValue", []))
        return _Filled(item, fill) if len(fill) and item.dtype.kind == "f" else item

    def visit(name: str, item: Any) -> None:
        if getattr(item, "shape", None) is not None and item.dtype.kind in "fiubc":
            variables[name] = item.shape, partial(load, item)

    def resolve(name: str) -> str:
        name = name.strip().strip("/")
        ending = [other for other in variables if other.endswith(f"/{name}")]
        return ending[0] if name not in variables and len(ending) == 1 else name

    root.visititems(visit)
    if request.variable is not None and request.variable not in variables:
        request = request._replace(variable=",".join(map(resolve, request.variable.split(","))))
    field = choose(file.path, "HDF5", variables, request)
    field.is_image = len(field.components) == 1
    return field


class _Filled:
    """A dataset whose NetCDF fill value reads as NaN."""

    def __init__(self, item: Any, fill: np.ndarray) -> None:
        self._item, self._fill = item, fill

    def __getitem__(self, window: Any) -> np.ndarray:
        values = self._item[window]
        return np.where(np.isin(values, self._fill), np.nan, values)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self[...]
