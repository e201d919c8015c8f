"""The one place where a file is opened, and unpacked if it is gzip's."""

import gzip
import io
import math
import os
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from edgems.exceptions import InputError
from edgems.text import times

MOST_BYTES = 2**32  # of what is read whole; the whole SPE10 model is 1 % of it
_HEAD = 2**16


class File(ExitStack):
    """A file that is read no further than is asked. What it opens lasts until it is closed.

    Attributes:
        head: Its first bytes.
        plain: Whether it lies on the disk as it is read: not gzipped, and not a pipe.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path, self.plain = path, False
        self._data = None if path.is_file() else read_bytes(path)
        if self._data is not None:
            self.head = self._data[:_HEAD]
            return
        with _opened(path) as (stream, packed):
            self.head, self.plain = stream.read(_HEAD), not packed
        if not self.head:
            raise InputError(f"{path}: the file is empty")

    @property
    def suffix(self) -> str:
        return Path(self.path.name.lower().removesuffix(".gz")).suffix

    @property
    def data(self) -> bytes:
        if self._data is None:
            self._data = read_bytes(self.path)
        return self._data

    def take(self) -> bytes:
        """`data`, for the last time."""
        data, self._data = self.data, None
        return data

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.plain else len(self.data)

    def open(self) -> IO[bytes]:
        return self.enter_context(self.path.open("rb") if self.plain else io.BytesIO(self.data))

    def on_disk(self, data: bytes | None = None, suffix: str | None = None) -> Path:
        """For a library that wants a path: this file's, or that of a copy of it or of ``data``."""
        if self.plain and data is None:
            return self.path
        folder = self.enter_context(tempfile.TemporaryDirectory(prefix="edgems-"))
        copy = Path(folder, "copy" + (suffix or self.suffix))
        copy.write_bytes(self.data if data is None else data)
        return copy

    def array(
        self, dtype: np.dtype, shape: tuple[int, ...], offset: int, order: Literal["C", "F"] = "C"
    ) -> np.ndarray:
        """Mapped, so that only the parts that are used are read."""
        if offset + math.prod(shape) * dtype.itemsize > self.size:
            raise InputError(f"{self.path}: truncated: too short for its {times(shape)} values")
        if self.plain:
            return np.asarray(np.memmap(self.path, dtype, "r", offset, shape or (1,), order))
        flat = np.frombuffer(self.data, dtype, math.prod(shape), offset)
        return flat.reshape(shape, order=order)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, bool]]:
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            yield gzip.GzipFile(fileobj=file) if packed else file, packed
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the gzip file is truncated or damaged: copy it again") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None


def read_bytes(path: Path) -> bytes:
    """All of the file's bytes."""
    with _opened(path) as (stream, packed):
        chunks, size = [], 0 if packed else path.stat().st_size
        while size <= MOST_BYTES and (chunk := stream.read(2**24)):
            chunks.append(chunk)
            size += len(chunk) if packed else 0
    if size > MOST_BYTES:
        raise InputError(f"{path}: larger than the limit of {MOST_BYTES >> 30} GB: split the model")
    if not chunks:
        raise InputError(f"{path}: the file is empty")
    return b"".join(chunks)


@contextmanager
def damage(path: Path, kind: str) -> Iterator[None]:
    """Around a library's reader. They raise a dozen types on a bad file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path}: a truncated or damaged {kind} file ({error})") from None


def open_hdf5(file: Any) -> Any:
    return import_h5py().File(file)


def import_h5py() -> Any:
    """Bound to its own HDF5 even if SLEPc has exposed dolfinx's."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    except ImportError:
        raise InputError("reading HDF5 data needs h5py: pip or conda install h5py") from None
    finally:
        sys.setdlopenflags(flags)
