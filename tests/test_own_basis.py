"""A user's `edgems.Basis`."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest

import edgems
from tests.helpers import FORMULATIONS, box, diffusion, direct, distance, distort

pytestmark = pytest.mark.parametrize("formulation", FORMULATIONS)


@dataclass
class Of(edgems.Basis):
    recipe: object

    def functions(self, local):
        return self.recipe(local)


class Adaptive(edgems.Basis):
    """All modes below a threshold: their number differs by vertex, and follows κ."""

    def functions(self, local):
        values, traces = local.steklov(12, weighted=False)
        return local.extend(traces[:, values < 500])


def multilinear(local):
    powers = np.array(list(product((0, 1), repeat=local.boundary.shape[1])))
    return local.extend((local.boundary[:, None] ** powers).prod(axis=2))


@pytest.mark.parametrize(("n", "cell"), [(24, "triangle"), (12, "hexahedron")])
def test_multilinear_traces_give_hierarchical_level_0(formulation, n, cell):
    setup = diffusion(distort(box(n, cell)))
    own, ours = (
        setup.problem(coarse=3, basis=basis, formulation=formulation)
        for basis in (Of(multilinear), edgems.Hierarchical(0))
    )
    assert distance(setup.a, own.solve(), ours.solve()) < 1e-7 < 1e-3 < own.errors().energy
    assert own.coarse_dofs == ours.coarse_dofs == own.basis_matrix().getSize()[1]
    assert distance(setup.a, own.solve(rtol=1e-8), direct(setup)) < 1e-7


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_functions_does_not_matter(formulation, scale):
    setup, bases = diffusion(box(16)), (Of(lambda o: scale * multilinear(o)), Of(multilinear))
    answers = (setup.problem(coarse=3, basis=b, formulation=formulation).solve() for b in bases)
    assert distance(setup.a, *answers) < 1e-7


def test_steklov_modes_need_no_flag(formulation):
    class Child(edgems.Hierarchical):
        def functions(self, local):
            return local.extend(local.steklov(6)[1])

    setup = diffusion(box((25, 21)))
    modes = edgems.Steklov(6 + (formulation == "paper"))
    expected = setup.problem(coarse=3, basis=modes, formulation=formulation).solve()
    for basis in (Child(0), Of(lambda local: local.extend(local.steklov(6)[1]))):
        problem = setup.problem(coarse=3, basis=basis, formulation=formulation)
        assert distance(setup.a, problem.solve(), expected) < 1e-6


def test_the_number_of_functions_may_grow_with_a_local_change(formulation):
    setup = diffusion(box(32), np.full((1, 1), 100.0))
    make = lambda: setup.problem(coarse=4, basis=Adaptive(), formulation=formulation)  # noqa: E731
    problem = make()
    problem.solve()
    before, x = problem.coarse_dofs, setup.kappa.function_space.tabulate_dof_coordinates()
    setup.kappa.x.array[(x[:, :2] < 0.5).all(axis=1)] = 1.0
    assert distance(setup.a, problem.solve(), make().solve()) < 1e-7
    assert problem.coarse_dofs > before + 10
    assert "Adaptive()" in str(problem) and "12 of 16 coarse cells" in str(problem)


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        (lambda local: local.boundary, r"functions of Of must have \d+ rows.*local.extend"),
        (lambda local: multilinear(local).T, "functions of Of must have"),
        (lambda local: multilinear(local)[..., None], "functions of Of must have"),
        (lambda local: multilinear(local) * np.nan, "functions of Of hold NaN"),
        (lambda local: multilinear(local) * 1j, "real numbers"),
        (lambda local: None, "real numbers, not None"),
        (lambda local: local.extend(local.boundary.T), r"traces must have \d+ rows.*boundary"),
        (lambda local: local.extend(local.boundary + np.inf), "traces hold NaN or infinity"),
        (lambda local: local.steklov(2.5), "number of modes must be a whole number"),
    ],
)
def test_a_wrong_result_is_refused(formulation, recipe, message):
    setup, basis = diffusion(box(12)), Of(recipe)
    problem = setup.problem(coarse=3, basis=basis, formulation=formulation)
    with pytest.raises(edgems.InputError, match=message):
        problem.solve()
    basis.recipe = multilinear
    assert distance(setup.a, problem.solve(rtol=1e-6), direct(setup)) < 2e-6


@pytest.mark.parametrize(
    "recipe",
    [
        lambda local: local.extend(np.ones(len(local.boundary), dtype=int))[:, 0].tolist(),
        lambda local: np.asfortranarray(multilinear(local), dtype=np.float32)[:, ::-1],
        lambda local: np.tile(multilinear(local), 40) * np.arange(160),
        lambda local: multilinear(local)[:, :0],
    ],
)
def test_any_layout_and_number_of_functions_will_do(formulation, recipe):
    setup = diffusion(box(12))
    problem = setup.problem(coarse=3, basis=Of(recipe), formulation=formulation)
    assert distance(setup.a, problem.solve(rtol=1e-6), direct(setup)) < 2e-6


def test_steklov_below_keeps_each_neighbourhoods_own_modes(formulation):
    class Below(edgems.Basis):
        def functions(self, local):
            values, traces = local.steklov(60, weighted=False)
            counts.append(np.count_nonzero(values < 4000))
            return local.extend(traces[:, : counts[-1]])

    setup, counts = diffusion(box(32)), []
    bases = Below(), edgems.Steklov(below=4000, weighted=False)
    own, ours = (setup.problem(coarse=4, basis=b, formulation=formulation) for b in bases)
    assert distance(setup.a, ours.solve(), own.solve()) < 1e-6
    assert ours.coarse_dofs == own.coarse_dofs and 4000 <= ours.spectral_gap < 4400
    assert max(counts) > 12 > min(counts)
    with pytest.raises(edgems.InputError, match="below must be a positive, finite eigenvalue"):
        edgems.Steklov(below=-1)


def test_the_local_stiffness_and_mass(formulation):
    """With a uniform κ, linear functions are κ-harmonic, so both formulations hold them."""

    class Probe(edgems.Basis):
        needs_mass = True

        def functions(self, local):
            x = local.boundary[:, :1]
            if local.vertex == 12:  # the middle ω, which is half as wide as the domain
                w = np.vstack([local.extend(x), x])[:, 0]
                found.extend(
                    w @ X @ w for X in (local.stiffness(), local.mass(), local.mass(False))
                )
            return multilinear(local)

    setup, found = diffusion(box(24), np.full((1, 1), 7.0)), []
    setup.problem(coarse=4, basis=Probe(), formulation=formulation).solve()
    assert found == pytest.approx([7, 7 / 12, 1 / 12], 1e-3)
    with pytest.raises(edgems.InputError, match="set needs_mass = True"):
        setup.problem(basis=Of(lambda local: local.mass()), formulation=formulation).solve()
