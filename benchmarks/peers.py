"""dolfinx's LinearProblem with MUMPS, GAMG and BoomerAMG, in the settings worth trying."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import numpy as np
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

from edgems.cli.model import Model
from edgems.operator.forms import fast_jit_options
from edgems.operator.reference import near_nullspace
from edgems.space import FineSpace

_MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_MUMPS |= {"mat_mumps_cntl_1": 0.0, "mat_mumps_icntl_8": 0}  # no pivoting and no scaling
_GAMG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_norm_type": "natural", "ksp_rtol": 1e-13}
_SOR = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
_NOT_AGGRESSIVE = {"pc_gamg_aggressive_coarsening": 0}

# In 3-D, AMF, SCOTCH, PORD and QAMD need 1.5 to 3.5 times the flops of METIS (at 40³).
MUMPS = {2: ["MUMPS AMF", "MUMPS AMD", "MUMPS METIS"], 3: ["MUMPS METIS BLR"]}
THRESHOLDS = 0.005, 0.01, 0.02, 0.05
VARIANTS = {"": {}, " SOR": _SOR, " plain": _NOT_AGGRESSIVE, " plain SOR": _NOT_AGGRESSIVE | _SOR}
MOST_STEPS = 300
SETTINGS: dict[str, dict[str, Any]] = {
    "MUMPS AMF": _MUMPS | {"mat_mumps_icntl_7": 2},
    "MUMPS AMD": _MUMPS | {"mat_mumps_icntl_7": 0},
    "MUMPS METIS": _MUMPS | {"mat_mumps_icntl_7": 5},
    # At rounding tolerance this only avoids OpenBLAS's slow dgemmt, and is 3.5 times as fast.
    "MUMPS METIS BLR": _MUMPS
    | {"mat_mumps_icntl_7": 5, "mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-15},
    **{
        f"GAMG {threshold}{name}": _GAMG | {"pc_gamg_threshold": threshold} | extra
        for threshold in THRESHOLDS
        for name, extra in VARIANTS.items()
    },
}


# For convection, with GMRES.
_ILU = _SOR | {"mg_levels_pc_type": "ilu"}
_UNSMOOTHED = {"pc_gamg_agg_nsmooths": 0}
ILU_VARIANTS = {
    " ILU": _ILU,
    " plain ILU": _NOT_AGGRESSIVE | _ILU,
    " unsmoothed ILU": _UNSMOOTHED | _ILU,
}
SETTINGS |= {
    f"GAMG {threshold}{name}": _GAMG | {"pc_gamg_threshold": threshold} | extra
    for threshold in THRESHOLDS
    for name, extra in ILU_VARIANTS.items()
}
SETTINGS["MUMPS AMF BLR"] = SETTINGS["MUMPS METIS BLR"] | {"mat_mumps_icntl_7": 2}

# With HMIS coarsening and ext+i interpolation of 4 entries, which are hypre's own defaults.
_BOOMER = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-13, "pc_type": "hypre"}
BOOMER = {
    (threshold, levels): f"BoomerAMG {threshold} agg {levels}"
    for threshold in (0.5, 0.25, 0.7, 0.9)
    for levels in (1, 0, 2)
}
SETTINGS |= {
    name: _BOOMER
    | {
        "pc_hypre_boomeramg_strong_threshold": threshold,
        "pc_hypre_boomeramg_agg_nl": levels,
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
    }
    for (threshold, levels), name in BOOMER.items()
}


def kind_of(model: Model) -> str:
    return getattr(model, "kind", "positive")


def forget_options() -> None:
    """LinearProblem leaves its own behind."""
    database = PETSc.Options("peer_")
    for key in database.getAll():
        del database[key]


def linear_problem(model: Model, name: str, steps: int | None = None) -> LinearProblem:
    """With the same compiler flags as ours. ``steps`` stops multigrid after that many."""
    options, symmetric = dict(SETTINGS[name]), kind_of(model) != "nonsymmetric"
    if not name.startswith("MUMPS"):
        options["ksp_max_it"] = steps or 300
        if not symmetric:
            options |= {
                "ksp_type": "gmres",
                "ksp_gmres_restart": 60,
                "ksp_norm_type": "preconditioned",
            }
        elif steps:
            options["ksp_norm_type"] = "none"
    elif not symmetric:
        options["pc_type"] = "lu"
    forget_options()
    problem = LinearProblem(
        model.a,
        model.L,
        bcs=model.bcs,
        petsc_options=options,
        petsc_options_prefix="peer_",
        jit_options=fast_jit_options(),
    )
    if name.startswith("GAMG") and problem.A.getBlockSize() > 1:
        V = problem.u.function_space
        problem.A.setNearNullSpace(near_nullspace(FineSpace(V), problem.A))
    problem.A.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    problem.A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return problem


def steps_to_reach(
    ksp: PETSc.KSP,
    solve: Callable[[], object],
    error: Callable[[np.ndarray], float],
    target: float,
    deadline: float = np.inf,
) -> tuple[int | None, float]:
    """The first step whose true error is within the target, and the time spent on looking.

    No user has so sharp a stopping rule. It gives up at the ``deadline``, that time aside.
    """
    errors: list[float] = []
    watching: list[float] = []

    def test(ksp: PETSc.KSP, step: int, _: float) -> int:
        start = perf_counter()
        errors.append(error(ksp.buildSolution().array_r))
        watching.append(perf_counter() - start)
        if errors[-1] <= target:
            return PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        late = step >= MOST_STEPS or perf_counter() - sum(watching) > deadline
        return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT if late else 0

    ksp.setConvergenceTest(test)
    solve()
    ksp.setConvergenceTest(None)
    return (len(errors) - 1 if errors and errors[-1] <= target else None), sum(watching)
