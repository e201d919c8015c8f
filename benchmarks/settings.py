"""The settings of each peer that are worth trying.

A peer's settings are a list of choices. Each choice lists its alternatives, the likeliest first,
and a setting takes one alternative from every choice.
"""

from typing import Any

from benchmarks.peers import Options

type Choices = list[list[Options]]

# By pc_type, the changes that give a dearer set-up and fewer steps.
THOROUGH: dict[str, Options] = {
    "hypre": {"pc_hypre_boomeramg_agg_nl": 0, "pc_hypre_boomeramg_P_max": 4},
    "gamg": {"pc_gamg_aggressive_coarsening": 0},
}


def choices(peer: str, kind: str, dim: int, vector: bool) -> Choices:
    """For a form of a ``kind``, as `peers.kind_of` names it."""
    convects = kind == "nonsymmetric"
    if peer == "MUMPS":
        return _mumps(convects, dim)
    krylov = {"ksp_type": "gmres", "ksp_gmres_restart": 60} if convects else {"ksp_type": "cg"}
    return [[krylov], *(_gamg(convects) if peer == "GAMG" else _boomer(convects, vector))]


def _values(name: str, *values: Any) -> list[Options]:
    return [{name: value} for value in values]


def _mumps(convects: bool, dim: int) -> Choices:
    solver = {"ksp_type": "preonly", "pc_type": "lu" if convects else "cholesky"}
    solver |= {"pc_factor_mat_solver_type": "mumps"}
    no_pivoting_or_scaling = {"mat_mumps_cntl_1": 0.0, "mat_mumps_icntl_8": 0}
    # AMF, AMD and METIS. In 3-D the other orderings need 1.5 to 3.5 times METIS's flops (at 40³).
    orderings = _values("mat_mumps_icntl_7", *((2, 0, 5) if dim == 2 else (5,)))
    # At rounding tolerance, the block low-rank mode only avoids OpenBLAS's slow dgemmt.
    low_rank = [{"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-15}, {}]
    return [[solver | no_pivoting_or_scaling], orderings, low_rank[:: 1 if dim == 3 else -1]]


def _gamg(convects: bool) -> Choices:
    sweep = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}
    sor, ilu, chebyshev = *(sweep | {"mg_levels_pc_type": pc} for pc in ("sor", "ilu")), {}
    return [
        [{"pc_type": "gamg"}],
        _values("pc_gamg_threshold", 0.02, 0.01, 0.05, 0.005),
        [ilu, sor, chebyshev] if convects else [sor, chebyshev],
        _values("pc_gamg_aggressive_coarsening", 1, 0),
        [{}, {"pc_gamg_agg_nsmooths": 0}] if convects else [{}],
    ]


def _boomer(convects: bool, vector: bool) -> Choices:
    one_way = {"relax_type_down": "l1-Gauss-Seidel", "relax_type_up": "backward-l1-Gauss-Seidel"}
    smoothers: list[Options] = [
        one_way | {"no_CF": True},
        one_way,
        {"relax_type_all": "symmetric-SOR/Jacobi", "no_CF": True},
    ]
    ours: Choices = [
        [*smoothers, {"smooth_type": "ILU"}] if convects else smoothers,
        _values("strong_threshold", *((0.7, 0.9, 0.5, 0.25) if vector else (0.5, 0.25, 0.7, 0.9))),
        _values("agg_nl", *((0, 1) if convects else (1, 0, 2, 3))),
        _values("coarsen_type", "HMIS", "PMIS"),
        _values("interp_type", "ext+i", "ext+i-mm"),
        _values("P_max", 4, 2),
    ]
    if vector:  # Coarsen each component apart; or whole nodes, with or without the rotations.
        nodal = {"nodal_coarsen": 4}
        # hypre fails if it interpolates the rotations on an aggressive level.
        rotations = {"vec_interp_variant": 2, "vec_interp_qmax": 4, "agg_nl": 0}
        ours.append([{}, nodal, nodal | rotations])
    prefixed = [
        [{f"pc_hypre_boomeramg_{key}": x for key, x in options.items()} for options in choice]
        for choice in ours
    ]
    return [[{"pc_type": "hypre"}], *prefixed]
