"""HDF5 datasets, by their paths, with the geometry that DREAM.3D or Fiji stores beside them."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from edgems.io.array_checks import check_unpacking
from edgems.io.arrays import dream3d
from edgems.io.arrays.columns import axis_named
from edgems.io.arrays.variables import Variable, Variables, by_last_names, choose
from edgems.io.opening import File
from edgems.io.raster import Axis, Raster, Values
from edgems.io.request import Request

if TYPE_CHECKING:
    import h5py

_CF = "DIMENSION_LIST", "_FillValue", "missing_value", "scale_factor", "add_offset", "valid_range"


def is_netcdf(root: "h5py.File") -> bool:
    """Whether it was written as NetCDF-4, or a dataset follows NetCDF's conventions."""
    return "_NCProperties" in root.attrs or bool(
        root.visititems(lambda _, item: any(key in item.attrs for key in _CF) or None)
    )


def read_datasets(file: File, root: "h5py.File", request: Request) -> Raster:
    variables: Variables = {}

    def opened(item: "h5py.Dataset") -> Values:
        if item.chunks:
            check_unpacking(file.path, item.chunks, item.dtype.itemsize, request)
        return item

    def describe(item: "h5py.Dataset", raster: Raster) -> Raster:
        raster = replace(raster, kind="image" if len(raster.components) == 1 else "array")
        return dream3d.placed(file.path, item, raster) or replace(raster, axes=_axes(item))

    def visit(name: str, item: "h5py.Dataset") -> None:
        if getattr(item, "shape", None) is not None and item.dtype.kind in "fiubc":
            variables[name] = Variable(item.shape, partial(opened, item), partial(describe, item))

    root.visititems(visit)
    return choose(file.path, "HDF5", variables, by_last_names(variables, request))


def _axes(item: "h5py.Dataset") -> tuple[Axis, ...]:
    """HDF5's own labels name them. Fiji and ilastik write the voxel size, slowest index first."""
    axes = [Axis(axis_named(dimension.label)) for dimension in item.dims]
    sizes = np.ravel(item.attrs.get("element_size_um", []))
    if sizes.dtype.kind in "fiu" and (sizes > 0).all() and np.isfinite(sizes).all():
        spatial = [i for i, axis in enumerate(axes) if axis.name in (None, "x", "y", "z")]
        if len(spatial) > len(sizes):
            spatial = [i for i in spatial if item.shape[i] > 1]
        for i, size in zip(spatial[::-1], sizes[::-1], strict=False):
            axes[i] = replace(axes[i], widths=np.full(item.shape[i], float(str(size))), unit="µm")
    return tuple(axes)
