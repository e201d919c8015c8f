"""A raster's cells as rows of a table, so that an image's few values are dealt with once each."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edgems.io.raster import Raster

_CHUNK = 2**20  # cells; NumPy widens indices to 8 bytes
SAMPLE = 9973  # values that stand for all; a prime, so as not to fall in step with the rows
_FEW = 200  # values in a sample, up to which a field is taken to be one of phases


class Coded(NamedTuple):
    """Each cell's row; and by row, its components, whether it is missing, and its cells' number."""

    codes: np.ndarray
    values: np.ndarray
    missing: np.ndarray
    counts: np.ndarray


class Census(NamedTuple):
    """Counts the cells of some rows, on all ranks."""

    comm: MPI.Comm
    counts: np.ndarray

    def __call__(self, rows: np.ndarray) -> int:
        """For a mask. Collective."""
        return self.comm.allreduce(int(self.counts @ rows))

    def of(self, rows: np.ndarray) -> "Census":
        return Census(self.comm, self.counts[rows])


def coded(raster: Raster, labelled: bool) -> Coded:
    """Of a loaded raster. A field of many values gets a row for each cell."""
    first, *others = arrays = raster.arrays
    masked, flat = any(map(np.ma.is_masked, raster.components)), first.reshape(-1)
    if not others and first.itemsize <= 2:
        codes = flat.view(f"u{first.itemsize}")
        found = np.arange(256**first.itemsize, dtype=codes.dtype).view(first.dtype)
    elif not others and (labelled or len(np.unique(flat[:: len(flat) // SAMPLE + 1])) <= _FEW):
        found = np.unique(np.concatenate([np.unique(some) for some in _chunks(flat)]))
        small = np.min_scalar_type(len(found))
        codes = np.concatenate([np.searchsorted(found, x).astype(small) for x in _chunks(flat)])
    else:
        values = np.stack(arrays, axis=-1, dtype=float).reshape(len(flat), len(arrays))
        wide = len(flat) > np.iinfo(np.int32).max
        own = np.arange(len(flat), dtype=np.int64 if wide else np.int32).reshape(first.shape)
        return Coded(own, values, raster.missing.ravel(), np.ones(len(flat), np.int64))
    if masked:  # a second copy of the table
        codes = codes + np.uint32(len(found)) * raster.missing.ravel()
    counts = np.zeros(len(found) * (1 + masked), np.int64)
    for some in _chunks(codes, max(_CHUNK, len(counts))):
        counts += np.bincount(some, minlength=len(counts))
    rows = np.flatnonzero(counts)
    renumbered = (np.cumsum(counts > 0) - 1).astype(np.min_scalar_type(len(rows)))[codes]
    values = np.resize(found, len(counts))[rows, None].astype(float)
    return Coded(renumbered.reshape(first.shape), values, rows >= len(found), counts[rows])


def _chunks(values: np.ndarray, size: int = _CHUNK) -> list[np.ndarray]:
    return np.array_split(values, len(values) // size + 1)
