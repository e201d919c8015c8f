"""The steps of docs/architecture.md for adding a formulation, followed as they stand."""

import re

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import edgems
from edgems.solve import choice
from tests.helpers import ROOT, box, diffusion, direct, distance, rough, side


@pytest.fixture
def jacobi(monkeypatch):
    """The page's own code."""
    monkeypatch.setattr(choice, "FORMULATIONS", dict(choice.FORMULATIONS))
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S)
    exec(code, {})
    return {"formulation": "jacobi"}


def test_all_but_the_basis_works_with_it(jacobi):
    setup = diffusion(box(8), rough(2, 10, 4))
    setup = setup._replace(
        bcs=[fem.dirichletbc(1.0 + x, side(setup.V, 0, x), setup.V) for x in (0, 1)]
    )
    problem = setup.problem(**jacobi)
    for setup.kappa.x.array[5] in (1, 30):
        assert distance(setup.a, problem.solve(rtol=1e-8), direct(setup)) < 1e-7
        assert problem.iterations > 10
    assert "jacobi formulation" in str(problem)
    assert sum(problem.outflows()) == pytest.approx(1, rel=1e-6)
    assert np.unique(problem.error_shares().x.array).sum() == pytest.approx(1)
    assert distance(setup.a, problem.solve_many([setup.L] * 2, rtol=1e-8)[1], direct(setup)) < 1e-7
    options = {"ksp_type": "cg", "ksp_rtol": 1e-10}
    user = LinearProblem(*setup[:2], bcs=setup.bcs, petsc_options=options, petsc_options_prefix="j")
    problem.precondition(user.solver)
    assert distance(setup.a, user.solve(), direct(setup)) < 1e-7
    with pytest.raises(edgems.InputError, match="jacobi formulation has no coarse grid"):
        problem.basis_matrix()
    with pytest.raises(edgems.InputError, match="jacobi formulation takes no coarse grid"):
        setup.problem(coarse=2, **jacobi)
