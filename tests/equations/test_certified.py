"""The bound is a bound, or it is refused; and the flux has every term, or it is refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import conditional, dx, grad, inner

import edgems
from edgems import InputError
from edgems.cli import main
from edgems.flux.evaluation import Evaluator
from edgems.flux.halves import Halves
from edgems.flux.intervals import Intervals
from edgems.operator import Operator
from tests.equations.truth import constant, holding, space
from tests.fluxes import imbalance, true_error
from tests.helpers import boundary_dofs, box, diffusion, distort, integrate, marked


def coordinates(domain):
    return [ufl.real(x) for x in ufl.SpatialCoordinate(domain)]


def solved(a, L, bcs):
    problem = edgems.MultiscaleProblem(a, L, bcs)
    problem.solve()
    return problem


# Functions of x and y on 8 × 8 squares cut into triangles, and whether a rule may miss a feature.
DATA = {
    "a liner": (lambda x, y: conditional(abs(x - 0.5) < 1e-9, 1e-12, 1), True),
    "a liner inside cells": (lambda x, y: conditional(abs(x - 0.43) < 1e-9, 1e-6, 1), True),
    "a disc": (lambda x, y: conditional((x - 0.3) ** 2 + (y - 0.2) ** 2 < 1e-6, 9, 1), True),
    "a peak": (lambda x, y: ufl.exp(-((x - 0.3) ** 2 + (y - 0.2) ** 2) / 1e-7), True),
    "a pole": (lambda x, y: 1 / (1e-9 + (x - 0.3) ** 2), True),
    "a hat": (lambda x, y: ufl.max_value(0, 1 - abs(x - 0.5) / 1e-4), True),
    "a positive part": (lambda x, y: (t := 1 - abs(x - 0.43) / 1e-4) + abs(t), True),
    "a plateau": (
        lambda x, y: conditional(ufl.eq(ufl.max_value(abs(x - 0.43), 1e-6), 1e-6), 1e-9, 1),
        True,
    ),
    "two steps": (lambda x, y: ufl.tanh(1e5 * (x - 0.3)) - ufl.tanh(1e5 * (x - 0.3001)), True),
    "a ripple": (lambda x, y: ufl.sin(900 * y), True),
    "a power": (lambda x, y: (1 - (x - 0.3) ** 2) ** 1e7, True),
    "a crest": (lambda x, y: conditional(ufl.sin(5 * x) > 0.99999, 2, 1), True),
    "halves": (lambda x, y: conditional(x > 0.5 - 1e-12, 1e-6, 1), False),
    "a slant along facets": (lambda x, y: conditional(x - y < 0.25, 3, 1), False),
    "a box": (lambda x, y: conditional(ufl.And(abs(x - 0.5) <= 0.25, y > 0.5), x, 1), False),
    "a branch not taken": (
        lambda x, y: conditional(x > 0.5, conditional(x < 0.3, 5, 2), 1),
        False,
    ),
    "a hill": (lambda x, y: ufl.exp(-50 * ((x - 0.3) ** 2 + (y - 0.2) ** 2)), False),
    "waves": (lambda x, y: 1 / (2 + 1.8 * ufl.sin(9 * x) * ufl.cos(y)), False),
    "a kink": (lambda x, y: ufl.max_value(x, 0.3) + abs(y - 0.3) + ufl.sqrt(y) + 10**x, False),
}


def test_which_data_a_rule_may_miss():
    a, _, bcs, _, V = diffusion(box(8, "triangle"))
    operator, cells = Operator(a, bcs, None, None), np.arange(128, dtype="i4")
    evaluator, found = Evaluator(operator, Halves(operator.space)), {}
    for name, (data, _) in DATA.items():
        try:
            evaluator.refuse_thin_features(data(*coordinates(V.mesh)), cells, name)
            found[name] = False
        except InputError as refusal:
            found[name] = str(refusal).startswith(f"{name} has a conditional that switches")
    assert found == {name: missed for name, (_, missed) in DATA.items()}


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_an_interval_holds_every_value(cell):
    V = space(domain := distort(box(3, cell)), 2)[0]
    (x, y, *_), f = coordinates(domain), fem.Function(V)
    f.interpolate(lambda x: np.sin(7 * x[0]) * x[1])
    a, _, bcs, _, _ = diffusion(domain)
    operator = Operator(a, bcs, None, None)
    evaluator, cells = Evaluator(operator, Halves(operator.space)), np.arange(18, dtype="i4")
    scalars = [
        x * y - 3 * f, abs(x - 0.4) / (1 + y), ufl.cos(9 * x) * ufl.sin(7 * y), (x - 0.5) ** 2,
        (x - 0.5) ** 3, (1 + x) ** (y - 0.5), ufl.atan2(y + 0.1, x - 0.5), ufl.cosh(x - 0.5),
        ufl.tan(x) - ufl.acos(y / 2), ufl.min_value(x, f), conditional(x > y, f.dx(0), -y),
    ]  # fmt: skip
    rng, dim = np.random.default_rng(0), domain.topology.dim
    points = rng.dirichlet([1] * 3, 50)[:, 1:] if dim == 2 else rng.uniform(size=(50, 3))
    values = evaluator.values_on(scalars, points, cells)
    interval = Intervals(scalars, evaluator.on(cells))
    for scalar, sampled in zip(scalars, values.T, strict=True):
        low, high = interval(scalar).flat()
        assert ((low <= sampled.T) & (high >= sampled.T)).all(), str(scalar)
        assert np.isfinite(high - low).all()


@pytest.mark.scalars
@pytest.mark.parametrize("where", ["a", "L", "ds"])
def test_a_conditional_that_cuts_cells_is_refused_and_its_cure_works(where):
    V, u, v = space(box(16))
    x, y = coordinates(V.mesh)
    bcs = [holding(V, lambda x: x[0] < 1e-9, lambda x: 0 * x[0])]
    width = constant(V, 1e-3)
    liner = conditional(abs(x - 0.5) < ufl.real(width), 1e-3, 1)
    a = (liner if where == "a" else 1) * inner(grad(u), grad(v)) * dx
    L = inner(y if where == "a" else liner, v) * (ufl.ds if where == "ds" else dx)
    problem = solved(a, L, bcs)
    named = "a" if where == "a" else "L"
    with pytest.raises(InputError, match=rf"{named} has a conditional .* near \(0.4375, .* fit or"):
        problem.error_bound()
    assert problem.bound_shares().x.array.sum() == pytest.approx(1)
    width.value = 1 / 16
    problem.solve()
    assert 0 < problem.error_bound() < 0.2


def harmonic(k, cell, n):
    """A problem whose data are the interpolant of its exact solution; that, and the form."""
    V, u, v = space(box(n, cell))
    x, y = coordinates(V.mesh)[:2]
    exact, data = ufl.sin(constant(V, k) * y) * ufl.exp(-constant(V, k) * x), fem.Function(V)
    data.interpolate(lambda x: np.sin(k * x[1]) * np.exp(-k * x[0]))
    a, bcs = inner(grad(u), grad(v)) * dx, [fem.dirichletbc(data, boundary_dofs(V))]
    return solved(a, inner(constant(V, 0), v) * dx, bcs), exact, a


def bound_over_error(k, cell, n):
    problem, exact, a = harmonic(k, cell, n)
    return problem.error_bound(dirichlet=exact) / true_error(a, problem.u, exact)


@pytest.mark.parametrize("cell", marked(["triangle", "hexahedron"], scalars=["triangle"]))
def test_the_error_of_stated_dirichlet_data_is_counted(cell):
    """At k = 47 the nodes show a slow wave, so that most of the error is that of the data."""
    assert 1 < bound_over_error(2, cell, 8) < 3 and 1 < bound_over_error(47, cell, 8) < 3


def test_the_error_of_dirichlet_data_on_three_ranks(run_on):
    alone = bound_over_error(47, "triangle", 8)
    assert run_on(3, bound_over_error, 47, "triangle", 8) == pytest.approx(alone, 0.01)


def test_dirichlet_data_that_jump_are_refused():
    problem, _, a = harmonic(46, "triangle", 8)
    with pytest.raises(InputError, match=r"jump across one facet, at \(0.*, 1\).*dirichlet=g"):
        problem.error_bound()
    shares = problem.bound_shares(dirichlet=problem.u).x.array
    assert (
        problem.error_bound(dirichlet=problem.u)
        and (shares == problem.bound_shares().x.array).all()
    )
    x = coordinates(problem.u.function_space.mesh)[0]
    with pytest.raises(InputError, match=r"dirichlet jumps at \(0.5, 0\)"):
        problem.error_bound(dirichlet=conditional(x > 0.5, 1, 0))
    with pytest.raises(InputError, match="dirichlet must be a scalar UFL expression"):
        problem.error_bound(dirichlet=np.sin)
    assert harmonic(6, "triangle", 8)[0].error_bound() > 0
    V, L = problem.u.function_space, ufl.conj(a.arguments()[0]) * dx
    sides = [holding(V, lambda x, i=i: x[i] < 1e-9, lambda x, i=i: i + 0 * x[0]) for i in (0, 1)]
    with pytest.raises(InputError, match=r"node at \(0, 0\) different values.*infinite energy"):
        (problem := solved(a, L, sides)).error_bound()
    assert imbalance(problem.flux(), constant(V, 1)) < 1e-12


def test_stated_data_that_vanish_have_a_thin_peak_or_hold_no_facet():
    a, L, bcs, _, V = diffusion(box(8, "triangle"))
    (v, u), x = a.arguments(), ufl.SpatialCoordinate(V.mesh) - ufl.as_vector([0, 0.43])
    with pytest.raises(InputError, match=r"dirichlet has a conditional .* within a facet"):
        solved(a, L, bcs).error_bound(dirichlet=ufl.exp(-ufl.dot(x, x) / 1e-9))
    problem, bump = solved(a, L, bcs), np.prod([ufl.sin(np.pi * x) for x in coordinates(V.mesh)])
    assert problem.error_bound(dirichlet=bump) == problem.error_bound()
    problem = solved(a + inner(u, v) * ufl.ds, L, [])
    assert problem.error_bound(dirichlet=1.0) == problem.error_bound()


def test_a_curved_cell_that_folds_over_is_refused(tmp_path):
    import meshio

    x = np.array(
        [[0, 0], [1, 0], [0, 1], [0.5, 0], [0.9, 0.02], [0, 0.5], [1, 1], [1, 0.5], [0.5, 1]]
    )
    cells = [("triangle6", [[0, 1, 2, 3, 4, 5], [1, 6, 2, 7, 8, 4]])]
    meshio.write_points_cells(path := tmp_path / "folded.vtu", np.pad(x, ((0, 0), (0, 1))), cells)
    with pytest.raises(InputError, match=r"fold over.*scheme"):
        edgems.upscale(path)
    a, L, bcs, _, _ = diffusion(edgems.read(path).kappa.function_space.mesh)
    with pytest.raises(InputError, match="some curved cells fold over"):
        solved(a, L, bcs).error_bound()


def test_the_command_refuses_sides_that_clash(capsys):
    sides = "--dirichlet=xmin=1", "--dirichlet=ymin=0"
    assert main(["solve", "periodic", "--cells=8", "--bound", *sides]) == 1
    assert "node at (0, 0) different values" in capsys.readouterr().err


def test_a_ramp_across_one_cell_is_no_jump():
    V, u, v = space(box((8, 1)))
    bcs = [holding(V, lambda x: x[0] < 1e-9, lambda x: x[1])]
    assert (
        solved(inner(grad(u), grad(v)) * dx, inner(constant(V, 0), v) * dx, bcs).error_bound() > 0
    )


def test_terms_that_no_flux_can_carry_are_refused():
    a, _, bcs, _, V = diffusion(box(4))
    v, u = a.arguments()
    inside = np.abs(mesh.compute_midpoints(V.mesh, 2, np.arange(16, dtype="i4")) - 0.375)
    cell = inside[:, :2].sum(axis=1).argmin()
    one_side = ufl.ds(1, domain=V.mesh, subdomain_data=[(1, np.array([cell, 0], "i4"))])
    twice = dx(1, domain=V.mesh, subdomain_data=[(1, np.array([cell, cell], "i4"))])
    for forms, message in (
        ((a, ufl.conj(v) * one_side), "a term on ds lies on facets inside the mesh"),
        ((a + inner(u, v) * one_side, ufl.conj(v) * dx), "on facets inside the mesh"),
        ((a, ufl.conj(v) * twice), "lists a cell or a facet twice"),
    ):
        problem = solved(*forms, bcs)
        for call in (problem.flux, problem.error_bound):
            with pytest.raises(InputError, match=message):
                call()


def test_each_form_may_have_its_own_tags():
    a, _, bcs, _, _ = diffusion(domain := box(4))
    (v, u), cells = a.arguments(), np.arange(16, dtype="i4")
    first, second = (mesh.meshtags(domain, 2, cells, 1 + cells % n) for n in (2, 3))
    a += inner(u, v) * dx(1, subdomain_data=first)
    L = inner(5, v) * dx(1, subdomain_data=second) + inner(3, v) * dx(2, subdomain_data=second)
    problem = solved(a, L, bcs)
    leaving = integrate(ufl.dot(problem.flux(), ufl.FacetNormal(domain)) * ufl.ds)
    reacted = integrate(problem.u * dx(1, subdomain_data=first))
    assert leaving == pytest.approx((6 * 5 + 5 * 3) / 16 - reacted)
