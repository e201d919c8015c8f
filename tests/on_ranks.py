"""What test_mpi.py runs on several ranks."""

from mpi4py import MPI

import numpy as np
import psutil
import pytest
from dolfinx import mesh
from dolfinx.fem.petsc import LinearProblem

import edgems
from edgems.problem import engine_of, two_level_of
from tests import draws, multilevel_draws
from tests import test_weak_and_stiff_terms as stiff_terms
from tests.changes import CHANGES, check_sequence
from tests.conditions import pose
from tests.helpers import CELLS, box, by_position, diffusion, distort
from tests.test_differential import SOME
from tests.test_own_basis import Adaptive

comm = MPI.COMM_WORLD


def answers():
    """Results that must not depend on the number of ranks."""
    ghosted, results = {"ghost_mode": mesh.GhostMode.shared_facet}, {}
    unghosted = {"ghost_mode": mesh.GhostMode.none}
    for name, kind, domain, options in [
        ("2-D", "dirichlet", box((26, 21), **ghosted), {}),
        ("3-D", "neumann", box(9, "hexahedron", **unghosted), {}),
        (
            "triangles",
            "subdomains",
            distort(box(22, "triangle", **ghosted)),
            {"basis": edgems.Haar(1)},
        ),
        (
            "tetrahedra",
            "robin",
            distort(box(6, "tetrahedron", **unghosted)),
            {"basis": edgems.Haar(0)},
        ),
        ("floating", "floating", box(20, **unghosted), {"basis": edgems.Steklov(5)}),
        ("one box", "dirichlet", box(6, **unghosted), {"coarse": 1}),
        ("empty ranks", "robin", box((2, 1), **unghosted), {"coarse": 1}),
        ("oversampled", "dirichlet", box(18, **ghosted), {"basis": edgems.MsFEM(0.5)}),
    ]:
        setup = pose(kind, domain)
        for formulation in ["paper"] if name == "oversampled" else ["skeleton", "paper"]:
            problem = setup.problem(formulation=formulation, **{"coarse": 3} | options)
            key = f"{name}, {formulation}"
            results[key] = by_position(problem.solve())
            numbers = [problem.estimate, *problem.errors(), *problem.outflows()]
            results[key + ", numbers"] = [1.0, *numbers]
            results[key + ", block"] = by_position(problem.solve_many([setup.L] * 2, rtol=1e-10)[1])
        problem = setup.problem(formulation="multilevel")
        results[f"{name}, multilevel"] = by_position(problem.solve(rtol=1e-10))
        results[f"{name}, multilevel, flows"] = [1.0, *problem.outflows()]
    fibres = np.pad(np.arange(32)[:, None] % 3 == np.zeros((1, 28)), ((0, 0), (2, 2)))
    problem = diffusion(box(32), np.where(fibres, 1e6, 1.0)).problem(coarse=4, basis=edgems.Haar(0))
    problem.solve(rtol=1e-3)
    results["fibres"] = [problem.iterations, 1e3 * problem.estimate]
    setup = diffusion(box(32))
    problem = setup.problem(coarse=4, basis=edgems.Hierarchical(1), petsc_options={"pc_type": "lu"})
    options = {"ksp_type": "cg", "ksp_rtol": 1e-12}
    user = LinearProblem(
        *setup[:2], bcs=setup.bcs, petsc_options=options, petsc_options_prefix="u_"
    )
    problem.precondition(user.solver)
    results["preconditioned"] = by_position(user.solve())
    assert user.solver.getIterationNumber() < 16
    results["basis function"] = by_position(problem.basis_function(70))
    results["basis matrix"] = [problem.basis_matrix().norm()]
    omega = (
        pose("robin", distort(box(15, "triangle", **ghosted))).problem(coarse=3).neighbourhood(6)
    )
    values, modes = omega.steklov(3, weighted=True)
    results["Steklov"] = [*values, *np.abs(by_position(modes[2]))]
    for name in ("chi", "kappa_tilde"):
        results[name] = by_position(getattr(omega, name))
    results["neumann"] = np.diff(by_position(omega.neumann)).tolist()
    results["extension"] = by_position(omega.extend(lambda x: x[0] * x[1]))
    for formulation in ("skeleton", "paper"):
        problem = setup.problem(coarse=4, basis=Adaptive(), formulation=formulation)
        results[f"a user's basis, {formulation}"] = by_position(problem.solve())
    results["no rim"] = by_position(diffusion(box(10, "hexahedron")).problem(coarse=4).solve())
    return results


def balance():
    layout = two_level_of(diffusion(box(96)).problem(coarse=12)).decomposition
    mine = len(layout.boxes.mine), len(layout.omegas), layout.boxes.halo.size
    return comm.allgather(mine)


def multilevel(usual, hard):
    """The differential test, and this rank's share of each level that is not gathered."""
    verdicts = [draws.judge(seed, SOME, multilevel_draws.usual, 2) for seed in range(usual)]
    verdicts += [multilevel_draws.judge(seed, CELLS) for seed in range(hard)]
    setup = diffusion(box(32, "hexahedron"))
    problem, options = setup.problem(), {"ksp_type": "cg", "ksp_rtol": 1e-10}
    user = LinearProblem(*setup[:2], bcs=setup.bcs, petsc_options=options, petsc_options_prefix="m")
    problem.precondition(user.solver)
    assert np.allclose(user.solve().x.array, problem.solve(rtol=1e-9).x.array, rtol=1e-5, atol=0)
    assert user.solver.getIterationNumber() < 40
    level = engine_of(problem).solver.formulation.levels[0]
    shares = [len(graph.leak) / graph.nodes for graph in (level.graph, level.pieces.graph)]
    return verdicts, comm.allgather(shares)


def bad_kappa():
    """Every rank must raise, and then be able to go on."""
    setup, messages = diffusion(box(16)), []
    for formulation in ("skeleton", "paper"):
        problem = setup.problem(coarse=4, formulation=formulation)
        setup.kappa.x.array[5] = -1.0 if comm.rank == comm.size - 1 else 1.0
        with pytest.raises(edgems.InputError, match="κ is negative") as caught:
            problem.solve()
        messages += comm.allgather(str(caught.value))
        setup.kappa.x.array[5] = 1.0
        problem.solve()
    return messages


def changes():
    rng = np.random.default_rng(4)
    for formulation, basis, count in (
        ("skeleton", edgems.Hierarchical(1), 24),
        ("skeleton", edgems.Steklov(4), 8),
        ("paper", edgems.Haar(0), 8),
        ("multilevel", None, 12),
    ):
        names = rng.permutation([*CHANGES, *["kappa"] * 4] * 2)[:count]
        check_sequence(
            list(zip(names, range(count), strict=True)), formulation=formulation, basis=basis
        )
    return "fresh"


def large_pressure():
    for kind in ("skeleton", "multilevel", "convection", "two fields"):
        stiff_terms.test_a_time_step_of_a_large_pressure_far_from_the_origin(kind)
    stiff_terms.test_a_time_step_on_two_parts_far_from_the_origin((1e7, 3e7), 1e-6)
    return comm.size


def many_problems():
    sizes = []
    for i in range(3000):
        formulation = "paper" if i % 5 == 0 else "skeleton"
        diffusion(box(6)).problem(coarse=2, formulation=formulation).solve()
        if i in (499, 2999):
            sizes.append(psutil.Process().memory_info().rss)
    return comm.allreduce(sizes[1] - sizes[0], op=MPI.MAX)
