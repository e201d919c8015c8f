"""Several ranks against one."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import edgems
from tests.equations.test_convection import flow
from tests.equations.test_waves import cavity, resonance
from tests.helpers import by_position


def answers():
    results = {}
    for name, (a, L, bcs, m, *_), options in [
        ("flow", flow("triangle", 24), {"basis": edgems.Hierarchical(0)}),
        ("flow in 3-D", flow("hexahedron", 9), {}),
        ("one box", flow(n=6), {"coarse": 1}),
        ("steered", flow(n=24), {"basis": edgems.Steklov(6), "petsc_options": {"pc_type": "lu"}}),
        ("waves", cavity(36), {"basis": edgems.Hierarchical(1), "coarse": 5}),
    ]:
        problem = edgems.MultiscaleProblem(a, L, bcs, norm=m, **{"coarse": 3} | options)
        results[name] = by_position(problem.solve())
        results[f"{name}, numbers"] = [1, problem.errors().energy, problem.energy]
        results[f"{name}, outflows"] = [1, *problem.outflows()]
        results[f"{name}, block"] = by_position(problem.solve_many([L] * 3, rtol=1e-10)[1])
    a, L, bcs, _, k = cavity(50, absorbs=False)
    k.value = resonance(50, 12, 1, 1)
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=4)
    results["a box at resonance"] = by_position(problem.solve(rtol=1e-9))
    k.value = resonance(50, 50, 2, 3)
    with pytest.raises(edgems.InputError, match="singular"):
        problem.solve()
    a, L, bcs, m, kappa, _ = flow(n=12)
    kappa.x.array[0] *= -1 if MPI.COMM_WORLD.rank == 0 else 1
    with pytest.raises(edgems.InputError, match="κ is negative"):
        edgems.MultiscaleProblem(m + ufl.inner(*a.arguments()[::-1]) * ufl.dx, L, bcs).solve()
    return {key: np.array(values) for key, values in results.items()}


@pytest.mark.scalars
def test_three_ranks_agree_with_one(run_on):
    serial, parallel = answers(), run_on(3, answers)
    assert len(serial) == 21
    for key, expected in serial.items():
        assert parallel[key] == pytest.approx(expected, abs=1e-6 * np.abs(expected).max()), key
