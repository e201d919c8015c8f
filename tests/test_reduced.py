"""`MultiscaleSpace`, against LU and SciPy's eigenvalues."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from scipy.sparse.linalg import eigsh

import edgems
from tests import dynamics_draws, plain
from tests.conditions import KINDS, pose
from tests.helpers import (
    Setup,
    box,
    by_position,
    diffusion,
    direct,
    distance,
    distort,
    energy,
    integrate,
    marked,
    rough,
    side,
)


def mass_of(V):
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


def source(V, centre, width):
    x = ufl.SpatialCoordinate(V.mesh) - fem.Constant(V.mesh, np.array(centre, float))
    hill = ufl.exp(-ufl.dot(x, x) / fem.Constant(V.mesh, float(width)) ** 2)
    return hill * sum(ufl.TestFunction(V)[i] for i in np.ndindex(V.value_shape)) * ufl.dx(degree=3)


def fine_values(setup, m, count=20):
    free = np.ones(len(fem.Function(setup.V).x.array), bool)
    free[setup.bcs[0].dof_indices()[0]] = False
    A, M = (plain.assemble(form).tocsr()[free][:, free].tocsc() for form in (setup.a, m))
    return np.sort(eigsh(A, count, M, sigma=0, tol=1e-11)[0])


def reduced_values(space, a, m, count=20, sigma=0):
    return np.sort(eigsh(space.project(a).tocsc(), count, space.project(m), sigma=sigma)[0])


def errors(space, setup, truth):
    values = reduced_values(space, setup.a, mass_of(setup.V)) / truth[0] - 1
    assert values.min() > -1e-9  # Ritz values lie above the true ones
    return values.max(), distance(setup.a, space.function(space.solve(setup.L)), truth[1])


@pytest.mark.parametrize("cells", marked([256, 512], slow=[512]))
@pytest.mark.parametrize(
    "field", marked(["spe10_kx.npy", "channels_2d.npy"], slow=["channels_2d.npy"])
)
def test_the_default_space_on_real_fields(data, field, cells):
    values = np.load(data(field)).astype(float)
    setup = diffusion(box(cells), values[84] if values.ndim == 3 else values)
    truth = fine_values(setup, mass_of(setup.V)), direct(setup)
    space = edgems.MultiscaleSpace(setup.a, setup.bcs)
    eigenvalues, steady = errors(space, setup, truth)
    assert space.dim <= 6000 and eigenvalues < 5e-4 and steady < 3e-3


def test_the_errors_fall_as_the_space_grows():
    setup = diffusion(box(96), edgems.gallery.channels_2d(96))
    truth, rows = (fine_values(setup, mass_of(setup.V)), direct(setup)), []
    for coarse, modes in (4, 20), (8, 40), (12, 80):
        space = edgems.MultiscaleSpace(setup.a, setup.bcs, coarse=coarse, modes=modes)
        rows.append([-space.dim, *errors(space, setup, truth)])
    assert (np.diff(rows, axis=0) < 0).all() and max(rows[0][1:]) < 0.02


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_condition(kind):
    setup = pose(kind, distort(box(40, "triangle")))
    space = edgems.MultiscaleSpace(setup.a, setup.bcs, coarse=4)
    u = space.function(c := space.solve(setup.L))
    truth = direct(setup) if kind != "floating" else setup.problem().solve(rtol=1e-9)
    error = distance(setup.a, u, truth)
    assert space.dim < 0.5 * 41**2 and error < 0.01
    assert np.abs(u.x.array - truth.x.array).max() < 0.01 * np.ptp(truth.x.array)
    assert (
        0.8
        < space.estimate(c, setup.L) / error
        < (3 if kind in ("reaction", "robin", "subdomains") else 1.2)
    )
    assert space.coefficients(u) == pytest.approx(c, abs=1e-6 * np.abs(c).max())
    K, b = space.project(setup.a), space.project(setup.L)
    assert K @ c == pytest.approx(b, abs=1e-8 * np.abs(b).max())
    space.enrich([setup.L], rtol=1e-6)
    assert distance(setup.a, space.function(space.solve(setup.L)), truth) < 1.5e-6


@pytest.mark.parametrize("held", [False, True])
def test_an_ambient_value_only_shifts_the_solution(held):
    setup = diffusion(box(48), np.ones((1, 1)))
    u, v, ambient = (
        ufl.TrialFunction(setup.V),
        ufl.TestFunction(setup.V),
        fem.Constant(setup.V.mesh, 0.0),
    )
    bcs = [fem.dirichletbc(ambient, side(setup.V, 0, 0), setup.V)] * held
    setup = setup._replace(a=setup.a + 10 * u * v * ufl.ds, bcs=bcs)
    space, rise = edgems.MultiscaleSpace(setup.a, bcs, coarse=4), direct(setup).x.array
    ambient.value, outside = 293.0, 10 * ambient * v * ufl.ds
    found = space.function(space.solve(setup.L + outside)).x.array - 293
    assert found == pytest.approx(rise, abs=1e-3 * rise.max())
    assert space.estimate(space.solve(outside), outside) < 1e-3


def elastic(domain, degree=1, held=True):
    dim = domain.topology.dim
    V, E = fem.functionspace(domain, ("Lagrange", degree, (dim,))), rough(dim, 100.0)
    u, v, E = ufl.TrialFunction(V), ufl.TestFunction(V), edgems.sample(E, domain)
    a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + ufl.div(u) * ufl.div(v)
    bcs = [fem.dirichletbc(np.full(dim, 0.01), side(V, 0, 0), V)] * held
    return Setup(E * a * ufl.dx, v[1] * ufl.dx, bcs, E, V)


def of_degree(domain, degree):
    V, kappa = fem.functionspace(domain, ("Lagrange", degree)), rough(2, 100.0)
    u, v, kappa = ufl.TrialFunction(V), ufl.TestFunction(V), edgems.sample(kappa, domain)
    a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return Setup(a, v * ufl.dx, [fem.dirichletbc(0.0, side(V, 0, 0), V)], kappa, V)


ELEMENTS = {
    "elastic": lambda: elastic(box(48)),
    "elastic, degree 2": lambda: elastic(distort(box(24, "triangle")), 2),
    "elastic, 3-D": lambda: elastic(box(12, "hexahedron")),
    "degree 3": lambda: of_degree(box(16), 3),
    "hexahedra": lambda: diffusion(box(18, "hexahedron")),
    "tetrahedra": lambda: diffusion(distort(box(18, "tetrahedron"))),
}


@pytest.mark.parametrize("name", marked(ELEMENTS, slow=["elastic, 3-D", "hexahedra"]))
def test_elements(name):
    setup = ELEMENTS[name]()
    space, m = edgems.MultiscaleSpace(setup.a, setup.bcs, coarse=3, modes=8), mass_of(setup.V)
    assert space.dim < 0.6 * len(fem.Function(setup.V).x.array)
    assert distance(setup.a, space.function(space.solve(setup.L)), direct(setup)) < 0.03
    assert reduced_values(space, setup.a, m, 8) == pytest.approx(fine_values(setup, m, 8), 3e-3)


def test_a_free_body_has_its_rigid_motions():
    setup = elastic(box(24), held=False)
    space, m = edgems.MultiscaleSpace(setup.a, coarse=3), mass_of(setup.V)
    A, M = (plain.assemble(form).toarray() for form in (setup.a, m))
    exact = scipy.linalg.eigvalsh(A, M, subset_by_index=(0, 19))
    assert reduced_values(space, setup.a, m, sigma=-1) == pytest.approx(exact, 1e-3, 1e-7)
    with pytest.raises(edgems.InputError, match="load is unbalanced"):
        space.solve(setup.L)


def test_periodic_sides():
    setup = diffusion(box(48), np.ones((1, 1)))
    space = edgems.MultiscaleSpace(setup.a, coarse=4, modes=9, periodic="xy")
    one = 6 * 48**2 * (1 - np.cos(np.pi / 24)) / (2 + np.cos(np.pi / 24))  # the first, on a line
    found = reduced_values(space, setup.a, mass_of(setup.V), 9, -1)
    assert found == pytest.approx(one * np.repeat([0, 1, 2], [1, 4, 4]), 1e-3, 1e-8)
    x, exact = ufl.SpatialCoordinate(setup.V.mesh), fem.Function(setup.V)
    exact.interpolate(lambda p: np.sin(2 * np.pi * p[0]) / (2 * np.pi) ** 2)
    u = space.function(space.solve(ufl.sin(2 * np.pi * x[0]) * ufl.TestFunction(setup.V) * ufl.dx))
    assert u.x.array == pytest.approx(exact.x.array, abs=2e-4)


@pytest.mark.parametrize("basis", [edgems.Haar(1), edgems.Steklov(6)], ids=str)
def test_the_paper_formulation_gives_v_off(basis):
    setup = diffusion(box(24))
    space = edgems.MultiscaleSpace(setup.a, setup.bcs, coarse=3, basis=basis, formulation="paper")
    expected = plain.solve(setup, 3, basis, "paper")
    assert space.function(space.solve(setup.L)).x.array == pytest.approx(expected, abs=1e-9)
    problem = setup.problem(coarse=3, basis=basis, formulation="paper")
    problem.solve()
    assert space.dim == problem.coarse_dofs
    with pytest.raises(edgems.InputError, match="V_off is not enriched"):
        space.enrich([setup.L])


@pytest.mark.parametrize("formulation", ["skeleton", "paper"])
def test_any_form_is_projected(formulation):
    setup, rng = diffusion(distort(box(24, "triangle"))), np.random.default_rng(0)
    space = edgems.MultiscaleSpace(setup.a, setup.bcs, coarse=3, formulation=formulation)
    u, v, (c, d) = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V), rng.random((2, space.dim))
    form = (setup.kappa * u.dx(0) * v + 3 * u * v) * ufl.dx
    trial, test = space.function(c), space.function(d)
    exact = integrate(ufl.replace(form, {u: trial, v: test}))
    assert d @ space.project(form) @ c == pytest.approx(exact, 1e-9)
    assert d @ space.project(setup.L) == pytest.approx(integrate(test * ufl.dx), 1e-9)
    assert space.project(plain.assemble(setup.L)) == pytest.approx(space.project(setup.L))
    both = space.solve(np.column_stack([space.project(setup.L), d]))
    assert both[:, 0] == pytest.approx(space.solve(setup.L))
    assert both[:, 1] == pytest.approx(space.solve(d))


def test_coefficients_give_the_nearest_function():
    setup = diffusion(box(32))
    space, u = edgems.MultiscaleSpace(setup.a, setup.bcs, coarse=3), fem.Function(setup.V)
    u.x.array[:] = np.random.default_rng(0).random(len(u.x.array))
    missed = u - space.function(space.coefficients(u))
    overlaps = (space.project(w * ufl.TestFunction(setup.V) * ufl.dx) for w in (missed, u))
    assert np.divide(*map(np.linalg.norm, overlaps)) < 1e-8


def test_dirichlet_values_may_change_and_kappa_may_not_leak_in():
    setup = diffusion(box(32))
    value = fem.Constant(setup.V.mesh, 0.0)
    bcs = [fem.dirichletbc(g, side(setup.V, 0, at), setup.V) for at, g in enumerate([0.0, value])]
    setup = setup._replace(bcs=bcs)
    space, value.value = edgems.MultiscaleSpace(setup.a, bcs, coarse=4), 2.0
    truth, K = direct(setup), space.project(setup.a)
    setup.kappa.x.array[:] *= 3
    assert distance(setup.a, space.function(c := space.solve(setup.L)), truth) < 1e-4
    assert space.estimate(c, setup.L) < 1e-4
    assert abs(space.project(setup.a) - 3 * K).max() < 1e-9


def test_enrich_adds_functions_near_a_point_source():
    setup = diffusion(box(96), edgems.gallery.lognormal(96, contrast=1e4))
    setup = setup._replace(L=source(setup.V, [0.31, 0.57], 0.004))
    space, truth = edgems.MultiscaleSpace(setup.a, setup.bcs, coarse=8), direct(setup)
    sizes, found = [space.dim], [distance(setup.a, space.function(space.solve(setup.L)), truth)]
    for rtol in (1e-2, 1e-6):
        space.enrich([setup.L], rtol=rtol)
        sizes += [space.dim]
        found += [distance(setup.a, space.function(space.solve(setup.L)), truth)]
    assert found[0] > 0.1 and found[1] < 1e-2 and found[2] < 1e-6
    assert sizes[1] - sizes[0] < 25 and sizes[2] - sizes[1] <= 81 + 64
    space.enrich([setup.L], rtol=1e-6)
    assert space.dim == sizes[2]


@pytest.mark.parametrize("seed", marked(range(100), slow=range(8, 100)))
def test_the_estimate_is_near_the_true_error(seed):
    drawn, rng = dynamics_draws.draw(seed, most=4000), np.random.default_rng(seed)
    held = [fem.dirichletbc(fem.Function(drawn.V), side(drawn.V, 1, 0))]
    a, drawn = drawn.a, drawn._replace(bcs=drawn.bcs or held)
    L = source(drawn.V, rng.uniform(0.2, 0.5, drawn.V.mesh.geometry.dim), rng.choice([0.1, 0.3, 3]))
    space = edgems.MultiscaleSpace(a, drawn.bcs, mass=drawn.m, coarse=2, modes=3)
    c, truth = space.solve(L), direct(Setup(a, L, drawn.bcs, None, drawn.V))
    for coefficients in c, c * rng.uniform(0.9, 1.1, len(c)):
        error = distance(a, space.function(coefficients), truth)
        assert error / 1.5 - 1e-6 < space.estimate(coefficients, L) < 1.5 * error + 1e-6


def answers():
    found = []
    for setup, options in [
        (pose("dirichlet", distort(box(30, "triangle"))), {}),
        (pose("floating", box(30)), {"periodic": "x"}),
        (elastic(box(18)), {}),
        (diffusion(box(18)), {"formulation": "paper", "basis": edgems.Haar(1)}),
    ]:
        space = edgems.MultiscaleSpace(setup.a, setup.bcs, coarse=3, **options)
        u = space.function(c := space.solve(setup.L))
        assert c @ space.project(setup.a) @ c == pytest.approx(c @ space.project(setup.L))
        assert distance(setup.a, space.function(space.coefficients(u)), u) < 1e-6
        found += [[space.dim], by_position(u), [space.estimate(c, setup.L)]]
        if "basis" not in options:
            space.enrich([setup.L], rtol=1e-7)
            found += [[energy(setup.a, space.function(space.solve(setup.L)))]]
        signed = space.function((c := space.solve(setup.L)) * (-1) ** MPI.COMM_WORLD.rank)
        assert np.array_equal(signed.x.array, space.function(c).x.array)
        assert np.ptp(MPI.COMM_WORLD.allgather(c), axis=0).max() == 0
    return found


def test_three_ranks_agree_with_one(run_on):
    for parallel, serial in zip(run_on(3, answers), answers(), strict=True):
        assert parallel == pytest.approx(serial, abs=1e-2 * np.abs(serial).max())


@pytest.fixture(scope="module")
def small():
    setup = diffusion(box(16))
    return setup, edgems.MultiscaleSpace(setup.a, setup.bcs, coarse=2, modes=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("Space(a + u.dx(0) * v * dx, bcs)", "a is not real, finite, symmetric and positive"),
        ("Space(a - 1e6 * m, bcs)", "a is not real, finite, symmetric and positive"),
        ("Space(a, bcs, mass=-m)", "mass is not real"),
        ("Space(a, bcs, mass=u * v * ufl.ds)", "mass is zero in some cells"),
        ("Space(a, bcs, mass=L)", "mass must be a bilinear"),
        ("Space(a, bcs, modes=0)", "modes must be"),
        ("Space(a, bcs, formulation='multilevel')", "'skeleton' or 'paper'"),
        ("Space(a, bcs, basis=edgems.MsFEM(0.5), formulation='paper')", "use oversampling 0"),
        ("space.solve(np.ones(3))", "a row for each of the space's"),
        ("space.solve(np.full(space.dim, np.nan))", "NaN or infinity"),
        ("space.function(np.ones(3))", "after enrich, project and solve again"),
        ("space.function(np.ones((space.dim, 2)))", "take the columns in turn"),
        ("space.estimate(space.solve(L), space.project(L))", "pass the form itself"),
        ("space.coefficients(1.0)", "must be a Function"),
        ("space.solve([L, L])", "project each"),
        ("space.enrich(L)", "a list of loads"),
    ],
)
def test_refusals(small, call, message):
    (a, L, bcs, _, V), space = small
    names = {"u": ufl.TrialFunction(V), "v": ufl.TestFunction(V), "m": mass_of(V), "dx": ufl.dx}
    names |= {"a": a, "L": L, "bcs": bcs, "space": space, "Space": edgems.MultiscaleSpace}
    with pytest.raises(edgems.InputError, match=message):
        eval(call, globals(), names)


def test_a_moved_mesh_is_refused():
    setup = diffusion(box(8))
    space = edgems.MultiscaleSpace(setup.a, setup.bcs)
    setup.V.mesh.geometry.x[:] *= 2
    with pytest.raises(edgems.InputError, match="the mesh has moved"):
        space.solve(setup.L)
