"""Rows of arrays that travel between ranks along a fixed pattern."""

from mpi4py import MPI

import numpy as np


class Router:
    """Takes row ``i`` of an array to rank ``destinations[i]``, and answers back. Collective."""

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """The rows sent to this rank, in the order of their senders."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def backward(self, answers: np.ndarray) -> np.ndarray:
        """Return one answer for each row received; get the answers to the rows sent."""
        rows = self._exchange(answers, self._received, self._sent)
        result = np.empty_like(rows)
        result[self._order] = rows
        return result

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(rows)
        result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        requests = []
        for post, array, counts in (
            (self._comm.Irecv, result, received),
            (self._comm.Isend, rows, sent),
        ):
            ends = np.cumsum(counts)
            for rank in np.flatnonzero(counts).tolist():
                requests.append(post(array[ends[rank] - counts[rank] : ends[rank]], rank, tag=1))
        MPI.Request.Waitall(requests)
        return result


class Halo:
    """A rank's view of a distributed array: the rows that it owns, then copies of ``ghosts``.

    Rows are numbered globally rank after rank. The constructor, `gather` and `reduce` are
    collective.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: np.ndarray) -> None:
        ends = np.cumsum(comm.allgather(owned))
        self.comm, self.owned, self.ghosts = comm, owned, ghosts
        self.size = owned + len(ghosts)
        self.start = int(ends[comm.rank]) - owned
        self._by_number = np.argsort(ghosts)
        self._sorted = ghosts[self._by_number]
        self._router = Router(comm, np.searchsorted(ends, ghosts, side="right"))
        self._wanted = self._router.forward(ghosts) - self.start

    def including(self, numbers: np.ndarray) -> "Halo":
        """This view, with those of the global ``numbers`` that it lacks appended. Collective."""
        missing = np.unique(numbers[self.to_local(numbers) < 0])
        return Halo(self.comm, self.owned, np.concatenate([self.ghosts, missing]))

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """Owned rows → the view. Without ghosts the result is ``rows`` itself."""
        copies = self._router.backward(rows[self._wanted])
        if self.size == self.owned:
            return rows
        view = np.empty_like(rows, shape=(self.size, *rows.shape[1:]))
        view[: self.owned], view[self.owned :] = rows, copies
        return view

    def reduce(self, view: np.ndarray, op: np.ufunc = np.add) -> np.ndarray:
        """Combine every rank's copies into the owned rows of ``view``, and return those."""
        rows = view[: self.owned]
        op.at(rows, self._wanted, self._router.forward(view[self.owned :]))
        return rows

    def components(self, roots: np.ndarray, singles: bool = True) -> tuple[int, np.ndarray]:
        """The number of connected sets of rows, and the set of each row of the view. Collective.

        ``roots`` has each row's least row that is joined to it on this rank. Without ``singles``,
        a row that is joined to no other gets −1.
        """
        rows = np.arange(self.size, dtype=roots.dtype)
        joined = np.ones(self.size, dtype=bool) if singles else roots != rows
        joined[roots[joined]] = True
        if self.comm.size == 1:
            first = joined & (roots == rows)
            numbers = np.where(first, np.cumsum(first, dtype=np.int32) - 1, np.int32(-1))
            return int(first.sum()), numbers[roots]
        labels = self.to_global(rows)
        while True:
            least = labels.copy()
            np.minimum.at(least, roots, labels)
            labels, before = self.gather(self.reduce(least[roots], np.minimum)), labels
            if self.comm.allreduce(np.array_equal(labels, before), op=MPI.LAND):
                break
        joined = self.gather(self.reduce(joined, np.logical_or))
        own = labels[: self.owned][(joined & (labels == rows + self.start))[: self.owned]]
        every = np.concatenate(self.comm.allgather(own))
        return len(every), np.where(joined, np.searchsorted(every, labels), -1).astype(np.int32)

    def to_global(self, indices: np.ndarray) -> np.ndarray:
        """Global numbers of rows of the view."""
        numbers = indices.astype(np.int64) + self.start
        ghost = indices >= self.owned
        numbers[ghost] = self.ghosts[indices[ghost] - self.owned]
        return numbers

    def to_local(self, numbers: np.ndarray) -> np.ndarray:
        """Rows of the view that have these global numbers; −1 where it has none."""
        indices = numbers - self.start
        foreign = (indices < 0) | (indices >= self.owned)
        indices[foreign] = -1
        if len(self.ghosts):
            sought = numbers[foreign]
            at = np.searchsorted(self._sorted, sought).clip(max=len(self.ghosts) - 1)
            found = self._sorted[at] == sought
            indices[foreign] = np.where(found, self._by_number[at] + self.owned, -1)
        return indices.astype(np.int32)
