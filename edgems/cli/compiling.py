"""Telling the user why a first run is slow."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from numba.core import event


class _Notice(event.Listener):
    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell, self._told = tell, False

    def on_start(self, _: event.Event) -> None:
        if not self._told:
            self._told = True
            self._tell("compiling kernels for this machine: later runs will be faster")

    def on_end(self, _: event.Event) -> None:
        pass


def announced(tell: Callable[[str], None]) -> AbstractContextManager[object]:
    """Within the block, tell once if numba has to compile. Loading from its cache is silent."""
    return event.install_listener("numba:compile", _Notice(tell))
