"""One BLAS thread a rank: the dense blocks are too small to share, and ranks fill the cores."""

import gc
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (the kernels call its BLAS, which the one scan must find)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # scans the loaded libraries, so once only


def one_thread() -> AbstractContextManager[object]:
    """Limit every loaded BLAS to one thread at once. As a context, it restores them afterwards."""
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def tuned_for_set_up() -> Iterator[None]:
    """`one_thread`, and no garbage collection: set-up's many objects would set off several."""
    collecting = gc.isenabled()
    try:
        gc.disable()
        with one_thread():
            yield
    finally:
        if collecting:
            gc.enable()
