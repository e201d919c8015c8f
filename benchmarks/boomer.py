"""BoomerAMG as a peer where PETSc has no hypre: dolfinx assembles, and `hypre` solves apart.

Passing the matrix between the two processes is counted in neither the time nor the memory.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from benchmarks import hypre, peers
from benchmarks.measure import ONE_THREAD, best_of, norm_matrix, reset_peak
from edgems.cli.model import Model

IN_PETSC = PETSc.Sys.hasExternalPackage("hypre")
AVAILABLE = IN_PETSC or hypre.LIBRARY is not None


def is_apart(name: str) -> bool:
    return name.startswith("BoomerAMG") and not IN_PETSC


def assembled(model: Model) -> Any:
    """A LinearProblem, taken as far as its `solve` goes before it calls the KSP."""
    problem = peers.linear_problem(model, "MUMPS AMF")
    peers.forget_options()
    petsc.assemble_matrix(problem.A, problem.a, bcs=model.bcs)
    problem.A.assemble()
    petsc.assemble_vector(problem.b, problem.L)
    petsc.apply_lifting(problem.b, [problem.a], [model.bcs])
    petsc.set_bc(problem.b, model.bcs)
    return problem


def stored(
    model: Model, problem: Any, exact: str, **given: np.ndarray
) -> Callable[..., dict[str, Any]]:
    """Write the system beside its ``exact`` solution. Returns `hypre.run` for it, by setting.

    A ``start`` may be given, and the ``older`` entries from which to build the hierarchy.
    """
    path, parts = f"{exact}.system.npz", ("indptr", "indices", "data")
    arrays = dict(zip(parts, problem.A.getValuesCSR(), strict=True))
    norm = zip(parts, norm_matrix(model).getValuesCSR(), strict=True)
    arrays |= {f"norm_{part}": values for part, values in norm}
    petsc.set_bc(start := 0 * problem.b, model.bcs)  # hypre would else iterate for these values
    arrays |= {"b": problem.b.array, "exact": np.load(exact), "start": start.array} | given
    np.savez(path, **arrays, method="PCG" if peers.kind_of(model) == "positive" else "GMRES")

    def run(
        name: str, target: float = 0.0, steps: int | None = None, patience: float = np.inf
    ) -> dict[str, Any]:
        threshold, aggressive = map(json.loads, name.split()[1::2])
        asked = {"path": path, "threshold": threshold, "aggressive": aggressive}
        asked |= {"target": target, "steps": steps, "patience": patience}
        command = [sys.executable, "-m", hypre.__name__, json.dumps(asked)]
        return json.loads(subprocess.check_output(command, env=os.environ | ONE_THREAD))

    return run


def peer(model: Model, name: str, steps: int | None, repeats: int, exact: str) -> dict[str, Any]:
    """As `runs.peer`. The memory is dolfinx's once it has assembled, and all that hypre adds."""
    before = reset_peak()
    seconds, problem = best_of(1 + repeats, lambda: assembled(model))
    held, run = reset_peak(), stored(model, problem, exact)
    best = min((run(name, steps=steps) for _ in range(1 + repeats)), key=lambda r: r["seconds"])
    seconds += best["seconds"]
    return best | {"seconds": seconds, "before": before, "memory": held + best["added"]}
