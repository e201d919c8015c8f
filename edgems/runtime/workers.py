"""Sharing independent pieces of work among threads.

They run side by side only within kernels and NumPy's loops, which release the interpreter's lock.
The work must not call MPI. No thread outlives the public call that started it, so a fork is safe.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cached_property
from itertools import islice
from time import perf_counter

from mpi4py import MPI

from edgems.runtime import cgroups
from edgems.runtime.progress import track
from edgems.runtime.threads import one_thread

MOST_THREADS = 16  # by default: past that, they would mostly wait for the interpreter's lock
# Seconds, for one item and for all. Shorter work would not pay for passing that lock on.
_LEAST_ITEM, _LEAST_WORK = 2e-5, 1e-3
_PROBE = 2e-4  # seconds
_FEWEST_STREAMED = 4


def cores() -> int:
    """Those that this process may use."""
    count = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return math.ceil(min(count, cgroups.processors()))


def by_default() -> int:
    """The threads of a process that is no rank among others."""
    return min(cores(), MOST_THREADS)


class _Crew:
    """The threads of one call. They are counted, and started, at first need."""

    def __init__(self, asked: int | None) -> None:
        self.asked = asked

    @cached_property
    def size(self) -> int:
        return self.asked or (1 if MPI.COMM_WORLD.size > 1 else by_default())

    @cached_property
    def pool(self) -> ThreadPoolExecutor:
        # BLIS and OpenMP keep a limit for each thread.
        return ThreadPoolExecutor(self.size, "edgems", initializer=one_thread)

    def submit[T](self, work: Callable[..., T], *arguments: object) -> Future[T]:
        context = copy_context()
        context.run(_crew.set, _Crew(1))
        return self.pool.submit(context.run, work, *arguments)


_crew: ContextVar[_Crew | None] = ContextVar("crew", default=None)


@contextmanager
def hired(threads: int | None) -> Iterator[None]:
    """Within the block, so many threads may work. None keeps an outer number, or the default."""
    outer = _crew.get()
    token = _crew.set(crew := _Crew(threads or (outer.asked if outer else None)))
    try:
        yield
    finally:
        _crew.reset(token)
        if "pool" in vars(crew):
            crew.pool.shutdown(cancel_futures=True)


def ask_for(threads: int | None) -> None:
    """Set the number for the rest of a `hired` block, before any work."""
    if threads and (crew := _crew.get()):
        assert "size" not in vars(crew), "the threads were counted already"
        crew.asked = threads


def count() -> int:
    """The threads that may work now. Outside `hired`, and within shared work, that is one."""
    return crew.size if (crew := _crew.get()) else 1


def mapped[T, R](work: Callable[[T], R], items: Iterable[T], label: str | None = None) -> list[R]:
    """``work`` on each item, with a progress bar if it has a ``label``.

    The first few items are timed, to tell whether threads would pay.
    """
    items, results, start = list(items), list[R](), perf_counter()
    bar = iter(track(items, label) if label else items)
    for item in bar:
        results.append(work(item))
        if (seconds := perf_counter() - start) > _PROBE:
            each, rest = seconds / len(results), items[len(results) :]
            if each > _LEAST_ITEM and each * len(rest) > _LEAST_WORK:
                return results + in_threads(work, rest, bar)
            break
    return [*results, *map(work, bar)]


def in_threads[T, R](
    work: Callable[[T], R], items: Sequence[T], bar: Iterator[T] | None = None
) -> list[R]:
    """The same for items that are known to be worth a thread each.

    Of several errors, that of the earliest item is raised, whatever the number of threads.
    """
    if not (crew := _crew.get()) or len(items) < 2 or crew.size == 1:
        return list(map(work, bar or items))
    waiting, results, errors = iter(range(len(items))), dict[int, R](), dict[int, Exception]()

    def take_turns(bar: Iterator[T] | None) -> None:
        while not errors and (i := next(waiting, None)) is not None:
            try:
                results[i] = work(items[i])
            except Exception as error:
                errors[i] = error
            if bar:  # The caller alone moves it, by a step for each thread.
                list(islice(bar, crew.size))

    helpers = [crew.submit(take_turns, None) for _ in items[1 : crew.size]]
    try:
        with hired(1):
            take_turns(bar)
    finally:
        list(waiting)  # After Ctrl-C, this leaves the helpers nothing more to take.
        wait(helpers)
    for helper in helpers:
        helper.result()  # raises what is no Exception, such as SystemExit
    if errors:
        raise errors[min(errors)]
    return [results[i] for i in range(len(items))]


def streamed[T, R](work: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """The same for large results, of which only the next few are made ahead of the caller."""
    crew, ahead = _crew.get(), deque[Future[R]]()
    if not crew or len(items) < _FEWEST_STREAMED or crew.size == 1:
        yield from map(work, items)
        return
    # If the caller breaks off, the few items that were begun end unread, by the end of `hired`.
    for item in items:
        ahead.append(crew.submit(work, item))
        if len(ahead) > 2 * crew.size:
            yield ahead.popleft().result()
    while ahead:
        yield ahead.popleft().result()
