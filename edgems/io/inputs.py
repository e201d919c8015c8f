"""Which files have been read, so that no output lands on one.

Files are told apart by device and inode, which no link or spelling of a path can disguise.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from edgems.exceptions import InputError

type _Identity = tuple[int, int, int]

# The files that this run would replace, each with the output that it belongs to.
_to_be_replaced: ContextVar[dict[_Identity, Path] | None] = ContextVar(
    "to_be_replaced", default=None
)
_read: set[_Identity] = set()


def _identity(path: Path) -> _Identity | None:
    """It includes the time of the last change, as a deleted file's inode is given out again."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino, status.st_mtime_ns


@contextmanager
def guarded(outputs: Mapping[Path, Path]) -> Iterator[None]:
    """Within it, `note` refuses the keys of ``outputs``. Each value is the name that was given."""
    found = ((_identity(file), output) for file, output in outputs.items())
    token = _to_be_replaced.set({identity: output for identity, output in found if identity})
    try:
        yield
    finally:
        _to_be_replaced.reset(token)


def any_guarded() -> bool:
    """If not, a reader need not search for the files that a library may open by itself."""
    return bool(_to_be_replaced.get())


def note(path: Path) -> None:
    """Every reader calls this for each file that it, or its library, is about to open."""
    if identity := _identity(path):
        _read.add(identity)
        if output := (_to_be_replaced.get() or {}).get(identity):
            raise _refusal(output, path)


def refuse_if_read(output: Path) -> None:
    """For a call that reads nothing itself: refuse a file that an earlier call has read."""
    if _identity(output) in _read:
        raise _refusal(output, output)


def _refusal(output: Path, source: Path) -> InputError:
    return InputError(
        f"writing {output} would overwrite the input {source}: give the output another name"
    )
