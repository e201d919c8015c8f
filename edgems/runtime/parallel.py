"""Communicators, errors that reach every rank, and messages between neighbours."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from edgems.runtime.team import Team

_duplicates: list[MPI.Intracomm] = []

_ROWS = 64  # that a product by columns takes as one


def private_comm(comm: MPI.Comm) -> MPI.Intracomm:
    """Our own communicator over the ranks of ``comm``. Collective.

    MPI has about 2,000 communicators, so there is one for each set of ranks, not each problem.
    """
    for duplicate in _duplicates:
        if duplicate.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return duplicate
    _duplicates.append(MPI.Intracomm(comm.Dup()))
    return _duplicates[-1]


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on the first to fail. It must not communicate."""
    if comm.size == 1 or isinstance(comm, Team):  # a thread's error ends them all
        yield
        return
    try:
        yield
    except Exception as error:
        first = comm.allreduce(comm.rank, op=MPI.MIN)
        theirs = comm.bcast(_portable(error), root=first)
        if first == comm.rank:
            raise
        raise theirs from error
    first = comm.allreduce(comm.size, op=MPI.MIN)
    if first < comm.size:
        raise comm.bcast(None, root=first)


def _portable(error: Exception) -> Exception:
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def positive_range(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    """The least and the largest of all ranks' positive values."""
    ends = -values.min(where=values > 0, initial=np.inf), values.max(where=values > 0, initial=0.0)
    least, most = allreduce(comm, ends, MPI.MAX)
    return -least, most


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run ``work`` on rank 0, and give its result or its error to every rank."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def allreduce(comm: MPI.Comm, values: Any, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce an array over the ranks, entry by entry."""
    result = np.array(values, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def dot(comm: MPI.Comm, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """xᴴy, column by column, over all ranks."""
    return dots(comm, x, y)[0]


def dots(comm: MPI.Comm, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """The same for several y, in one exchange."""
    if x.shape[1] == 1 and all(y.shape[1] == 1 for y in others):  # BLAS is then twice as fast
        return allreduce(comm, [[np.vdot(x, y)] for y in others])
    return allreduce(comm, [_by_column(x.conj(), y) for y in others])


def _by_column(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """NumPy is slow along short rows, so many rows are taken as one."""
    if not (x.shape == y.shape and x.flags.c_contiguous and y.flags.c_contiguous and x.size):
        return np.einsum("ij,ij->j", x, y)
    whole, width = len(x) // _ROWS * _ROWS, _ROWS * x.shape[1]
    sums = np.einsum("ij,ij->j", x[:whole].reshape(-1, width), y[:whole].reshape(-1, width))
    return sums.reshape(_ROWS, -1).sum(axis=0) + np.einsum("ij,ij->j", x[whole:], y[whole:])


def firsts(comm: MPI.Comm, groups: np.ndarray, count: int, keys: np.ndarray) -> np.ndarray:
    """A mask of the items whose key is the least in their group, over all ranks."""
    least = np.full(count, np.inf)
    np.minimum.at(least, groups, keys := keys.astype(float))
    return keys == allreduce(comm, least, MPI.MIN)[groups]


def deliver(comm: MPI.Comm, parcels: dict[int, Any]) -> list[Any]:
    """Send ``parcels[rank]`` to each rank named; return what arrives, by sender. Collective."""
    if comm.size == 1:
        return list(parcels.values())
    if isinstance(comm, Team):
        arrived = comm.alltoall([parcels.get(rank) for rank in range(comm.size)])
        return [parcel for parcel in arrived if parcel is not None]
    sending, arriving = np.zeros((2, comm.size), dtype=np.int8)
    sending[list(parcels)] = 1
    comm.Alltoall(sending, arriving)
    post = pkl5.Intracomm(comm)  # sends arrays without a copy, and past 2 GB
    requests = [post.isend(parcel, rank) for rank, parcel in parcels.items() if rank != comm.rank]
    received = [
        parcels[rank] if rank == comm.rank else post.recv(source=rank)
        for rank in np.flatnonzero(arriving).tolist()
    ]
    pkl5.Request.waitall(requests)
    return received


def route(comm: MPI.Intracomm, ranks: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Send each row to its rank; return those that arrive, by sender. Collective."""
    parcels = {rank: rows[ranks == rank] for rank in np.unique(ranks).tolist()}
    return np.concatenate([rows[:0], *deliver(comm, parcels)])
