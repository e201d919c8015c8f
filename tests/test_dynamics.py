"""`eigenpairs` and `evolve`, against dense modes and closed forms."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh

import edgems
from edgems.dynamics import eigenpairs, waves
from tests import plain
from tests.dynamics_draws import judge_eigenpairs, judge_evolve
from tests.helpers import box, diffusion, marked, side
from tests.test_reduced import fine_values, mass_of


def judge(kind, seed):
    """The draws are small, so some are made to take the ways that large problems take."""
    with pytest.MonkeyPatch.context() as patch:
        if kind == "eigenpairs from a space":
            patch.setattr(eigenpairs, "_WORTH_A_SPACE", 0)
        if kind == "wave in stretches":
            for name, value in {"_SMALL": 0, "_DENSE": 0, "_MOST": 100}.items():
                patch.setattr(waves, name, value)
            return judge_evolve(seed, True, most=300, contrasts=(1, 100))
        if kind.startswith("eigenpairs"):
            return judge_eigenpairs(seed, most=700)
        return judge_evolve(seed, kind == "wave", most=700)


KINDS = "eigenpairs", "eigenpairs from a space", "heat", "wave", "wave in stretches"


@pytest.mark.parametrize("seed", marked(range(60), slow=range(4, 60)))
@pytest.mark.parametrize("kind", KINDS)
def test_draws(kind, seed):
    share, about = judge(kind, seed)
    assert share < 1, about


@pytest.mark.parametrize("seed", marked(range(20), slow=range(1, 20)))
@pytest.mark.parametrize("kind", KINDS)
def test_draws_on_three_ranks(run_on, kind, seed):
    share, about = run_on(3, judge, kind, seed)
    assert share < 1, about


def on_a_line(n, k):
    """The kth eigenvalue of n linear elements on the unit interval."""
    return 6 * n**2 * (1 - np.cos(np.pi * k / n)) / (2 + np.cos(np.pi * k / n))


@pytest.mark.parametrize(
    ("n", "cell", "waves", "periodic"),
    [
        (220, "quadrilateral", np.arange(1, 9), None),
        (14, "hexahedron", np.arange(1, 9), None),
        (30, "quadrilateral", np.arange(-8, 9, 2), "xy"),
    ],
)
def test_multiple_eigenvalues(n, cell, waves, periodic):
    dim = 2 + (cell == "hexahedron")
    setup = diffusion(box(n, cell), np.ones((1,) * dim))
    exact = np.sort(sum(np.ix_(*[on_a_line(n, waves)] * dim)), axis=None)[:20]
    bcs = [] if periodic else setup.bcs
    values, _ = edgems.eigenpairs(setup.a, mass_of(setup.V), bcs, periodic=periodic)
    assert values == pytest.approx(exact, 1e-7, 1e-9)


def test_no_mode_of_a_small_soft_spot_is_skipped():
    field = np.ones((200, 200))
    field[[31, 31, 32, 32, 150, 150, 151, 151], [70, 71] * 2 + [9, 10] * 2] = 1e-4
    setup = diffusion(box(200), field)
    values, _ = edgems.eigenpairs(setup.a, m := mass_of(setup.V), setup.bcs, count=6)
    assert values == pytest.approx(fine_values(setup, m, 6), 1e-7)


def test_two_free_bodies():
    whole = box(24)
    cells = mesh.locate_entities(whole, 2, lambda x: np.abs(x[0] - 0.4) > 0.03)
    setup = diffusion(mesh.create_submesh(whole, 2, cells)[0])
    A, M = (plain.assemble(form).toarray() for form in (setup.a, mass_of(setup.V)))
    values, _ = edgems.eigenpairs(setup.a, mass_of(setup.V), count=6)
    assert values == pytest.approx(scipy.linalg.eigvalsh(A, M)[:6], 1e-7, 1e-6)


def test_the_first_rigid_motion_alone_gives_no_warning():
    share, about = judge_eigenpairs(142, most=700)
    assert share < 1 and (about["count"], about["held"], about["elastic"]) == (1, "none", True)


def test_a_slender_beam():
    V = fem.functionspace(box((200, 2), size=np.array([1, 1e-3])), ("Lagrange", 2, (2,)))
    strains = (ufl.sym(ufl.grad(w)) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    clamp = fem.dirichletbc(np.zeros(2), side(V, 0, 0), V)
    values, _ = edgems.eigenpairs(ufl.inner(*strains) * ufl.dx, mass_of(V), [clamp], count=1)
    assert values[0] == pytest.approx(1.87510407**4 * 1e-6 / 12, 1e-5)  # Euler and Bernoulli's


def test_a_mass_on_the_boundary_gives_steklov_modes():
    setup = diffusion(box(16))
    m = ufl.TrialFunction(setup.V) * ufl.TestFunction(setup.V) * ufl.ds
    A, M = (plain.assemble(form).toarray() for form in (setup.a, m))
    exact = 1 / scipy.linalg.eigvalsh(M, A + M)[::-1][:10] - 1
    assert edgems.eigenpairs(setup.a, m, count=10)[0] == pytest.approx(exact, 1e-7, 1e-7)
    with pytest.raises(edgems.InputError, match="only 64 finite eigenvalues"):
        edgems.eigenpairs(setup.a, m, count=70)


@pytest.mark.parametrize("wave", [False, True])
def test_a_periodic_mode_keeps_its_shape(wave):
    setup = diffusion(box(40), np.ones((1, 1)))
    start, times, value = fem.Function(setup.V), [0, 0.01, 0.01, 0.3], on_a_line(40, 2)
    start.interpolate(lambda x: 1 + np.sin(2 * np.pi * x[0]))
    options = {"start": start, "times": times, "periodic": "xy", "velocity": 0 if wave else None}
    for t, u in zip(times, edgems.evolve(setup.a, mass_of(setup.V), **options), strict=True):
        factor = np.cos(value**0.5 * t) if wave else np.exp(-value * t)
        assert u.x.array == pytest.approx(1 + factor * (start.x.array - 1), abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("eigenpairs(a, m, bcs, count=50)", "only 49 free dofs"),
        ("eigenpairs(a, m, bcs, count=0)", "count must be"),
        ("eigenpairs(a, u * v * ufl.ds, bcs)", "m is zero on all the free dofs"),
        ("eigenpairs(a, -m, bcs)", "m is not real, finite, symmetric and positive"),
        ("eigenpairs(a + u.dx(0) * v * ufl.dx, m, bcs)", "a is not real"),
        ("evolve(a, m, bcs, times=[2, 1])", "never fall"),
        ("evolve(a, m, bcs, times=[])", "a list of 1 to"),
        ("evolve(a, m, bcs, times=[1], rtol=1e-12)", "rtol below 1e-09"),
        ("evolve(a, u * v * ufl.ds, times=[1])", "m is zero in some cells"),
        ("evolve(a, m, bcs, times=[1], start=np.nan)", "start is NaN"),
        ("evolve(a, m, bcs, times=[1], loads=[L])", r"pairs \(g, L\)"),
        ("evolve(a, m, bcs, times=[1], loads=[(L, 1)])", r"pairs \(g, L\)"),
        ("evolve(a, m, bcs, times=[1], loads=[(1j, L)])", "is complex"),
        ("evolve(a, m, bcs, times=[1], loads=[(lambda t: np.inf, L)])", "infinite at t ="),
        ("evolve(a, m, bcs, times=[1], loads=[(lambda t: [t, t], L)])", "return one"),
    ],
)
def test_refusals(call, message):
    a, L, bcs, _, V = diffusion(box(8))
    names = {"a": a, "L": L, "bcs": bcs, "m": mass_of(V), "np": np, "ufl": ufl, "edgems": edgems}
    with pytest.raises(edgems.InputError, match=message):
        list(eval(f"edgems.{call}", names | {"u": ufl.TrialFunction(V), "v": ufl.TestFunction(V)}))
