"""V_off as an object: any form is projected onto it, and it grows vertex by vertex."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import edgems
from edgems.problem import two_level_of
from tests.helpers import box, diffusion, distort


def assembled(space, elements):
    size, every = len(space.owners), np.ones(space.layout.numbering.boxes, bool)
    matrix = np.zeros((size, size))
    for numbers, block in zip(space.numbers(), space.project(elements, every), strict=True):
        matrix[np.ix_(*[numbers[numbers >= 0]] * 2)] += block
    return matrix


@pytest.mark.parametrize("formulation", ["skeleton", "paper"])
def test_it_projects_any_form_with_its_bubbles(formulation):
    setup = diffusion(distort(box(24, "triangle")))
    problem = setup.problem(coarse=3, basis=edgems.Hierarchical(1), formulation=formulation)
    method, rng = two_level_of(problem), np.random.default_rng(0)
    space, before = method.space, problem.coarse_dofs
    for number in (0, 4):
        interior = space.layout.boxes.mine[number].plan.eliminated
        space.put_bubbles(number, rng.normal(size=(interior, 1 + number)))
    assert np.flatnonzero(space.settle()).tolist() == [0, 4]
    Phi = problem.basis_matrix().convert("dense").getDenseArray().copy()
    assert Phi.shape[1] == before + 6
    u, v = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
    for form in setup.a, u * v * ufl.dx, setup.kappa * u.dx(0) * v * ufl.dx + u * v * ufl.ds:
        elements = method.operator.elements_of(form)
        elements.refresh(np.ones(elements.count, bool))
        expected = Phi.T @ fem.assemble_matrix(fem.form(form)).to_scipy() @ Phi
        assert np.abs(assembled(space, elements) - expected).max() < 1e-9 * np.abs(expected).max()


def test_one_vertex_grows_alone():
    setup = diffusion(box(32))
    problem = setup.problem(coarse=4, basis=edgems.Hierarchical(0))
    problem.solve()
    method, error, projected = two_level_of(problem), problem.errors().energy, []
    space, cross = method.space, method.neighbourhoods[12]
    counts = space.counts.copy()
    cross.factorise()
    method.add_to_space(cross, edgems.Hierarchical(2).functions(cross))
    method.Q.factorise(lambda boxes: projected.append(boxes) or method.project_stiffness(boxes))
    assert np.flatnonzero(projected[0]).tolist() == [5, 6, 9, 10]
    assert np.flatnonzero(space.counts != counts).tolist() == [12]
    assert method.Q.solver._factor.plan.eliminated == space.counts.sum()  # none is padding
    problem.solve()
    assert problem.errors().energy < error
