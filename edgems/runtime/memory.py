"""Refusing work that would not fit, before it is allocated."""

import os
import resource
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil
from numpy.typing import DTypeLike

from edgems.exceptions import InputError

_CGROUPS = (
    ("/sys/fs/cgroup", "memory.max", "anon"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
)


class TooLarge(InputError):
    """Work that does not fit in memory."""


def _free_on_node() -> float:
    free = float(psutil.virtual_memory().available)
    for folder, limit, used in _CGROUPS:
        with suppress(OSError, ValueError, KeyError):  # no such group, or no limit ("max")
            stat = dict(map(str.split, Path(folder, "memory.stat").read_text().splitlines()))
            free = min(free, int(Path(folder, limit).read_text()) - int(stat[used]))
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
    reports = comm.allgather((MPI.Get_processor_name(), need, _free_on_node(), _free_in_process()))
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
    """Hands out uninitialised bytes from large blocks, for sizes that are not known before."""

    def __init__(self, expected: int) -> None:
        self._block, self._free = min(expected, 2**27), np.empty(0, np.uint8)

    def __call__(self, size: int) -> np.ndarray:
        padded = -(-size // 64) * 64
        if padded > len(self._free):
            self._free = np.empty(max(padded, self._block), np.uint8)
        room, self._free = self._free[:size], self._free[padded:]
        return room


def recycled(rooms: list[np.ndarray], sizes: list[int], dtype: DTypeLike) -> list[np.ndarray]:
    """At least these sizes: the old ``rooms`` where they fit, as fresh pages are dear."""
    spare, found = sorted(rooms, key=len), {}
    for i in np.argsort(sizes)[::-1].tolist():
        if spare and len(spare[-1]) >= sizes[i]:
            found[i] = spare.pop()
    fresh = iter(arena([size for i, size in enumerate(sizes) if i not in found], dtype))
    return [found[i] if i in found else next(fresh) for i in range(len(sizes))]


def arena(sizes: list[int], dtype: DTypeLike) -> list[np.ndarray]:
    """Uninitialised arrays cut from one allocation, which the system backs with huge pages."""
    ends = np.cumsum([0, *sizes], dtype=np.int64)
    block = np.empty(ends[-1], dtype)
    return [block[start:end] for start, end in pairwise(ends.tolist())]
