"""BoomerAMG from a system's own hypre library, on a stored matrix.

Debian's is built on another MPI than dolfinx's wheel, so this runs in a process of its own and
imports neither. The calls are those of hypre's reference manual, for 32-bit indices.
"""

import ctypes as c
import ctypes.util
import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.sparse import csr_array

LIBRARY = ctypes.util.find_library("HYPRE")
_PARCSR, _HMIS, _MOST_STEPS, _RESTART = 5555, 10, 300, 60


class System:
    """The matrix and its hierarchy. All else is hypre's default: ext+i, 4 entries, ℓ₁ sweeps."""

    def __init__(self, stored: dict[str, np.ndarray], threshold: float, aggressive: int) -> None:
        self._rows = np.arange(len(stored["b"]), dtype=np.int32)
        matrix = self._matrix(stored, stored["data"])
        # The hierarchy may be that of an older matrix, as a user keeps it through a small change.
        older = self._matrix(stored, stored["older"]) if "older" in stored else matrix
        self._vectors = [self._vector(stored[name]) for name in ("b", "start")]
        b, x = (_made("IJVectorGetObject", vector) for vector in self._vectors)
        self._operands, self._amg = (matrix, b, x), _made("BoomerAMGCreate")
        settings = {"StrongThreshold": threshold, "AggNumLevels": aggressive, "CoarsenType": _HMIS}
        for name, value in (settings | {"Tol": 0.0, "MaxIter": 1}).items():
            _call(f"BoomerAMGSet{name}", self._amg, value)
        _call("BoomerAMGSetup", self._amg, older, b, x)
        self._cycle = _STEP(
            lambda _, __, r, z: _hypre.HYPRE_BoomerAMGSolve(
                self._amg, older, *map(c.c_void_p, (r, z))
            )
        )

    def _matrix(self, stored: dict[str, np.ndarray], values: np.ndarray) -> c.c_void_p:
        n, counts = len(self._rows), np.diff(stored["indptr"])
        ij = _made("IJMatrixCreate", _world, 0, n - 1, 0, n - 1)
        _call("IJMatrixSetObjectType", ij, _PARCSR)
        _call("IJMatrixSetDiagOffdSizes", ij, counts, np.zeros_like(counts))
        _call("IJMatrixInitialize", ij)
        _call("IJMatrixSetValues", ij, n, counts, self._rows, stored["indices"], values)
        _call("IJMatrixAssemble", ij)
        return _made("IJMatrixGetObject", ij)

    def _vector(self, values: np.ndarray) -> c.c_void_p:
        vector = _made("IJVectorCreate", _world, 0, len(values) - 1)
        _call("IJVectorSetObjectType", vector, _PARCSR)
        _call("IJVectorInitialize", vector)
        _call("IJVectorSetValues", vector, len(values), self._rows, values)
        _call("IJVectorAssemble", vector)
        return vector

    def solve(self, start: np.ndarray, steps: int, method: str) -> np.ndarray:
        """So many steps of "PCG" or "GMRES"."""
        _call("IJVectorSetValues", self._vectors[1], len(start), self._rows, start)
        krylov, x = _made(f"ParCSR{method}Create", _world), np.empty_like(start)
        _call(f"{method}SetTol", krylov, 1e-30)
        _call(f"{method}SetMaxIter", krylov, steps)
        if method == "GMRES":
            _call("GMRESSetKDim", krylov, min(steps, _RESTART))
        _call(f"{method}SetPrecond", krylov, self._cycle, _READY, self._amg)
        _call(f"ParCSR{method}Setup", krylov, *self._operands)
        _call(f"ParCSR{method}Solve", krylov, *self._operands)
        _call(f"ParCSR{method}Destroy", krylov)
        _call("ClearAllErrors")  # it has not reached 1e-30
        _call("IJVectorGetValues", self._vectors[1], len(x), self._rows, x)
        return x


_STEP = c.CFUNCTYPE(c.c_int, *[c.c_void_p] * 4)
_READY = _STEP(lambda *_: 0)  # the hierarchy is built already
_hypre: Any = None
_world: Any = None


def _call(name: str, *arguments: Any) -> None:
    def converted(x: Any) -> Any:
        if isinstance(x, np.ndarray):
            return c.c_void_p(x.ctypes.data)
        return c.c_double(x) if isinstance(x, float) else x

    getattr(_hypre, f"HYPRE_{name}")(*map(converted, arguments))


def _made(name: str, *arguments: Any) -> c.c_void_p:
    _call(name, *arguments, c.byref(handle := c.c_void_p()))
    return handle


def _peak() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9


def _least_steps(error: Callable[[int], float], target: float, deadline: float) -> int | None:
    """The first step whose error is within the target, by secants on its logarithm."""
    low, high, steps = 0, None, 6
    while high != low + 1:
        start, found = perf_counter(), error(steps)
        low, high = (low, steps) if found <= target else (steps, high)
        if high is None and (steps >= _MOST_STEPS or perf_counter() - start > deadline):
            return None
        guess = steps * np.log(target) / np.log(found) if 0 < found < 1 else 2 * steps
        steps = int(np.clip(np.ceil(guess), low + 1, (high or min(4 * low, _MOST_STEPS) + 1) - 1))
    return high


def run(
    path: str, threshold: float, aggressive: int, target: float, steps: int | None, patience: float
) -> dict[str, Any]:
    """Time the set-up and the solve. Without ``steps``, first find how many reach the target."""
    stored = dict(np.load(path))
    norm = csr_array(tuple(stored[f"norm_{part}"] for part in ("data", "indices", "indptr")))
    method, exact, start = str(stored["method"]), stored["exact"], stored["start"]

    def error(x: np.ndarray) -> float:
        return float(abs((x - exact) @ (norm @ (x - exact)) / (exact @ (norm @ exact))) ** 0.5)

    before, clock = _peak(), perf_counter()
    system = System(stored, threshold, aggressive)
    set_up = perf_counter() - clock
    if steps is None and set_up < patience:
        steps = _least_steps(
            lambda n: error(system.solve(start, n, method)), target, patience - set_up
        )
    if steps is None:
        return {"steps": None, "seconds": np.inf}
    clock = perf_counter()
    x = system.solve(start, steps, method)
    seconds, added = set_up + perf_counter() - clock, _peak() - before
    return {"steps": steps, "seconds": seconds, "set-up": set_up, "added": added, "error": error(x)}


if __name__ == "__main__":
    _hypre = c.CDLL(LIBRARY, c.RTLD_GLOBAL)
    _hypre.MPI_Init(None, None)
    # Open MPI's communicator is an address, and MPICH's a fixed number.
    _world = getattr(_hypre, "ompi_mpi_comm_world", 0x44000000)
    _call("Init")
    print(json.dumps(run(**json.loads(sys.argv[1]))))
    _hypre.MPI_Finalize()
