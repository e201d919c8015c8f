"""HDF5 datasets, by their paths, with the geometry that their programs store beside them."""

from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_unpacking
from edgems.io.arrays import vtk_image
from edgems.io.arrays.placement import by_matrix, of_faces
from edgems.io.arrays.text.columns import axis_named
from edgems.io.arrays.variables import Variable, Variables, choose
from edgems.io.meshes import by_library
from edgems.io.meshes.listing import Listing
from edgems.io.opening import File, damage, open_hdf5
from edgems.io.raster import Axis, Raster, Values
from edgems.io.request import Request
from edgems.text import option

_CF = "DIMENSION_LIST", "_FillValue", "missing_value", "scale_factor", "add_offset", "valid_range"
_MESHES = {"ENS_MAA": "med", "connect1": ".exo", "VTKHDF/Points": ".vtkhdf"}  # by what they hold
_OF_DREAM3D = "DIMENSIONS", "SPACING", "ORIGIN", "xBounds", "yBounds", "zBounds"


def read_hdf5(file: File, request: Request) -> Raster | Listing:
    """Several other formats are HDF5 files too."""
    variables: Variables = {}

    def opened(item: Any) -> Values:
        if item.chunks:
            check_unpacking(file.path, item.chunks, item.dtype.itemsize, request)
        return item

    def visit(name: str, item: Any) -> bool | None:
        if getattr(item, "shape", None) is not None and item.dtype.kind in "fiubc":
            variables[name] = Variable(item.shape, partial(opened, item), partial(_placed, item))
        # An attribute of CF's stops the visit, and the file is then read as NetCDF.
        return any(key in item.attrs for key in _CF) or None

    with damage(file.path, "HDF5"):
        root = file.enter_context(open_hdf5(file.on_disk()))
        for key, kind in _MESHES.items():
            if key in root:
                return by_library.read_by(file, kind, request)
        if "VTKHDF" in root and "NumberOfPoints" not in root["VTKHDF"]:
            return vtk_image.read_vtkhdf(file.path, root["VTKHDF"], request)
        if request.variable is None and (xdmf := file.path.with_suffix(".xdmf")).exists():
            raise InputError(
                f"{file.path} holds the data of {xdmf}: give that file, or name a dataset with "
                f"{option('variable')}"
            )
        if not ("_NCProperties" in root.attrs or root.visititems(visit)):
            return choose(file.path, "HDF5", variables, request)
        root.close()
    from edgems.io.arrays.netcdf import read_netcdf  # netCDF4 is slow to load

    return read_netcdf(file, request)


def _placed(item: Any, raster: Raster) -> Raster:
    raster = replace(raster, kind="image" if len(raster.components) == 1 else "array")
    stated = _of_dream3d(item)
    if item.shape[:3] != tuple(stated.get("DIMENSIONS", [0])[::-1]):
        return replace(raster, axes=_axes(item))
    # A cell array of DREAM.3D is indexed [z, y, x, component].
    path, grid = item.file.filename, Raster([np.broadcast_to(0, item.shape[:3])])
    if "SPACING" in stated:
        grid = by_matrix(path, grid, np.diag(stated["SPACING"]), stated.get("ORIGIN", np.zeros(3)))
    elif tuple(len(stated.get(f"{name}Bounds", ())) - 1 for name in "xyz") == grid.shape:
        grid.axes = tuple(of_faces(path, name, stated[f"{name}Bounds"]) for name in "zyx")
    else:
        grid.not_a_box = f"{path}: a rectilinear grid of DREAM3D-NX, whose bounds are not read"
    axes, notes = grid.axes + (Axis("component"),) * (item.ndim - 3), ["DREAM.3D's geometry"]
    return replace(raster, axes=axes, notes=raster.notes + notes, not_a_box=grid.not_a_box)


def _of_dream3d(item: Any) -> dict[str, np.ndarray]:
    """From a group above the array: its datasets in format 7, and its attributes in format 8."""
    for name in PurePosixPath(item.name).parents:
        group = item.file[str(name)]
        stated = group.get("_SIMPL_GEOMETRY") or {k[1:]: v for k, v in group.attrs.items()}
        if "DIMENSIONS" in stated:
            return {key: _shortest_decimals(stated[key]) for key in _OF_DREAM3D if key in stated}
    return {}


def _shortest_decimals(values: Any) -> np.ndarray:
    """Single precision makes 0.1 into 0.100000001, and its shortest decimal is 0.1 again."""
    return np.ravel(values).astype(str).astype(float)


def _axes(item: Any) -> tuple[Axis, ...]:
    """Named by HDF5's labels, or by FANS's ``permute_order``. Fiji writes the voxel size."""
    names = [axis_named(dimension.label) for dimension in item.dims]
    if "permute_order" in item.attrs:
        order = "".join(np.ravel(item.attrs["permute_order"]).astype(str)).lower()
        if sorted(order) != list("xyz") or item.ndim < 3:
            raise InputError(
                f"{item.file.filename}: permute_order is {order!r}: make it zyx or xyz"
            )
        names[:3] = order
    axes, sizes = list(map(Axis, names)), _shortest_decimals(item.attrs.get("element_size_um", []))
    spatial = [i for i, name in enumerate(names) if name in (None, "x", "y", "z")]
    if len(spatial) > len(sizes):
        spatial = [i for i in spatial if item.shape[i] > 1]
    for i, size in zip(spatial[::-1], sizes[::-1], strict=False):
        axes[i] = replace(Axis.even(item.shape[i], size, "µm"), name=names[i])
    return tuple(axes)
