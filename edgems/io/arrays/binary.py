"""NumPy's .npy and .npz, and MATLAB's .mat. Nothing is ever unpickled."""

import io
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from edgems.exceptions import InputError
from edgems.io.field import Field, Request, check_shape, fold, pick
from edgems.io.source import open_hdf5
from edgems.text import times

type Variables = dict[str, tuple[tuple[int, ...], Callable[[], Any]]]  # shape and loader


@contextmanager
def _damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # these libraries raise a dozen types on a bad file
        raise InputError(f"{path}: a truncated or damaged {kind} file ({error})") from None


def read_npy(path: Path, data: bytes, request: Request) -> Field:
    request.refuse_variable(path, "a .npy file")
    with _damage(path, ".npy"):
        variables = {"": _npy(path, partial(io.BytesIO, data), len(data))}
        return choose(path, ".npy", variables, request)


def read_npz(path: Path, data: bytes, request: Request) -> Field:
    with _damage(path, ".npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        variables = {
            item.filename[:-4]: _npy(path, partial(archive.open, item), item.file_size)
            for item in archive.infolist()
            if item.filename.endswith(".npy")
        }
        if not variables:
            raise InputError(f"{path}: a zip file with no .npy in it: save a spreadsheet as CSV")
        return choose(path, ".npz", variables, request)


def _npy(
    path: Path, opened: Callable[[], IO[bytes]], size: int
) -> tuple[tuple[int, ...], Callable[[], np.ndarray]]:
    formats = np.lib.format
    with opened() as file:
        old = formats.read_magic(file) == (1, 0)
        shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
            file
        )

    def load() -> np.ndarray:
        if dtype.hasobject:
            raise InputError(f"{path}: pickled objects are never loaded: save a numeric array")
        if math.prod(shape) * dtype.itemsize > size:
            raise InputError(f"{path}: truncated: too short for its {times(shape)} values")
        with opened() as file:
            return formats.read_array(file, allow_pickle=False)

    return shape, load


def read_mat(path: Path, data: bytes, request: Request) -> Field:
    with _damage(path, "MATLAB"):
        if data.startswith(b"MATLAB 7.3"):
            with open_hdf5(io.BytesIO(data)) as file:
                # HDF5 holds MATLAB's columns as rows.
                stored: Variables = {
                    name: (item.shape[::-1], partial(np.transpose, item))
                    for name, item in file.items()
                    if hasattr(item, "shape") and item.attrs.get("MATLAB_class") != b"char"
                }
                return choose(path, "MATLAB", stored, request)
        import scipy.io

        def load(name: str) -> Any:
            value = scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name]
            return value.toarray() if hasattr(value, "toarray") else value

        variables: Variables = {
            name: (shape, partial(load, name))
            for name, shape, kind in scipy.io.whosmat(io.BytesIO(data))
            if kind not in ("char", "cell", "struct", "object")
        }
        return choose(path, "MATLAB", variables, request)


def choose(path: Path, kind: str, variables: Variables, request: Request) -> Field:
    """The field among a file's named arrays."""
    # Counts and spacings saved beside the field are no candidates.
    names = [name for name, (shape, _) in variables.items() if math.prod(shape) > 3]
    if request.variable is not None or not names:
        names = list(variables)
    if not names:
        raise InputError(f"{path}: no numeric array in it: save κ as a plain array")
    chosen = pick(str(path), names, request)
    for name in chosen:
        check_shape(str(path), variables[name][0] or (1,))
    components = [_grid(path, np.asarray(variables[name][1]()), request) for name in chosen]
    if len({component.shape for component in components}) > 1:
        raise InputError(f"{path}: {', '.join(chosen)} differ in shape: name one with --variable")
    named = f", variable {', '.join(map(repr, chosen))}" if chosen != [""] else ""
    order = ["indexed [z, y, x]: a layer is a slice of the first index"] * (components[0].ndim == 3)
    return Field(components, [kind + named, *order])


def _grid(path: Path, array: np.ndarray, request: Request) -> np.ndarray:
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind not in "fiub":
        raise InputError(f"{path}: κ must be real numbers, not {array.dtype}")
    array = np.array(array, dtype=float, order="C")
    if array.ndim > 3:
        array = array.squeeze()
    if array.size == max(array.shape, default=1):
        return fold(str(path), array, request.shape)
    if array.ndim > 3:
        raise InputError(f"{path}: {array.ndim} axes: save κ as [y, x] or [z, y, x]")
    if request.shape and [n for n in request.shape if n > 1] != [*array.squeeze().shape[::-1]]:
        raise InputError(
            f"{path}: the array is {times(array.shape[::-1])} (x first), not "
            f"{times(request.shape)}: leave --shape out, or transpose it to [z, y, x]"
        )
    return array
