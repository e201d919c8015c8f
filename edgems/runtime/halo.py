"""Distributed arrays with ghost rows, over PETSc's star forest."""

import math
from functools import cache

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from edgems.runtime.team import Team, ufunc_of


@cache
def _row_type(code: str, count: int) -> MPI.Datatype:
    one = MPI.Datatype.fromcode(code)
    return one if count == 1 else one.Create_contiguous(count).Commit()


class Halo:
    """A rank's view of a distributed array: the rows that it owns, then copies of ``ghosts``.

    Rows are numbered globally rank after rank. The constructor and what moves rows are collective.
    `gather` and `reduce` take an array in Fortran order ``by_column``, which all ranks must say.
    A ghost may copy one of the rank's own rows, and several may copy the same.

    Attributes:
        shared: Whether any rank may have ghosts.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: np.ndarray) -> None:
        self._ends = ends = np.cumsum(comm.allgather(owned))
        self.comm, self.owned, self.ghosts = comm, owned, ghosts
        self.size, self.shared = owned + len(ghosts), comm.size > 1 or len(ghosts) > 0
        self.start = int(ends[comm.rank]) - owned
        self._by_number = np.argsort(ghosts)
        self._sorted = ghosts[self._by_number]
        if isinstance(comm, Team):
            owners, starts = self.owners(ghosts), np.append(0, ends)
            self._places = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
            self._wanted = comm.alltoall(
                [ghosts[p] - s for p, s in zip(self._places, starts, strict=False)]
            )
        elif self.shared:
            PETSc.garbage_cleanup(comm)  # in parallel, petsc4py only queues what Python has dropped
            owners = self.owners(ghosts)
            remote = np.column_stack([owners, ghosts - np.append(0, ends)[owners]])
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(owned, None, remote.astype(PETSc.IntType))

    def owners(self, numbers: np.ndarray) -> np.ndarray:
        """The rank that owns each of these global rows."""
        return np.searchsorted(self._ends, numbers, side="right")

    def including(self, numbers: np.ndarray) -> "Halo":
        """This view, with those of the global ``numbers`` that it lacks appended. Collective."""
        missing = np.unique(numbers[self.to_local(numbers) < 0])
        return Halo(self.comm, self.owned, np.concatenate([self.ghosts, missing]))

    def gather(self, rows: np.ndarray, by_column: bool = False) -> np.ndarray:
        """Owned rows → the view. Unless it is `shared`, the result is ``rows`` itself."""
        if not self.shared:
            return rows
        view = np.empty((self.size, *rows.shape[1:]), rows.dtype, order="F" if by_column else "C")
        view[: self.owned] = rows
        for part in view.T if by_column else [view]:
            part[self.owned :] = self.ghost_rows(part[: self.owned])
        return view

    def ghost_rows(self, rows: np.ndarray) -> np.ndarray:
        """Contiguous owned rows → the ghosts alone."""
        ghosts = np.empty((len(self.ghosts), *rows.shape[1:]), rows.dtype)
        if isinstance(self.comm, Team):
            parcels = self.comm.alltoall([rows[some] for some in self._wanted])
            for places, parcel in zip(self._places, parcels, strict=True):
                ghosts[places] = parcel
        elif self.shared:
            ends = _row_type(rows.dtype.char, math.prod(rows.shape[1:])), rows, ghosts, MPI.REPLACE
            self._forest.bcastBegin(*ends)
            self._forest.bcastEnd(*ends)
        return ghosts

    def reduce(self, view: np.ndarray, op: MPI.Op = MPI.SUM, by_column: bool = False) -> np.ndarray:
        """Combine every rank's copies into the owned rows. May overwrite ``view``."""
        if not self.shared:
            return view
        view = np.asarray(view, order="F" if by_column else "C")
        for part in view.T if by_column else [view]:
            self.combine(part[: self.owned], part[self.owned :], op)
        return view[: self.owned]

    def combine(self, rows: np.ndarray, ghosts: np.ndarray, op: MPI.Op = MPI.SUM) -> None:
        """The same in place, for contiguous owned rows and ghosts that are kept apart."""
        if isinstance(self.comm, Team):
            parcels = self.comm.alltoall([ghosts[places] for places in self._places])
            for some, parcel in zip(self._wanted, parcels, strict=True):
                ufunc_of(op).at(rows, some, parcel)
        elif self.shared:
            ends = _row_type(rows.dtype.char, math.prod(rows.shape[1:])), ghosts, rows, op
            self._forest.reduceBegin(*ends)
            self._forest.reduceEnd(*ends)

    def components(self, roots: np.ndarray, singles: bool = True) -> tuple[int, np.ndarray]:
        """The number of connected sets of rows, and the set of each row of the view. Collective.

        ``roots`` has each row's least row that is joined to it on this rank. Without ``singles``,
        a row that is joined to no other gets −1.
        """
        if singles and self.size and not (self.shared or roots.any()):  # by far the commonest case
            return 1, np.zeros(self.size, np.int32)
        rows = np.arange(self.size, dtype=roots.dtype)
        joined = np.ones(self.size, dtype=bool) if singles else roots != rows
        joined[roots[joined]] = True
        if not self.shared:
            first = joined & (roots == rows)
            numbers = np.where(first, np.cumsum(first, dtype=np.int32) - 1, np.int32(-1))
            return int(first.sum()), numbers[roots]
        labels = self.to_global(rows)
        while True:
            least = labels.copy()
            np.minimum.at(least, roots, labels)
            labels, before = self.gather(self.reduce(least[roots], MPI.MIN)), labels
            if self.comm.allreduce(np.array_equal(labels, before), op=MPI.LAND):
                break
        joined = self.gather(self.reduce(joined, MPI.LOR))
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
