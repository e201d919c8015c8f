"""What holds while any public function runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Concatenate, Protocol

from edgems.runtime import workers
from edgems.runtime.interrupts import interruptible
from edgems.runtime.threads import one_thread


@contextmanager
def public_call(threads: int | None = None) -> Iterator[None]:
    """Ctrl-C arrives as itself, BLAS runs one thread, and so many of our own may work.

    As a decorator it adds one frame.
    """
    with interruptible(), one_thread(), workers.hired(threads):
        yield


class _Threaded(Protocol):
    _threads: int | None


def public_method[S: _Threaded, **P, R](
    method: Callable[Concatenate[S, P], R],
) -> Callable[Concatenate[S, P], R]:
    """`public_call`, with the threads that the method's object was given."""

    @wraps(method)
    def called(self: S, /, *arguments: P.args, **keywords: P.kwargs) -> R:
        with public_call(self._threads):
            return method(self, *arguments, **keywords)

    return called
