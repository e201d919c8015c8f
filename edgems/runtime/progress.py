"""Time by phase, and progress bars for the command."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter

_A_WHILE = 10.0  # seconds

show_bars: ContextVar[bool] = ContextVar("show_bars", default=False)


def track[T](items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """Iterate, with a bar if bars are on, stderr is a terminal and the work takes a while."""
    if not (show_bars.get() and sys.stderr.isatty()):
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, delay=0.5, leave=False)


def stages[T](items: Sequence[T], label: str) -> Iterator[T]:
    """`track`; but a log file gets a line after each item, once the work has taken a while."""
    start = perf_counter()
    for done, item in enumerate(track(items, label), 1):
        yield item
        seconds = perf_counter() - start
        if show_bars.get() and not sys.stderr.isatty() and seconds > _A_WHILE:
            print(f"edgems: {label}: {done} of {len(items)} in {seconds:.0f} s", file=sys.stderr)


class Clock:
    """Wall-clock seconds by phase. A phase inside another is not counted twice."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        self.seconds.setdefault(phase, 0.0)
        start, before = perf_counter(), sum(self.seconds.values())
        try:
            yield
        finally:
            inner = sum(self.seconds.values()) - before
            self.seconds[phase] += perf_counter() - start - inner

    def restart(self) -> dict[str, float]:
        """The seconds so far. Counting begins again."""
        seconds, self.seconds = self.seconds, {}
        return seconds
