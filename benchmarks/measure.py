"""Timing, peak memory, true errors, and a fresh process for each measurement."""

import ctypes
import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem.petsc import assemble_matrix

from edgems.cli.model import Model
from edgems.operator.operator import Operator

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "LP_NUM_THREADS": "1"}


def isolated(
    job: Callable[..., Any], *, ranks: int = 1, cores: int = 1, env: Any = None, **arguments: Any
) -> Any:
    """Run a job of this package in new processes, on so many cores, and return its result."""
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    code = (
        f"import json; from mpi4py import MPI; from {job.__module__} import {job.__name__} as job;"
        f"r = job(**json.loads({json.dumps(arguments)!r}));"
        "MPI.COMM_WORLD.rank or print(json.dumps(r))"
    )
    command = [
        *([str(launcher), "-n", str(ranks)] if ranks > 1 else []),
        sys.executable,
        "-c",
        code,
    ]
    environment = os.environ | ONE_THREAD | (env or {})
    confine = partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[: max(cores, ranks)])
    said = subprocess.check_output(command, env=environment, text=True, preexec_fn=confine)
    return json.loads(said.splitlines()[-1])


def in_turns(rounds: int, jobs: Sequence[Callable[[], dict[str, Any]]]) -> list[dict[str, Any]]:
    """Each job's run of fewest seconds. They take turns, so a slow spell falls on all of them."""
    runs = zip(*[[job() for job in jobs] for _ in range(rounds)], strict=True)
    return [min(some, key=lambda run: run["seconds"]) for some in runs]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    MPI.COMM_WORLD.Barrier()
    start = perf_counter()
    result = work()
    return MPI.COMM_WORLD.allreduce(perf_counter() - start, op=MPI.MAX), result


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[float, Any]:
    """The least time, and the last result."""
    least, result = np.inf, None
    for _ in range(repeats):
        result = None
        seconds, result = timed(work)
        least = min(least, seconds)
    return least, result


def reset_peak() -> float:
    """Forget the peak of building the mesh; return the resident GB. Linux only."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return peak()


def peak() -> float:
    """The largest resident set of any rank, in GB."""
    found = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    assert found
    return MPI.COMM_WORLD.allreduce(int(found[1]) * 1024e-9, op=MPI.MAX)


def norm_matrix(model: Model) -> Any:
    """That of the model's norm, or of its current energy."""
    A = assemble_matrix(Operator(getattr(model, "norm", model.a), [], None, None).elements.form)
    A.assemble()
    return A


def energy_error(model: Model, exact: np.ndarray) -> Callable[[np.ndarray], float]:
    """The relative error of owned values, by `norm_matrix`."""
    A = norm_matrix(model)
    x, y = A.createVecs()

    def norm(values: np.ndarray) -> float:
        x.array[:] = values[: x.local_size]
        A.mult(x, y)
        return abs(x.dot(y)) ** 0.5

    size = norm(exact)
    return lambda values: norm(values[: x.local_size] - exact[: x.local_size]) / size


def _shown(value: Any) -> str:
    """Three digits; but errors, which are the small numbers, get two."""
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    if 0 < value < 0.01:
        return f"{value:.1e}".replace("e-0", "e-")
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(title: str, rows: list[dict[str, Any]]) -> None:
    """Print rows as Markdown."""
    columns = list({name: None for row in rows for name in row})
    lines = [columns, *([_shown(row.get(name, "")) for name in columns] for row in rows)]
    text = [f"| {' | '.join(line)} |" for line in lines]
    print(f"\n{title}\n", text[0], "|---" * len(columns) + "|", *text[1:], sep="\n", flush=True)
