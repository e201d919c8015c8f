"""Files that are written whole or not at all, and never onto an input."""

import errno
import glob
import io
import os
import secrets
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

from mpi4py import MPI

from edgems.exceptions import InputError
from edgems.io import inputs
from edgems.runtime.parallel import on_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# This waits for the pipe from edgems to close, which happens however edgems ends. If the named
# file, $1, has not moved in, it puts the earlier side files back. Then it removes the folder, $0.
_SWEEPER = """
trap "" HUP INT TERM
read -r _
for file in "$0"/.earlier/* "$0"/.earlier/.[!.]*; do
    if [ -e "$0/$1" ] && [ -e "$file" ]; then command -p mv -f -- "$file" "$0/.." || exit; fi
done
command -p rm -rf -- "$0"
"""
_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


class _NotWritten(OSError):
    """Its message names the file that the user asked for."""


def _side_files(path: Path) -> list[Path]:
    """Those that a write of ``path`` could replace. dolfinx names them."""
    if path.suffix.lower() == ".xdmf":
        return [path.with_suffix(".h5")]
    if path.suffix.lower() == ".pvd":
        pieces = path.parent.glob(f"{glob.escape(path.stem)}_p[0-9]*_000000.vtu")
        return [path.with_name(f"{path.stem}000000.pvtu"), *pieces]
    return []


def sparing_inputs(outputs: Iterable[Path | None]) -> AbstractContextManager[None]:
    """Within it, a file that one of these ``outputs`` would replace is refused as an input."""
    named = [path for path in outputs if path]
    return inputs.guarded({file: path for path in named for file in (path, *_side_files(path))})


def check_target(path: Path, suffixes: Sequence[str]) -> None:
    """Refuse, before any work, a file that could not be written."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: its name must end in {', '.join(suffixes)}")
    for file in filter(Path.is_dir, (path, *_side_files(path))):
        raise InputError(f"cannot write {path}: {'it' if file is path else file} is a folder")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"cannot write {path}: {path.parent} is missing or read-only")


@contextmanager
def staged(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """A path to write for ``path``. On success it and its side files move in. Collective.

    The block must raise if any write falls short.
    """
    try:
        with ExitStack() as stack:
            folder = on_root(comm, lambda: stack.enter_context(_scratch(path)))
            yield folder / path.name
            comm.Barrier()
            on_root(comm, lambda: _move_in(folder, path))
    except _NotWritten:
        raise
    except OSError as error:
        cure = ": make room, or write elsewhere" * (error.errno in _FULL)
        raise _NotWritten(
            f"cannot write {path}: {error.strerror or error}. Any earlier file is kept{cure}"
        ) from error


@contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    """A new folder beside ``path``. A shell clears it away, even if this process is killed."""
    folder = path.with_name(f".edgems-{secrets.token_hex(8)}")
    words = ["/bin/sh", "-c", _SWEEPER, str(folder.absolute()), path.name]
    with subprocess.Popen(words, stdin=subprocess.PIPE, start_new_session=True):
        folder.mkdir()
        yield folder


def _move_in(folder: Path, path: Path) -> None:
    """The named file goes last, so that it never points at data that are not there."""
    named, earlier = folder / path.name, folder / ".earlier"
    sides = [file for file in folder.iterdir() if file != named]
    for file in (*sides, named):
        with file.open("rb") as stream:  # a network's disk may only now say that it is full
            os.fsync(stream.fileno())
    if sides:
        earlier.mkdir()
    try:
        for file in sides:
            if (target := path.with_name(file.name)).exists():
                target.replace(earlier / file.name)
            file.replace(target)
        named.replace(path)
    except BaseException:
        for file in sides:
            if named.exists() and not file.exists():
                path.with_name(file.name).unlink()
        raise


def reserve(file: IO[bytes], size: int) -> None:
    """Take so many bytes of the disk for a file, or raise at once."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)


def write_bytes(path: Path, data: bytes) -> None:
    """Not collective. Pillow and VTK say nothing of a short write, and Python does."""
    with staged(MPI.COMM_SELF, path) as target:
        target.write_bytes(data)


def write_figure(path: Path, figure: "Figure", dpi: int) -> None:
    """Not collective."""
    figure.savefig(stream := io.BytesIO(), format=path.suffix[1:].lower(), dpi=dpi)
    write_bytes(path, stream.getvalue())
