"""Symmetric, positive forms in either build, and in another norm."""

import subprocess
import sys

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import ds, dx, inner

import edgems
from tests.equations.truth import complex_only, constant, distance, lu, matrix
from tests.helpers import COMPLEX, FORMULATIONS, ROOT, box, diffusion, side
from tests.pictures import colours_by_panel


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.scalars
def test_the_estimate_and_rtol_are_in_the_given_norm(formulation):
    setup = diffusion(box(48))
    u, v, weight = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V), setup.kappa.copy()
    m, u_h = weight * inner(u, v) * dx, lu(*setup[:3])[0]
    problem = setup.problem(coarse=4, basis=edgems.Haar(0), formulation=formulation, norm=m)
    for weight.x.array[:] in (1.0, np.arange(48**2) < 500):
        error = distance(matrix(m), problem.solve(), u_h)
        assert problem.errors().energy == pytest.approx(error, rel=1e-6)
        assert 0.5 * error < problem.estimate < 3 * error
    assert distance(matrix(m), problem.solve(rtol=1e-8), u_h) < 1e-8
    assert "in the given norm" in str(problem)


@pytest.mark.scalars
def test_bad_norms():
    setup = diffusion(box(8))
    u, v = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
    for norm, message in [
        ("L2", "norm must be a bilinear UFL form"),
        (setup.L, "norm must be a bilinear.*inner"),
        (diffusion(box(8)).a, "norm and a are on different spaces"),
        (-inner(u, v) * dx, "norm is not .* positive in the cell"),
        (inner(u.dx(0), v) * dx, "norm is not .*symmetric"),
        (constant(setup.V, 0) * inner(u, v) * dx, "norm is zero"),
    ]:
        with pytest.raises(edgems.InputError, match=message):
            setup.problem(norm=norm).solve()


@complex_only
@pytest.mark.parametrize(
    ("formulation", "basis"),
    [
        ("skeleton", None),
        ("skeleton", edgems.Steklov(6)),
        ("paper", edgems.Hierarchical(1)),
        ("paper", edgems.Steklov(6)),
        ("paper", edgems.MsFEM(0.5)),
    ],
    ids=str,
)
def test_complex_data_on_a_real_form(formulation, basis):
    setup = diffusion(box(48))
    V, u, v = setup.V, ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
    a, x = setup.a + inner(u, v) * ds, ufl.SpatialCoordinate(V.mesh)
    L = inner(300 + 500j * x[0], v) * dx + inner(2j, v) * ds
    bcs = [fem.dirichletbc(np.complex128(value), side(V, 0, value.real), V) for value in (2j, 1)]
    problem = edgems.MultiscaleProblem(a, L, bcs, coarse=4, basis=basis, formulation=formulation)
    u_h, A = lu(a, L, bcs)[0], matrix(a)
    error = distance(A, problem.solve(), u_h)
    assert error / 3 < problem.estimate < 3 * error
    u = problem.solve(rtol=1e-9)
    assert distance(A, u, u_h) < 3e-9
    assert problem.errors().energy < 3e-9
    assert problem.energy == pytest.approx(np.vdot(u_h, A @ u_h).real)
    residual = fem.assemble_vector(fem.form(L)).array - A @ u_h
    assert problem.outflows() == pytest.approx([residual[side(V, 0, e)].sum() for e in (0, 1)])


@complex_only
def test_the_rest_of_the_surface_in_the_complex_build(tmp_path):
    setup = diffusion(box(32))
    problem, L = setup.problem(coarse=4), (1 + 2j) * setup.L
    options = {"ksp_type": "cg", "ksp_rtol": 1e-10}
    user = LinearProblem(
        setup.a, L, bcs=setup.bcs, petsc_options=options, petsc_options_prefix="u_"
    )
    problem.precondition(user.solver)
    assert distance(matrix(setup.a), user.solve(), lu(setup.a, L, setup.bcs)[0]) < 1e-8
    column = problem.basis_matrix().getColumnVector(9).array
    assert column == pytest.approx(problem.basis_function(9).x.array)
    omega = problem.neighbourhood((2, 2))
    assert omega.extend(lambda x: 1j + 0 * x[0]).x.array == pytest.approx(1j)
    assert omega.steklov(3)[1][0].x.array.std() < 1e-6
    edgems.plot.save(tmp_path / "u.png", {"u": problem.solve(), "κ": setup.kappa}, log=["κ"])
    assert colours_by_panel(tmp_path / "u.png", 1, 2).min() > 50


@complex_only
def test_the_command_in_the_complex_build(solve, refused, data, tmp_path):
    words = data("spe10_layer85.txt"), "--size", "1200,2200", "--source", 0, "--probe", "300,550"
    words += "--dirichlet", "xmin=1", "--dirichlet", "xmax=0", "--rtol", 1e-8, "--reference"
    result = solve(*words, "--output", tmp_path / "u.xdmf", "--plot", tmp_path / "u.png")
    assert result["energy"] == pytest.approx(184.46495199)
    assert result["probes"] == pytest.approx([0.77178330])
    assert set(pyvista.read(tmp_path / "u.xdmf").array_names) == {"u", "kappa", "velocity"}
    (tmp_path / "k.txt").write_text("1 2\n3 -4\n")
    assert "κ is negative" in refused(tmp_path / "k.txt")


@pytest.mark.skipif(COMPLEX, reason="the complex build must look at imaginary parts")
def test_diffusion_compiles_no_kernel_of_lu():
    code = """
from tests.helpers import box, diffusion
diffusion(box(16)).problem(coarse=2).solve()
from edgems.kernels import frontal, lu, scalars, square, sweeps
def compiled(*modules):
    kernels = [k for m in modules for k in vars(m).values() if getattr(k, "signatures", None)]
    return [k for k in kernels if k.__module__ in [m.__name__ for m in modules]]
assert compiled(frontal) and not compiled(lu, scalars, square)
assert "complex" not in str(sweeps.forward.signatures)
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
