"""dolfinx's LinearProblem with BoomerAMG, GAMG or MUMPS, stopped by its true error."""

from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx.fem.petsc import LinearProblem, set_bc
from petsc4py import PETSc

from edgems.cli.model import Model
from edgems.operator.fine_space import FineSpace
from edgems.operator.forms import fast_jit_options
from edgems.operator.reference import near_nullspace

type Options = dict[str, Any]  # PETSc's

HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")
MULTIGRID = ("BoomerAMG", "GAMG") if HAS_HYPRE else ("GAMG",)
ALL = *MULTIGRID, "MUMPS"
MOST_STEPS = 300


class Progress(NamedTuple):
    """How far an iteration came."""

    steps: int | None  # None if it did not reach the target
    error: float
    watching: float  # the seconds that measuring the errors took


def kind_of(model: Model) -> str:
    return getattr(model, "kind", "positive")


def is_direct(options: Options) -> bool:
    return options["ksp_type"] == "preonly"


def linear_problem(model: Model, options: Options, steps: int | None = None) -> LinearProblem:
    """With the same compiler flags as ours. ``steps`` stops multigrid after that many."""
    database = PETSc.Options("peer_")
    for key in database.getAll():  # An earlier LinearProblem leaves its options behind.
        del database[key]
    iterative = not is_direct(options)
    if iterative:
        options = options | {"ksp_max_it": MOST_STEPS if steps is None else steps}
        if "ksp_rtol" not in options:
            options |= {"ksp_rtol": 1e-30, "ksp_initial_guess_nonzero": True}
        if options["ksp_type"] == "cg":
            options["ksp_norm_type"] = "natural"  # which costs nothing
    problem = LinearProblem(
        model.a,
        model.L,
        bcs=model.bcs,
        petsc_options=options,
        petsc_options_prefix="peer_",
        jit_options=fast_jit_options(),
    )
    set_bc(problem.x, model.bcs)  # Multigrid would else iterate for these values.
    if iterative and problem.A.getBlockSize() > 1:
        V = problem.u.function_space
        problem.A.setNearNullSpace(near_nullspace(FineSpace(V), problem.A))
    problem.A.setOption(PETSc.Mat.Option.SYMMETRIC, kind_of(model) != "nonsymmetric")
    problem.A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return problem


def compile_forms(model: Model) -> None:
    """Compile and load the forms, so that no timed run has to."""
    linear_problem(model, {"ksp_type": "preonly"})


def steps_to_reach(
    ksp: PETSc.KSP,
    solve: Callable[[], object],
    error: Callable[[np.ndarray], float],
    target: float,
    deadline: float = np.inf,
    clock: Callable[[], float] = perf_counter,
) -> Progress:
    """Iterate to the first step whose true error is within the target.

    No user has so sharp a stopping rule. It gives up when the ``clock``, less its watching,
    passes the ``deadline``.
    """
    errors: list[float] = []
    watching: list[float] = []

    def test(ksp: PETSc.KSP, step: int, _: float) -> int:
        start = clock()
        errors.append(error(ksp.buildSolution().array_r))
        watching.append(clock() - start)
        if errors[-1] <= target:
            return PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        late = step >= MOST_STEPS or clock() - sum(watching) > deadline
        return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT if late else 0

    ksp.setConvergenceTest(test)
    solve()
    ksp.setConvergenceTest(None)
    least = min(filter(np.isfinite, errors), default=np.inf)
    return Progress(ksp.getIterationNumber() if least <= target else None, least, sum(watching))
