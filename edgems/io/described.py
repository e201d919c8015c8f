"""How an input was read, as the first lines of a summary."""

from mpi4py import MPI

import numpy as np

from edgems.runtime.parallel import allreduce
from edgems.text import times


def described(
    comm: MPI.Comm, name: str, notes: list[str], cells: tuple[str, str], box: np.ndarray,
    material: np.ndarray, symbol: str,
) -> list[tuple[str, str]]:  # fmt: skip
    """``material`` has this rank's values, as rows of components. Collective."""
    low = allreduce(comm, material.min(axis=0, initial=np.inf), MPI.MIN)
    high = allreduce(comm, material.max(axis=0, initial=0.0), MPI.MAX)
    ranges = [f"{a:.6g} to {b:.6g}" for a, b in zip(low, high, strict=True)]
    if len(ranges) > 1:
        ranges = [f"k{axis} {text}" for axis, text in zip("xyz", ranges, strict=False)]
    where = times(f"[{a:.8g}, {b:.8g}]" for a, b in box.T)
    return [
        ("input", f"{name} ({'; '.join(notes)})"),
        (cells[0], f"{cells[1]} in {where}"),
        (symbol, ", ".join(ranges)),
    ]
