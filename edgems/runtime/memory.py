"""Refusing work that would not fit, before it is allocated."""

import math
import os
import resource
import socket
import threading

from mpi4py import MPI

import numpy as np
import psutil
from numpy.typing import DTypeLike

from edgems.exceptions import InputError
from edgems.runtime import cgroups


class TooLarge(InputError):
    """Work that does not fit in memory."""


def _free_on_node() -> float:
    free = min(float(psutil.virtual_memory().available), cgroups.free_memory())
    if stated := os.environ.get("EDGEMS_MEMORY_GB"):
        try:
            free = min(free, float(stated) * 1e9)
        except ValueError:
            raise InputError(f"EDGEMS_MEMORY_GB must be a number, not {stated!r}") from None
    return free


def _free_in_process() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return np.inf if limit == resource.RLIM_INFINITY else limit - psutil.Process().memory_info().vms


def require(comm: MPI.Comm, need: float, what: str, cure: str) -> None:
    """Refuse on every rank unless each can have ``need`` more bytes. Collective."""
    reports = comm.allgather((socket.gethostname(), need, _free_on_node(), _free_in_process()))
    nodes: dict[str, tuple[float, float]] = {}
    for node, bytes_, free, _ in reports:
        total, least = nodes.get(node, (0.0, np.inf))
        nodes[node] = total + bytes_, min(least, free)
    for wanted, free in [*nodes.values(), *((report[1], report[3]) for report in reports)]:
        if wanted > free:
            raise TooLarge(
                f"{what} needs about {wanted / 1e9:,.3g} GB of memory on one machine, and "
                f"{max(free, 0) / 1e9:,.3g} GB is free: {cure}"
            )


class Pool:
    """Hands out uninitialised bytes from large blocks, which the system backs with huge pages."""

    def __init__(self) -> None:
        self._block, self._free, self._lock = 2**18, np.empty(0, np.uint8), threading.Lock()

    def take(self, size: int) -> np.ndarray:
        padded = -(-size // 64) * 64
        with self._lock:
            if padded > len(self._free):
                self._block = min(8 * self._block, 2**27)
                self._free = np.empty(max(padded, self._block), np.uint8)
            room, self._free = self._free[:size], self._free[padded:]
        return room


class Places(threading.local):
    """Each thread's own table of ``size`` places. They are −1 whenever it is not in use."""

    def __init__(self, size: int) -> None:
        self.table = np.full(size, -1, np.int32)


class Room:
    """The bytes of one array at a time. It takes more, from any ``pool``, when it needs more."""

    def __init__(self, pool: Pool | None = None) -> None:
        self._pool, self._bytes = pool, np.empty(0, np.uint8)

    def array(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        if len(self._bytes) < (size := math.prod(shape) * np.dtype(dtype).itemsize):
            self._bytes = self._pool.take(size) if self._pool else np.empty(size, np.uint8)
        return self._bytes[:size].view(dtype).reshape(shape)
