"""NumPy's .npy and .npz, MATLAB's .mat, and raw voxels. Nothing is ever unpickled."""

import io
import math
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np

from edgems.exceptions import InputError
from edgems.io.array_checks import check_unpacking
from edgems.io.arrays.variables import Variable, Variables, choose
from edgems.io.opening import File, damage, open_hdf5
from edgems.io.raster import Lazy, Raster
from edgems.io.request import Request
from edgems.text import option, times


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    return (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(stream)


def _refuse_objects(file: File, dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(f"{file.path}: pickled objects are never loaded: save a numeric array")


def read_npy(file: File, request: Request) -> Raster:
    request.refuse_variable(file.path, "a .npy file")
    with damage(file.path, ".npy"):
        shape, fortran, dtype = _header(head := io.BytesIO(file.head))
        _refuse_objects(file, dtype)
        if not file.plain:
            check_unpacking(file.path, shape, dtype.itemsize, request)
        load = partial(file.array, dtype, shape, head.tell(), "F" if fortran else "C")
        return choose(file.path, ".npy", {"": Variable(shape, load)}, request)


def read_npz(file: File, request: Request) -> Raster:
    def load(item: zipfile.ZipInfo, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        _refuse_objects(file, dtype)
        check_unpacking(file.path, shape, dtype.itemsize, request)
        if math.prod(shape) * dtype.itemsize > item.file_size:
            raise InputError(f"{file.path}: truncated: too short for its {times(shape)} values")
        with archive.open(item) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    with damage(file.path, ".npz"):
        archive = file.enter_context(zipfile.ZipFile(file.open()))
        variables: Variables = {}
        for item in archive.infolist():
            if item.filename.endswith(".npy"):
                with archive.open(item) as stream:
                    shape, _, dtype = _header(stream)
                variables[item.filename[:-4]] = Variable(shape, partial(load, item, shape, dtype))
        if variables:
            return choose(file.path, ".npz", variables, request)
    if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
        raise InputError(f"{file.path}: a spreadsheet, which is not read: save it as CSV")
    raise InputError(f"{file.path}: a zip file with no .npy in it: unpack it")


def read_mat(file: File, request: Request) -> Raster:
    def transposed(item: Any) -> Any:  # HDF5 holds MATLAB's columns as rows
        if sum(n > 1 for n in item.shape) < 2:
            return np.transpose(item)
        return Lazy(item.shape[::-1], lambda window: item[window[::-1]].T)

    def load(name: str, shape: tuple[int, ...]) -> Any:
        check_unpacking(file.path, shape, 8, request)
        value = scipy.io.loadmat(file.open(), variable_names=[name])[name]
        return value.toarray() if hasattr(value, "toarray") else value

    with damage(file.path, "MATLAB"):
        if file.head.startswith(b"MATLAB 7.3"):
            variables: Variables = {
                name: Variable(item.shape[::-1], partial(transposed, item))
                for name, item in file.enter_context(open_hdf5(file.on_disk())).items()
                if hasattr(item, "shape") and item.attrs.get("MATLAB_class") != b"char"
            }
            return choose(file.path, "MATLAB", variables, request)
        import scipy.io

        variables = {
            name: Variable(shape, partial(load, name, shape))
            for name, shape, kind in scipy.io.whosmat(file.open())
            if kind not in ("char", "cell", "struct", "object")
        }
        return choose(file.path, "MATLAB", variables, request)


def read_raw(file: File, request: Request) -> Raster:
    """Voxels with no header. One or two bytes each are unsigned, unless the user says otherwise."""
    if request.shape is None:
        raise InputError(
            f"{file.path}: {'raw voxels' if request.dtype else 'binary data of no known format'}: "
            f"for raw voxels give {option('shape', ('NX', 'NY', 'NZ'))} and {option('dtype')}; "
            "else save it as TIFF, HDF5, .npy or text"
        )
    request.refuse_variable(file.path, "a raw file")
    if not file.plain:
        check_unpacking(file.path, request.shape, np.dtype(request.dtype).itemsize, request)
    count = math.prod(request.shape)
    each, odd = divmod(file.size, count)
    name = request.dtype or {1: "uint8", 2: "<u2"}.get(each)
    if name is None and not odd and each in (4, 8):
        raise InputError(
            f"{file.path}: raw voxels of {each} bytes may be floats or whole numbers: give "
            f"{option('dtype', f'float{8 * each}')} or int{8 * each}, or '>f{each}' if they are "
            "big-endian"
        )
    if name is None or file.size != count * (dtype := np.dtype(name)).itemsize:
        of = f" of {request.dtype}" * bool(request.dtype)
        raise InputError(
            f"{file.path}: {file.size:,} bytes of no known format are not {times(request.shape)} "
            f"raw voxels{of}, as each would have {file.size / count:.6g}: check {option('shape')} "
            f"and {option('dtype')}, and that the file is complete and has no header"
        )
    order = f", {'big' if dtype.str[0] == '>' else 'little'}-endian" * (dtype.itemsize > 1)
    voxels = file.array(dtype, request.shape[::-1], 0)
    return Raster([voxels], [f"raw {dtype.name}{order}"], kind="image")
