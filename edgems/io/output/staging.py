"""Files that are written whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from edgems.exceptions import InputError
from edgems.runtime.parallel import on_root, together


def check_target(path: Path, suffixes: Sequence[str], source: str | None = None) -> None:
    """Refuse, before any work, a file that could not be written, or is the input ``source``."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: its name must end in {', '.join(suffixes)}")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"cannot write {path}: {path.parent} is missing or read-only")
    if source is not None and path.resolve() == Path(source).resolve():
        raise InputError(f"writing {path} would overwrite the input: rename it")


@contextmanager
def staged(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """A path to write for ``path``. On success it and its side files move in. Collective."""
    folder = on_root(comm, lambda: Path(tempfile.mkdtemp(prefix=".edgems-", dir=path.parent)))
    try:
        yield folder / path.name
        comm.Barrier()
        with together(comm):
            if comm.rank == 0:
                # The named file goes last, so it never points at data that is not there.
                for file in sorted(folder.iterdir(), key=lambda file: file.name == path.name):
                    file.replace(path.parent / file.name)
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
