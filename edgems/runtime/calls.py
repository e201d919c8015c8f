"""What holds while any public function runs."""

from collections.abc import Iterator
from contextlib import contextmanager

from edgems.runtime.interrupts import interruptible
from edgems.runtime.threads import one_thread


@contextmanager
def public_call() -> Iterator[None]:
    """Ctrl-C arrives as itself, and BLAS runs one thread. As a decorator it adds one frame."""
    with interruptible(), one_thread():
        yield
