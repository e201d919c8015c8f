"""What cannot be solved is refused by name."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import edgems
from edgems import InputError, MultiscaleProblem
from tests.helpers import FORMULATIONS, box, diffusion, direct, distance, distort, side


@pytest.fixture
def setup():
    return diffusion(box(12))


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    ("value", "word"), [(-1, "negative"), (np.nan, "NaN"), (np.inf, "infinite"), (0, "zero")]
)
def test_bad_kappa_is_refused_and_can_be_mended(setup, formulation, value, word):
    problem = setup.problem(coarse=3, formulation=formulation)
    problem.solve()
    setup.kappa.x.array[[3, 77]] = 55.0, value
    x, y, _ = setup.kappa.function_space.tabulate_dof_coordinates()[77]
    for _ in range(2):
        with pytest.raises(InputError, match=rf"{word}.*\({x:.6g}, {y:.6g}\)"):
            problem.solve()
    assert problem.estimate is None
    setup.kappa.x.array[77] = 2.0
    assert (
        distance(setup.a, problem.solve(), setup.problem(coarse=3, formulation=formulation).solve())
        < 1e-7
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coarse": 13}, "finer than the mesh"),
        ({"coarse": 10**9}, "finer than the mesh"),
        ({"coarse": 0}, "whole number"),
        ({"coarse": 2.5}, "whole number"),
        ({"coarse": "4"}, "whole number"),
        ({"coarse": (2, 2, 2)}, "3 axes"),
        ({"coarse": [[0, 0.5, 1], [0, 1]]}, "CoarseGrid"),
        ({"petsc_options": "lu"}, "must be a dict"),
        ({"formulation": "fast"}, "unknown formulation"),
        ({"basis": "haar"}, "unknown basis"),
        ({"basis": edgems.Steklov(1), "formulation": "paper"}, "at least 2"),
        ({"basis": edgems.MsFEM(1)}, "nonconforming"),
        ({"u": 3}, "u must be"),
        ({"petsc_options": {"pc_type": "nonsense"}}, "petsc_options"),
        ({"petsc_options": {"pc_type": "none", "ksp_max_it": 1}}, "coarse solve failed"),
    ],
    ids=str,
)
def test_bad_options(setup, options, message):
    with pytest.raises(InputError, match=message):
        setup.problem(**options).solve()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: edgems.Haar(-1), "level.*not -1"),
        (lambda: edgems.Hierarchical(1.5), "level.*not 1.5"),
        (lambda: edgems.Hierarchical(40), "level.*0 to 10, not 40"),
        (lambda: edgems.Hierarchical(True), "level.*not True"),
        (lambda: edgems.Steklov(0), "modes.*from 1"),
        (lambda: edgems.Steklov(10**6), "modes.*to 2,000"),
        (lambda: edgems.MsFEM(-1), "oversampling.*not -1"),
        (lambda: edgems.MsFEM(np.nan), "oversampling.*not nan"),
        (lambda: edgems.CoarseGrid([[0, 1], [1, 0]]), "increasing coordinates"),
        (lambda: edgems.gallery.channels_3d(10**5), "cells.*to 640"),
        (lambda: edgems.gallery.lognormal(8, seed=-1), "the seed"),
        (lambda: edgems.gallery.periodic(8, contrast="high"), "contrast must be positive"),
        (lambda: edgems.sample("kappa.txt", box(2)), "not 'kappa.txt'"),
        (lambda: edgems.sample([[1, 2], [3]], box(2)), "array of real numbers"),
        (lambda: edgems.sample([[1j]], box(2)), "real numbers"),
        (lambda: edgems.sample([[1]], diffusion(box(2)).V), "needs a dolfinx Mesh"),
        (lambda: edgems.wavelets.haar(1, [2.0]), "scale x"),
        (lambda: edgems.wavelets.hierarchical(1, [np.nan]), "scale x"),
        (lambda: edgems.wavelets.haar(20, np.zeros(10**5)), "past the limit"),
        (lambda: edgems.plot.save("u.png", diffusion(box(2)).kappa), "panels must map"),
        (
            lambda: edgems.plot.save("u.png", {"kappa": diffusion(box(2)).kappa}, log=["kapa"]),
            "log must list.*kapa",
        ),
        (
            lambda: edgems.plot.save("u.png", {"kappa": diffusion(box(2)).kappa}, log=True),
            "log must list",
        ),
        (
            lambda: edgems.plot.save("u.png", {"kappa": diffusion(box(2)).kappa}, coarse=4),
            "must be a CoarseGrid",
        ),
        (lambda: diffusion(box(4)).problem().precondition(None), "takes a PETSc KSP"),
        (lambda: diffusion(box(4, "hexahedron")).problem(basis=edgems.Haar(7)), "in 3-D.*0 to 5"),
        (lambda: diffusion(distort(box(8, "triangle"))).problem(coarse=50), "finer than the mesh"),
        (
            lambda: diffusion(distort(box(8))).problem(basis=edgems.MsFEM(1), formulation="paper"),
            "needs a full rectangular grid",
        ),
        (lambda: diffusion(box(4)).problem().solve(rtol=0), "rtol must lie"),
        (lambda: diffusion(box(4)).problem().errors(), "no answer yet"),
        (
            lambda: diffusion(box(8)).problem(coarse=4, basis=edgems.MsFEM()).basis_function(10**6),
            "index.*from 0 to 8,",
        ),
        (lambda: diffusion(box(4)).problem().solve_many([np.ones(3)]), "each local dof.*25"),
    ],
)
def test_senseless_sizes_and_calls(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_forms_that_cannot_be_solved(setup):
    u, v = ufl.TrialFunction(setup.V), ufl.TestFunction(setup.V)
    saddle = ufl.as_matrix([[1, 2], [2, 1]])
    for a, message in (
        (ufl.inner(saddle * ufl.grad(u), ufl.grad(v)) * ufl.dx, "indefinite"),
        (setup.a + ufl.jump(u) * ufl.jump(v) * ufl.dS, "interior-facet"),
        (setup.a + 1j * u * v * ufl.dx, "complex scalars.*install-complex"),
        (setup.a + fem.Constant(setup.V.mesh, 1j) * u * v * ufl.dx, "complex"),
        (setup.a + u * v * ufl.dx(3), "subdomain_data"),
        (fem.form(setup.a), "pass the UFL form"),
        (setup.L, "bilinear"),
    ):
        with pytest.raises(InputError, match=message):
            setup._replace(a=a).problem().solve()


def test_one_dimension():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.raises(InputError, match="interval cells"):
        MultiscaleProblem(u * v * ufl.dx, v * ufl.dx)


def test_problems_with_no_solution(setup):
    with pytest.raises(InputError, match="unbalanced"):
        setup._replace(bcs=[]).problem().solve()
    with pytest.raises(InputError, match="load is NaN"):
        setup._replace(L=fem.Constant(setup.V.mesh, np.nan) * setup.L).problem().solve()
    with pytest.raises(InputError, match="Dirichlet value is NaN"):
        setup._replace(
            bcs=[fem.dirichletbc(np.nan, side(setup.V, 0, 0), setup.V)]
        ).problem().solve()
    domain = setup.V.mesh
    cells = mesh.locate_entities(domain, 2, lambda x: abs(x[0] - 0.5) > 0.05)
    split = diffusion(mesh.create_submesh(domain, 2, cells)[0])
    split = split._replace(bcs=[fem.dirichletbc(0.0, side(split.V, 0, 0), split.V)])
    with pytest.raises(InputError, match=r"no condition holds 1 of the 2 .* \(0.58"):
        split.problem().solve()
    u, v = ufl.TrialFunction(split.V), ufl.TestFunction(split.V)
    held = split._replace(a=split.a + u * v * ufl.ds)
    assert distance(held.a, held.problem().solve(rtol=1e-9), direct(held)) < 1e-8


def test_kappa_that_is_zero_in_one_direction(setup):
    a = ufl.TrialFunction(setup.V).dx(0) * ufl.TestFunction(setup.V).dx(0) * ufl.dx
    with pytest.raises(InputError, match="singular"):
        setup._replace(a=a, bcs=[fem.dirichletbc(0.0, side(setup.V, 1, 0), setup.V)]).problem(
            coarse=4
        ).solve()


def test_too_little_memory(monkeypatch):
    monkeypatch.setenv("EDGEMS_MEMORY_GB", "0.001")
    with pytest.raises(InputError, match=r"needs about 0\.0\d+ GB .* 0\.001 GB is free: use"):
        diffusion(box(128)).problem().solve()


def test_a_failure_in_mumps_is_named_for_a_block_too():
    setup = diffusion(box(48))
    problem = setup.problem(coarse=8, petsc_options={"mat_mumps_icntl_14": -90})
    for solve in (problem.solve, lambda: problem.solve_many([setup.L] * 2)):
        with pytest.raises(InputError, match=r"coarse solve.*change petsc_options"):
            solve()


def test_a_ksp_of_another_size(setup):
    other = diffusion(box(5))
    user = LinearProblem(other.a, other.L, bcs=other.bcs, petsc_options_prefix="other_")
    with pytest.raises(InputError, match="matrix is 36 × 36, and a has 169 dofs"):
        setup.problem().precondition(user.solver)


def test_no_folder_for_compiled_forms(setup, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="set XDG_CACHE_HOME"):
        setup.problem(jit_options={"cache_dir": tmp_path / "file" / "cache"})
