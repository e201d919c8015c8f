"""One BLAS thread a rank: the dense blocks are too small to share, and ranks fill the cores."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # scans the loaded libraries, so once only


def one_thread() -> AbstractContextManager[object]:
    """Limit every loaded BLAS to one thread, and restore the user's setting afterwards."""
    return _controller().limit(limits=1, user_api="blas")
