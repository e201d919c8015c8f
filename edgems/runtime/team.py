"""Threads that work together as ranks do, so that code written for MPI uses them unchanged."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import reduce
from queue import SimpleQueue
from typing import Any

from mpi4py import MPI

import numpy as np

from edgems.runtime import workers
from edgems.runtime.progress import show_bars
from edgems.runtime.threads import one_thread

_UFUNCS = (MPI.SUM, np.add), (MPI.MAX, np.maximum), (MPI.MIN, np.minimum), (MPI.LOR, np.logical_or)


def ufunc_of(op: MPI.Op) -> np.ufunc:
    return next(ufunc for known, ufunc in _UFUNCS if known == op)


class _Abandoned(Exception):
    """Another thread has failed."""


class Team(MPI.Intracomm):
    """One thread's communicator. Any call of MPI's that is not redefined here raises.

    Objects are passed by reference, so nothing that was sent may be changed afterwards.
    """

    _rank: int
    _boxes: list[list[SimpleQueue[Any]]]  # by receiver, then by sender

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self._rank

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self._boxes)

    def alltoall(self, sendobj: Sequence[Any]) -> list[Any]:
        for boxes, parcel in zip(self._boxes, sendobj, strict=True):
            boxes[self._rank].put(parcel)
        received = [box.get() for box in self._boxes[self._rank]]
        if any(parcel is _Abandoned for parcel in received):
            raise _Abandoned
        return received

    def allgather(self, sendobj: Any) -> list[Any]:
        return self.alltoall([sendobj] * self.size)

    def allreduce(self, sendobj: Any, op: Any = MPI.SUM) -> Any:
        return reduce(op, self.allgather(sendobj))

    def Allreduce(self, sendbuf: Any, recvbuf: Any, op: MPI.Op = MPI.SUM) -> None:
        """In place only."""
        recvbuf[...] = reduce(ufunc_of(op), self.allgather(recvbuf.copy()))

    def Allgatherv(self, sendbuf: Any, recvbuf: Any) -> None:
        np.concatenate(self.allgather(sendbuf.copy()), out=recvbuf[0])


def members(size: int) -> list[Team]:
    """The communicators of a team, for `run`."""
    team = [Team() for _ in range(size)]
    _connect(team)
    return team


def _connect(team: Sequence[Team]) -> None:
    boxes: list[list[SimpleQueue[Any]]] = [[SimpleQueue() for _ in team] for _ in team]
    for rank, member in enumerate(team):
        member._rank, member._boxes = rank, boxes


def alone() -> MPI.Intracomm:
    """A team of one. Threads may not share MPI's COMM_SELF."""
    return members(1)[0]


def in_team[T](size: int, work: Callable[[MPI.Intracomm], T]) -> T:
    """`run` on a new team, for the first member's result."""
    return run(members(size), work)[0]


def run[T](team: Sequence[Team], work: Callable[[MPI.Intracomm], T]) -> list[T]:
    """Run ``work`` in a thread for each member, and return their results, or the first error.

    The caller's thread is the first, so it alone shows progress and hears Ctrl-C.
    """
    _connect(team)  # an earlier failure may have left parcels behind
    size, boxes = len(team), team[0]._boxes

    def member(rank: int) -> T:
        try:
            if rank == 0:
                others.extend(
                    pool.submit(copy_context().run, member, other) for other in range(1, size)
                )
            else:  # BLIS and OpenMP keep a limit for each thread. This one ends with its thread.
                one_thread()
                show_bars.set(False)
            return work(team[rank])
        except BaseException:
            # Thread 0 posts the failure for every thread, as some may never have started.
            for theirs in boxes:
                for box in theirs[rank : rank + 1] if rank else theirs:
                    box.put(_Abandoned)
            raise

    others: list[Future[T]] = []
    with one_thread(), workers.hired(1), ThreadPoolExecutor(size - 1) as pool:
        try:
            result = member(0)
        except _Abandoned:
            errors = (other.exception() for other in others)
            raise next(e for e in errors if e and not isinstance(e, _Abandoned)) from None
        return [result, *(other.result() for other in others)]
