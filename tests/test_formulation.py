"""A formulation with no boxes, crosses or dense factors needs only the declared protocol."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from edgems.formulations.formulation import Condensed, Rows, Shot, Traits
from edgems.linalg.krylov import Correction
from edgems.solve import engine
from tests.helpers import box, diffusion, direct, distance, rough, side


class Jacobi:
    """On one rank, with the assembled matrix."""

    def __init__(self, operator, overlay, settings, clock):
        self.operator = operator

    def update(self, changed):
        self.A = fem.assemble_matrix(self.operator.elements.form).to_scipy().copy()
        fixed = self.operator.nullspace.fixed
        self.rows = Rows(self.operator.comm, np.arange(len(fixed)), np.flatnonzero(fixed))
        regions, kept = np.zeros(len(changed), int), np.zeros(1, bool)
        return Traits(self.rows, lambda: regions, (kept, kept), 0, None, False, 1.0, True)

    def condense(self, loads):
        return Condensed(np.ascontiguousarray(loads), np.zeros(loads.shape[1]), np.copy)

    def apply(self, x):
        return self.A @ x

    def precondition(self, r):
        return r / self.A.diagonal()[:, None]

    def one_shot(self, task):
        task.warm_start(u := np.repeat(task.values, task.loads.shape[1], axis=1))
        return Shot(u)

    def correct(self, r, symmetric):
        squares = self.rows.dot(r, z := self.precondition(r))
        return Correction(r, squares, squares[None], lambda: z)

    def unseen(self, r):
        return np.zeros(r.shape[1])

    def flows(self, r):
        return lambda values: values.T @ r


def test_all_but_the_basis_works_with_it(monkeypatch):
    monkeypatch.setattr(engine, "two_level", lambda *_: Jacobi)
    setup = diffusion(box(8), rough(2, 10, 4))
    setup = setup._replace(
        bcs=[fem.dirichletbc(1.0 + x, side(setup.V, 0, x), setup.V) for x in (0, 1)]
    )
    problem = setup.problem()
    for setup.kappa.x.array[5] in (1, 30):
        assert distance(setup.a, problem.solve(rtol=1e-8), direct(setup)) < 1e-7
        assert problem.iterations > 10
    assert sum(problem.outflows()) == pytest.approx(1, rel=1e-6)
    assert (problem.error_shares().x.array == 1).all()
    assert distance(setup.a, problem.solve_many([setup.L] * 2, rtol=1e-8)[1], direct(setup)) < 1e-7
    options = {"ksp_type": "cg", "ksp_rtol": 1e-10}
    user = LinearProblem(*setup[:2], bcs=setup.bcs, petsc_options=options, petsc_options_prefix="j")
    problem.precondition(user.solver)
    assert distance(setup.a, user.solve(), direct(setup)) < 1e-7
